"""Damped Kaczmarz: the paper's iteration on ``A x + damp W^(-1/2) u = b``.

Each row has an unknown u of its own, which stays on its rank. That system is consistent, so on any
tree the iteration ends at the solution nearest ``(x0, 0)``, whose x is the damped minimiser.

With bounds, the steps add up in a vector that is never clipped, and x is its projection. That is
an ascent on the dual problem, and ends at the bounded minimiser. Clipping x itself would not.
"""

from __future__ import annotations

import math

import numpy as np

from dkz_mpi.kernels.select import EPSILON, combine
from dkz_mpi.network import orders
from dkz_mpi.network.orders import Asking
from dkz_mpi.result import Status
from dkz_mpi.solver.methods.driver import Method
from dkz_mpi.solver.methods.kaczmarz import DIVERGENCE
from dkz_mpi.solver.state.forecast import Step
from dkz_mpi.solver.state.monitor import Monitor
from dkz_mpi.solver.verdict.objective import Objective

_FRUITLESS = 3  # reviews at rounding level


class DampedKaczmarz(Method):
    """It must start at x0, with the rows' unknowns at 0."""

    name = "kaczmarz"

    def __init__(self, monitor: Monitor) -> None:
        self._monitor, self._objective = monitor, Objective(monitor)
        self._sum = monitor.point.x if monitor.point.bounds is None else monitor.point.centre.copy()
        self._anchor = monitor.point.x.copy()
        self._count = self._due = self._fruitless = 0
        self._length = self._first = self._moved = self._pull = math.inf

    def step(self) -> Asking[Step | Status]:
        monitor = self._monitor
        if self._count >= self._due and (ending := (yield from self.review())):
            return ending
        step = (yield orders.DAMPED_STEP, monitor.point.x).vector
        combine(self._sum, 1.0, self._sum, 1.0, step)
        if monitor.point.bounds is not None:
            np.clip(self._sum, *monitor.point.bounds, out=monitor.point.x)
        self._length, self._count = monitor.space.norm(step), self._count + 1
        if self._count == 1:
            self._first = self._length
            monitor.forecast.calibrate(self._length)
        if not self._length <= DIVERGENCE * (self._first or math.inf):
            return Status.DIVERGED
        return Step(self._length)

    def review(self) -> Asking[Status | None]:
        """The test of lsq, and that x has come to rest, since the error can hide in slow
        directions."""
        monitor, objective = self._monitor, self._objective
        descent = monitor.point.projected((yield from objective.descent()))
        size, pull = objective.scaled_norm(monitor.point.x), objective.pull(descent)
        moved, before = objective.scaled_norm(monitor.point.x - self._anchor), self._moved
        self._anchor[...], self._due = monitor.point.x, self._count + max(4, self._count // 8)
        self._moved = moved if self._count else math.inf
        is_rounding = self._length <= 1e3 * EPSILON * (
            monitor.point.norm + monitor.point.unit_residual
        )
        self._fruitless = (self._fruitless + 1) * (is_rounding and pull >= self._pull)
        self._pull = min(self._pull, pull)
        status = objective.test(descent, is_rounding)
        if status is Status.LEAST_SQUARES and monitor.point.gradient:
            # What is left of a geometric series, or else the bound that the damping gives.
            left = moved * moved / (before - moved) if moved < before < math.inf else math.inf
            is_near = (
                monitor.point.gradient / monitor.findings.damp**2
                <= objective.accuracy * monitor.point.norm
            )
            status = status if is_near or is_rounding or left <= objective.accuracy * size else None
        is_stuck = self._fruitless > _FRUITLESS and not monitor.goal.is_fixed_count
        return status or (Status.STALLED if is_stuck else None)
