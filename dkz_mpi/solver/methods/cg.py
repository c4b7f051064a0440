"""Conjugate gradients on ``(I - S) x = g``, where S is the symmetric sweep of the tree.

On a singular system, rounding leaves a part of the residual in the null space, and plain CG blows
up once the rest falls below it. So CG runs in cycles that end at that level. Each starts from the
true residual, which also makes a further cycle a step of iterative refinement.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dkz_mpi.kernels.select import EPSILON, advance, combine
from dkz_mpi.network import orders
from dkz_mpi.network.orders import Asking
from dkz_mpi.result import Status
from dkz_mpi.solver.methods.driver import Method
from dkz_mpi.solver.state.forecast import Step
from dkz_mpi.solver.state.monitor import Monitor

_ROUNDING = 16 * EPSILON
_RESOLUTION = 1e-12


class ConjugateGradients(Method):
    """A caller with another method to turn to passes ``give_up``.

    That sees the signal after each measurement, and may call the system inconsistent.
    """

    name = "cg"

    def __init__(self, monitor: Monitor, give_up: Callable[[float], bool] | None = None) -> None:
        self._monitor, self._give_up = monitor, give_up
        self._r, self._p = monitor.space.zeros(), monitor.space.zeros()
        self._rounding = _ROUNDING * monitor.route.amplification
        self._in_cycle = False
        self._scale = self._rr = self._pp = self._handled = self._before = 0.0

    def step(self) -> Asking[Step | Status]:
        monitor, give_up = self._monitor, self._give_up
        if self._in_cycle and monitor.point.measured and give_up and give_up(self._signal()):
            return Status.FIXED_POINT
        while True:
            fresh = not self._in_cycle
            if fresh:
                yield from self._start_cycle()
            alive = math.sqrt(self._rr) > self._rounding * self._handled
            if alive and (yield from self._iterate()):
                return Step(self._signal())
            self._in_cycle = False
            yield from monitor.measure()
            if monitor.verdict():
                return Status.CONVERGED
            if monitor.goal.is_fixed_count and give_up is None:
                if fresh:
                    return Step(0.0)
            elif not monitor.point.unit_residual < self._before / 2:
                settled = not alive and monitor.is_resolved(_RESOLUTION)
                return Status.FIXED_POINT if settled else Status.STALLED

    def _signal(self) -> float:
        return self._scale * math.sqrt(self._rr)

    def _start_cycle(self) -> Asking[None]:
        """From the true residual. r and p are kept near 1, so that their squares stay in range."""
        monitor = self._monitor
        if not monitor.point.measured:
            yield from monitor.measure()
        self._in_cycle, self._before, self._rr = True, monitor.point.unit_residual, 0.0
        self._p.fill(0)
        correction = (yield orders.CORRECTION, self._p).vector
        self._scale = monitor.space.norm(correction)
        if 0 < self._scale < math.inf:
            monitor.forecast.calibrate(self._scale)
            self._p[...] = np.divide(correction, self._scale, out=self._r)
            self._rr = self._pp = 1.0
            self._handled = self._before / self._scale  # all that has passed through the sweeps

    def _iterate(self) -> Asking[bool]:
        """Returns False, with x as it was, if rounding hides the curvature."""
        monitor, r, p = self._monitor, self._r, self._p
        q = (yield orders.SYMMETRIC_STEP, p).vector
        curvature = -monitor.space.dot(p, q)
        if not curvature > self._rounding / 16 * self._pp:
            return False
        alpha = self._rr / curvature
        (rr,) = monitor.space.sums(combine(r, 1.0, r, alpha, q))
        beta = rr / self._rr
        advance(monitor.point.x, alpha * self._scale, p, beta, 1.0, r)
        self._handled = math.hypot(self._handled, alpha * math.sqrt(self._pp))
        self._rr, self._pp = rr, rr + beta * beta * self._pp
        return True
