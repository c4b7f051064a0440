"""Damped Kaczmarz: the paper's iteration on ``A x + damp W^(-1/2) u = b``.

Each row has an unknown u of its own, which stays on its rank. That system is consistent, so on any
tree the iteration ends at the solution nearest ``(x0, 0)``, whose x is the damped minimiser.

With bounds, the steps add up in a vector that is never clipped, and x is its projection. That is
an ascent on the dual problem, and ends at the bounded minimiser. Clipping x itself would not.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from dkz_mpi.accuracy.objective import Objective
from dkz_mpi.iterations.restarts import restarted
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.state import Step
from dkz_mpi.parallel.requests import Sweep
from dkz_mpi.result import Status
from dkz_mpi.rows.select import EPSILON, combine

_FRUITLESS = 3  # tests at rounding level


def damped_kaczmarz(monitor: Monitor) -> Status:
    """It must start at x0, with the rows' unknowns at 0."""
    method = _Damped(monitor)
    return restarted(monitor, method.judge, method.run)


class _Damped:
    def __init__(self, monitor: Monitor) -> None:
        self._monitor, self._objective, point = monitor, Objective(monitor), monitor.point
        self._sum = point.x if point.bounds is None else point.x0.copy()
        self._anchor = point.x.copy()
        self._count = self._fruitless = 0
        self._length = self._first = self._moved = self._gradient = math.inf

    def run(self) -> Iterator[Step]:
        """The sweeps between two tests, which grow rarer."""
        monitor, point = self._monitor, self._monitor.point
        due = self._count + max(4, self._count // 8)
        while True:
            step = monitor.sweep(Sweep(damped=True)).vector
            combine(self._sum, 1.0, self._sum, 1.0, step)
            if point.bounds is not None:
                np.clip(self._sum, *point.bounds, out=point.x)
            self._length, self._count = monitor.space.norm(step), self._count + 1
            if self._count == 1:
                self._first = self._length
                monitor.calibrate(self._length)
            is_due = self._count >= due or monitor.log.iteration + 1 == monitor.goal.maxiter
            yield Step(
                self._length, growth=self._length / (self._first or math.inf), ends_run=is_due
            )

    def judge(self) -> Status | None:
        """The test for a minimum. x must also be at rest, as an error can hide in slow modes."""
        monitor, objective, point = self._monitor, self._objective, self._monitor.point
        descent = point.projected(objective.descent())
        size, gradient = objective.scaled_norm(point.x), objective.gradient_norm(descent)
        moved, before = objective.scaled_norm(point.x - self._anchor), self._moved
        self._anchor[...], self._moved = point.x, moved if self._count else math.inf
        is_rounding = self._length <= 1e3 * EPSILON * (point.norm + point.unit_residual)
        self._fruitless = self._fruitless + 1 if is_rounding and gradient >= self._gradient else 0
        self._gradient = min(self._gradient, gradient)
        status = objective.test(descent, is_rounding)
        if status is Status.LEAST_SQUARES and point.gradient:
            # The error is what is left of a geometric series, and at most |gradient| / damp^2.
            left = moved * moved / (before - moved) if moved < before < math.inf else math.inf
            is_near = point.gradient / objective.damp**2 <= objective.accuracy * point.norm
            if not (is_near or is_rounding or left <= objective.accuracy * size):
                status = None
        is_stuck = self._fruitless > _FRUITLESS and not monitor.goal.is_fixed_count
        return status or (monitor.stalled() if is_stuck else None)
