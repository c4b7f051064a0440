"""Iterative refinement with a factor: ``x += (A^H A)^-1 A^H r``, until that is negligible.

The correction is the error of x, so the iteration ends on the error itself. Where rounding in r and
in the gradient would hide that error, both are computed in twice the precision. Where even that
fails, because some rows are so much shorter than others, a factor that can takes each correction
from the rows themselves.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from enum import IntEnum

import numpy as np

from dkz_mpi.accuracy import criteria
from dkz_mpi.accuracy.objective import Objective
from dkz_mpi.iterations.restarts import restarted
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.patience import Stagnation
from dkz_mpi.monitor.stalls import Stall
from dkz_mpi.monitor.state import Step
from dkz_mpi.parallel.cancellable import Interruption, MemoryShortage
from dkz_mpi.precondition.base import Factor
from dkz_mpi.result import Status
from dkz_mpi.rows.select import EPSILON
from dkz_mpi.system import Array

_FRUITLESS_STEPS = 2
_WORST_ERROR = 1e-6  # that is accepted where rounding allows no better, however small rtol is

Postpones = Callable[[Objective, Array, Array], bool]
"""Given the objective, the descent direction and the next x: whether not to go there yet."""


class _Precision(IntEnum):
    """How a correction is computed."""

    DOUBLE = 0
    DOUBLE_DOUBLE = 1
    FROM_ROWS = 2


def refine(monitor: Monitor, factor: Factor, postpones: Postpones | None = None) -> Status:
    """If the first step is postponed, it ends as ``max_iterations`` with x as it was."""
    method = _Refinement(monitor, factor, postpones)
    return restarted(monitor, method.judge, method.run)


class _Refinement:
    """Errors are those with unit columns."""

    def __init__(self, monitor: Monitor, factor: Factor, postpones: Postpones | None) -> None:
        self._monitor, self._factor, self._postpones = monitor, factor, postpones
        self._objective, (self._sigma_min, sigma_max, *_) = Objective(monitor), factor.spectrum
        self._precision, self._best_precision = _Precision.DOUBLE, _Precision.DOUBLE_DOUBLE
        if factor.can_correct_from_rows and not monitor.point.bounds:
            self._best_precision = _Precision.FROM_ROWS
            if self._sigma_min < 16 * EPSILON * sigma_max:  # no gradient could show the error
                self._precision = _Precision.FROM_ROWS
        self._rhs_norm = monitor.tolerance.rhs_norm * self._objective.coupled_share(self._sigma_min)
        self._next = monitor.point.x
        self._steps, self._errors = 0, Stagnation()
        self._erratic = 0.0
        """The last error, once one has failed to fall."""

    def run(self) -> Iterator[Step]:
        self._move()
        yield Step(self._objective.residual, self._errors.best, ends_run=True)

    def _move(self) -> None:
        self._monitor.point.x[...] = self._next
        self._next, self._steps = self._monitor.point.x, self._steps + 1

    @property
    def _can_do_better(self) -> bool:
        """Whether it works in twice the precision, and could still turn to the rows."""
        return _Precision.DOUBLE_DOUBLE == self._precision != self._best_precision

    def judge(self) -> Status | None:
        """Measure x and find its correction."""
        monitor, objective = self._monitor, self._objective
        descent = objective.descent()
        status = objective.test(monitor.point.projected(descent), self._steps > 0)
        if status is Status.DIVERGED:
            return status
        size, verdict = objective.scaled_norm(monitor.point.x), monitor.verdict()
        allowed = criteria.allowed_error(objective.rtol, size, self._rhs_norm)
        hidden = criteria.rounding_bound(objective.rounding(), objective.residual, self._sigma_min)
        is_near, is_double = self._steps or verdict or status, self._precision == _Precision.DOUBLE
        last_digit = 8 * EPSILON * (self._rhs_norm + size)
        if is_near and objective.rtol <= criteria.LOOSE and hidden > last_digit:
            allowed = criteria.despite_offset(allowed, monitor.centred_share(), last_digit)
        if is_double and is_near and not criteria.is_above_rounding(allowed, hidden):
            self._turn_to(_Precision.DOUBLE_DOUBLE)
        try:
            error = self._find_next(descent)
        except Interruption:
            return None
        except MemoryShortage:
            return monitor.stalled(Stall.MEMORY)
        if self._postpones and not is_near and self._postpones(objective, descent, self._next):
            return Status.MAX_ITERATIONS
        error = self._believed(error)
        if monitor.goal.is_fixed_count and math.isfinite(error):
            return verdict
        is_stuck = self._errors.count > _FRUITLESS_STEPS or not math.isfinite(error)
        unavoidable = min(hidden, criteria.ROUGHEST * size) if status else 0.0
        may_end = verdict or status or is_stuck or self._precision != _Precision.DOUBLE
        if error <= self._tolerance(allowed, is_stuck, unavoidable) and may_end:
            return self._finish(verdict, error, allowed, size)
        return self._raise_precision() if is_stuck else None

    def _raise_precision(self) -> Status | None:
        if self._precision == self._best_precision:
            is_graded = self._monitor.cache.norms.is_graded
            return self._monitor.stalled(Stall.LIGHT_ROWS if is_graded else Stall.CONDITION)
        self._turn_to(_Precision(self._precision + 1))
        return self.judge()

    def _turn_to(self, precision: _Precision) -> None:
        self._precision, self._errors, self._erratic = precision, Stagnation(), 0.0

    def _believed(self, error: float) -> float:
        """Erratic corrections can be small by chance. While the rows can do better, two count."""
        self._errors.see(error)
        before = self._erratic
        if (before or self._errors.count) and self._can_do_better:
            self._erratic = error
        return max(error, before)

    def _tolerance(self, allowed: float, is_stuck: bool, unavoidable: float) -> float:
        """The error that passes. Rounding the data once would move x by what is ``unavoidable``."""
        monitor, precision = self._monitor, self._precision
        if is_stuck and precision == self._best_precision:
            allowed *= max(_WORST_ERROR / self._objective.accuracy, 1)
            is_best = precision == _Precision.FROM_ROWS and not monitor.cache.norms.is_graded
            return max(allowed, unavoidable) if is_best else allowed
        if is_stuck and precision == _Precision.DOUBLE_DOUBLE and monitor.cache.norms.is_graded:
            return allowed  # `_hidden_by_short_rows` leaves nothing to chance
        if self._steps and (not self._errors.count or self._can_do_better):
            return float(criteria.stricter(allowed, self._rhs_norm))
        return allowed

    def _finish(
        self, verdict: Status | None, error: float, allowed: float, size: float
    ) -> Status | None:
        """For an x that passes. Digits that still come fast are taken, and count as no iteration.

        An answer of another method is left as it is, unless an offset has cost it digits.
        """
        monitor, objective = self._monitor, self._objective
        floor = 8 * EPSILON * (self._rhs_norm + size) / min(self._sigma_min, 1)
        is_tight = objective.rtol <= criteria.LOOSE
        if 4 * floor < error <= allowed and is_tight and not self._errors.count:
            centred_share = 0.0 if self._steps else monitor.centred_share()
            if error > criteria.despite_offset(allowed, centred_share, floor):
                self._move()
                return self.judge()
        # A residual at rounding level says only that rtol cannot be met.
        is_out_of_reach = not criteria.is_reachable(objective.rtol) and objective.is_only_rounding()
        if is_out_of_reach and not verdict:
            return monitor.stalled(Stall.TOLERANCE)
        return verdict or Status.LEAST_SQUARES

    def _find_next(self, descent: Array) -> float:
        """Set the next x, and return the error of this one."""
        monitor, objective, point = self._monitor, self._objective, self._monitor.point
        unit = objective.factor
        if self._precision == _Precision.DOUBLE_DOUBLE:
            descent = monitor.cache.double_double_descent(point.x, point.x0, unit)
        hidden = self._hidden_by_short_rows(point.projected(descent))
        if point.bounds is not None:
            return max(self._find_within(descent, *point.bounds), hidden)
        offset = (point.x - point.x0) * unit if monitor.goal.min_norm or objective.damp else None
        if self._precision == _Precision.FROM_ROWS:
            step = self._factor.correct_from_rows(objective.damping_residual, unit, offset)
        else:
            step = self._factor.correct(descent, offset)
        self._next = point.x + step / unit
        return max(objective.scaled_norm(step) / unit, hidden)

    def _hidden_by_short_rows(self, descent: Array) -> float:
        """The error that a short row could hide in the last digit of a precise gradient."""
        if self._precision != _Precision.DOUBLE_DOUBLE or not self._monitor.cache.norms.is_graded:
            return 0.0
        return EPSILON * self._objective.gradient_norm(descent) / self._sigma_min / self._sigma_min

    def _find_within(self, descent: Array, lower: Array, upper: Array) -> float:
        x, scales, unit = self._monitor.point.x, self._objective.unit_scales, self._objective.factor
        low, high = ((side - x) / np.where(scales, scales, 1) * unit for side in (lower, upper))
        step, is_found = self._factor.correct_within(descent * scales, low, high)
        inside = np.clip(x + step / unit * scales, lower, upper)
        self._next = np.where(step <= low, lower, np.where(step >= high, upper, inside))
        if not is_found:
            raise Interruption
        return self._monitor.space.norm(step) / unit
