"""Least squares with a factor: correct x by ``(A^H A)^-1 A^H r`` until that is negligible.

The factor is nearly exact, so this is LSQR's first step with it as the preconditioner, and the
correction is the error of x. Where rounding in r and in the gradient would hide that error, both
are computed in twice the precision. Where even that fails, because some rows are so much shorter
than others, each correction comes from a new QR factorisation with the residual as one more column.
"""

from __future__ import annotations

import math
from abc import abstractmethod

import numpy as np

from dkz_mpi.kernels.select import EPSILON, norm
from dkz_mpi.network.orders import Asking
from dkz_mpi.result import Status
from dkz_mpi.solver.driver import Method
from dkz_mpi.solver.monitor import Monitor, Step
from dkz_mpi.solver.objective import Objective
from dkz_mpi.solver.preconditioners.box import bounded_step
from dkz_mpi.solver.preconditioners.factor import GRADED
from dkz_mpi.system import Array

_FRUITLESS_STEPS = 2
_WORST_ERROR = 1e-6  # that is accepted where rounding allows no better, however small rtol is
_ROUGHEST = 0.1  # the same, where the condition is so high that no solver could do better
PLAIN, EXACT, DIRECT = range(3)


class Refinement(Method):
    """It vouches for x itself, so the monitor's verdict waits for it.

    ``least`` is the least singular value that is not zero. It may go from ``way`` on to ``last``.
    """

    name = "lsq"
    vouches = True

    def __init__(self, monitor: Monitor, least: float, way: int, last: int) -> None:
        self._monitor, self._objective, self._least = monitor, Objective(monitor), least
        self._next: Array | None = None
        self._steps = self._fruitless = 0
        self._error, self._way, self._last_way = math.inf, way, last

    @abstractmethod
    def _find_next(self, descent: Array) -> float:
        """Set the next x, and return its distance with unit columns."""

    def review(self) -> Asking[Status | None]:
        if self._next is not None:
            return None
        monitor, objective, least = self._monitor, self._objective, self._least
        descent = yield from objective.descent()
        status = objective.test(monitor.projected(descent), self._steps > 0)
        if status is Status.DIVERGED:
            return status
        # The second term lets a solution of 0 pass.
        allowed = objective.accuracy / 2 * objective.scaled_norm(monitor.x)
        allowed += 2 * EPSILON * monitor.facts.rhs_norm
        noise = (objective.rounding() + EPSILON * objective.residual / least) / least
        verdict = monitor.verdict()
        is_blurred = self._way == PLAIN and noise > allowed / 5
        if is_blurred and self._last_way != PLAIN and (self._steps or verdict or status):
            self._turn_to(EXACT)
        error = self._find_next(descent)
        self._fruitless = 0 if error < self._error / 2 else self._fruitless + 1
        self._error = min(self._error, error)
        is_stuck = self._fruitless > _FRUITLESS_STEPS or not math.isfinite(error)
        if monitor.fixed_count and math.isfinite(error):
            return verdict
        is_last_way = self._way == self._last_way
        if is_blurred and self._last_way == PLAIN:  # x is as good as it gets, but of unknown error
            return Status.STALLED if self._fruitless else None
        if is_stuck and is_last_way:
            allowed *= max(_WORST_ERROR / objective.accuracy, 1)
            if self._way == DIRECT and status and monitor.findings.scales.row_spread <= GRADED:
                # The true residual passes, and rounding the data once would move x as far.
                allowed = max(allowed, min(noise, _ROUGHEST * objective.scaled_norm(monitor.x)))
        elif self._steps and (not self._fruitless or (self._way == EXACT and not is_last_way)):
            # Two more digits: they come quickly, or else the corrections may be mostly rounding,
            # and one of them small by chance.
            allowed = allowed / 50 + 2 * EPSILON * monitor.facts.rhs_norm
        if error <= allowed and (verdict or status or is_stuck or self._way != PLAIN):
            # A residual at rounding level says only that rtol cannot be met; x is right all the
            # same.
            out_of_reach = objective.rtol <= 4 * EPSILON and objective.is_noise()
            return verdict or (Status.STALLED if out_of_reach else Status.LEAST_SQUARES)
        if not is_stuck:
            return None
        if is_last_way:
            return Status.STALLED
        self._turn_to(self._way + 1)
        return (yield from self.review())

    def _turn_to(self, way: int) -> None:
        self._way, self._fruitless, self._error, self._next = way, 0, math.inf, None

    def step(self) -> Asking[Step | Status]:
        if ending := (yield from self.review()):
            return ending
        assert self._next is not None
        self._monitor.x[...], self._next = self._next, None
        self._steps += 1
        return Step(self._objective.residual, self._error)


class BandedRefinement(Refinement):
    """Its vectors stay split, so it has only the plain way."""

    def __init__(self, monitor: Monitor) -> None:
        super().__init__(monitor, monitor.findings.banded.least, PLAIN, PLAIN)

    def _find_next(self, descent: Array) -> float:
        step = self._monitor.findings.banded.solve(descent) / self._objective.factor
        self._next = self._monitor.x + step
        return self._objective.scaled_norm(step)


class PooledRefinement(Refinement):
    """The coordinator finds each correction, from whole vectors."""

    def __init__(self, monitor: Monitor) -> None:
        self._factor = factor = monitor.findings.factor
        whole, length = monitor.space.ownership.whole, len(monitor.x)
        self._centre = whole(monitor.centre)
        self._bounds = [
            whole(np.array(np.broadcast_to(side, length))) for side in monitor.bounds or ()
        ]
        is_hopeless = factor.least < 16 * EPSILON * factor.greatest and not self._bounds
        way = DIRECT if is_hopeless else PLAIN
        super().__init__(monitor, factor.least, way, EXACT if self._bounds else DIRECT)

    def _find_next(self, descent: Array) -> float:
        monitor, objective, factor = self._monitor, self._objective, self._factor
        space, unit = monitor.space, objective.factor
        x = space.ownership.whole(monitor.x)
        if self._way == PLAIN:
            known = space.ownership.whole(descent)
        elif self._way == EXACT:
            known = factor.exact_descent(x, self._centre, objective.damp, unit)
        else:
            known = factor.augmented(
                objective.lengths, objective.damp, objective.damping_residual, unit
            )
        moved, error = space.decide(lambda: self._solve(x, known))
        self._next = space.ownership.part_of(moved)
        return error

    def _solve(self, x: Array, known: Array) -> tuple[Array, float]:
        """On the coordinator. Steps are for unit columns, and times the objective's factor."""
        triangle = self._factor.triangle
        assert triangle is not None
        unit, scales = self._objective.factor, triangle.scales

        def towards(point: Array) -> Array:
            return np.asarray((point - x) / np.where(scales, scales, 1) * unit)

        if self._bounds:
            (lower, upper), (low, high) = self._bounds, map(towards, self._bounds)
            step = bounded_step(triangle, known * scales, low, high, self._factor.zero)
            inside = np.clip(x + step / unit * scales, lower, upper)
            inside = np.where(step <= low, lower, np.where(step >= high, upper, inside))
            return inside, norm(step) / unit
        offset = -towards(self._centre) if self._monitor.goal.min_norm else None
        if self._way == DIRECT:
            step = triangle.solve_directly(known, offset)
        else:
            step = triangle.solve(known * scales, offset)
        return x + step / unit * scales, norm(step) / unit
