"""The method ``cg``: conjugate gradients on ``(I - S) x = g``, for the symmetric sweep S.

Each node sweeps forwards as the estimate disperses, and backwards as it pools. That makes I - S
Hermitian and positive semidefinite, as in the CGMN of Björck and Elfving (1979).

On a singular system, rounding leaves a part of the residual in the null space, and plain CG blows
up once the rest falls below it. So CG runs in cycles that end at that level. Each starts from the
true residual, which also makes a further cycle a step of iterative refinement.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from dkz_mpi.iterations.sweeps import GivesUp
from dkz_mpi.krylov.cg import ConjugateGradients
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.state import Step
from dkz_mpi.parallel.requests import RowVector, Sweep
from dkz_mpi.result import Status
from dkz_mpi.rows.select import EPSILON
from dkz_mpi.system import Array

_RESOLUTION = 1e-12  # the relative residual below which a standstill is no fixed point


def symmetric_cg(monitor: Monitor, gives_up: GivesUp | None = None) -> Status:
    """``gives_up`` is asked after each measurement."""
    point = monitor.point
    if not point.is_measured:
        monitor.measure()
    while True:
        before, began = point.unit_residual, monitor.log.iteration
        status, is_solved = _cycle(monitor, gives_up)
        if status:
            return status
        monitor.measure()
        if verdict := monitor.verdict():
            return verdict
        if monitor.goal.is_fixed_count and gives_up is None:
            if monitor.log.iteration == began and (status := monitor.count(Step(0.0))):
                return status
        elif not point.unit_residual < before / 2:
            is_at_rest = is_solved and monitor.is_resolved(_RESOLUTION)
            return Status.FIXED_POINT if is_at_rest else monitor.stalled()


def _multiply(monitor: Monitor, p: Array) -> tuple[Array, float]:
    """``(I - S) p``, and its inner product with p."""
    q = monitor.A.ask(Sweep(RowVector.ZERO, symmetric=True), p).vector
    np.negative(q, out=q)
    return q, monitor.space.dot(p, q)


def _cycle(monitor: Monitor, gives_up: GivesUp | None) -> tuple[Status | None, bool]:
    """From the x just measured. Returns any status, and whether CG's residual fell to rounding."""
    space, point = monitor.space, monitor.point
    # g - (I - S) x is the symmetric step at x, and also that at 0 for the right-hand side b - A x.
    r = monitor.A.ask(Sweep(RowVector.RESIDUAL, symmetric=True), space.zeros()).vector
    scale = space.norm(r)
    if not 0 < scale < math.inf:
        return None, True
    monitor.calibrate(scale)
    cg = ConjugateGradients(space, partial(_multiply, monitor), r / scale)  # squares stay in range
    rounding = 16 * EPSILON * monitor.route.amplification
    swept = point.unit_residual / scale  # the norm of all that has passed through the sweeps
    while math.sqrt(cg.rz) > rounding * swept:
        if not cg.step_length(least_curvature=rounding / 16):
            return None, False
        swept = math.hypot(swept, cg.alpha * math.sqrt(cg.pp))
        cg.advance(point.x, scale)
        signal = scale * math.sqrt(cg.rz)
        status = monitor.count(
            Step(signal, distance=math.sqrt(cg.rz) / max(monitor.goal.rtol, EPSILON))
        )
        if not status and gives_up and point.is_measured:
            status = gives_up(signal)
        if status:
            return status, False
    return None, True
