"""With a factor: correct x by ``(A^H A)^-1 A^H r`` until that is negligible.

The correction is the error of x. Where rounding in r and in the gradient would hide that error,
both are computed in twice the precision. Where even that fails, because some rows are so much
shorter than others, a factor that can takes each correction from the rows themselves.
"""

from __future__ import annotations

import math

import numpy as np

from dkz_mpi.kernels.select import EPSILON
from dkz_mpi.network.effort import Interruption, Shortage
from dkz_mpi.network.orders import Asking
from dkz_mpi.result import Status
from dkz_mpi.solver.preconditioners.face import Factor
from dkz_mpi.solver.state.forecast import Step
from dkz_mpi.solver.state.monitor import Monitor
from dkz_mpi.solver.state.patience import Fruitless
from dkz_mpi.solver.verdict import rule
from dkz_mpi.solver.verdict.objective import Objective
from dkz_mpi.system import Array

_FRUITLESS_STEPS = 2
_WORST_ERROR = 1e-6  # that is accepted where rounding allows no better, however small rtol is
_ROUGHEST = 0.1  # the same, where the condition is so high that no solver could do better
_LEAP = 10  # how much longer a minimiser may be than an x that explains the data
_MOSTLY = 3  # how much longer a minimiser must be than its noise
_FEW_ROWS = 8  # beyond the rank, which show the noise
# Where no row is spare to show noise, a long step is suspect beyond this condition. So is a shorter
# one if most singular values are small: a random square matrix has a geometric mean of 0.6.
ILL_POSED, FALLING = 1e4, 0.3
_PLAIN, _TWICE, _FROM_ROWS = range(3)


class Corrections:
    """Runs of one step each. If it ``may_wait``, it declines a first step that is mostly noise."""

    def __init__(
        self, monitor: Monitor, objective: Objective, factor: Factor, may_wait: bool
    ) -> None:
        self._may_wait = may_wait
        self.declined: float | None = None
        """If it has: the least residual, or infinity where that does not show the noise."""
        assert factor.knowledge is not None
        self._monitor, self._objective, self._factor = monitor, objective, factor
        self._least, greatest, *_ = factor.knowledge
        self._last_way = _FROM_ROWS if factor.reads_rows and not monitor.point.bounds else _TWICE
        is_hopeless = self._least < 16 * EPSILON * greatest and self._last_way == _FROM_ROWS
        self._way = _FROM_ROWS if is_hopeless else _PLAIN
        self._next: Array | None = None
        self._steps, self._errors, self._wandering = 0, Fruitless(), 0.0
        """The last error, once one has failed to fall."""

    @property
    def is_running(self) -> bool:
        return self._next is not None

    @property
    def _is_graded(self) -> bool:
        return self._monitor.findings.scales.is_graded

    def _move(self) -> None:
        assert self._next is not None
        self._monitor.point.x[...], self._next = self._next, None
        self._steps += 1

    def step(self) -> Asking[Step]:
        yield from ()
        self._move()
        return Step(self._objective.residual, self._errors.best)

    def judge(self) -> Asking[Status | None]:
        monitor, objective = self._monitor, self._objective
        descent = yield from objective.descent()
        status = objective.test(monitor.point.projected(descent), self._steps > 0)
        if status is Status.DIVERGED:
            return status
        size, verdict = objective.scaled_norm(monitor.point.x), monitor.verdict()
        allowed = rule.allowed_error(objective.rtol, size, monitor.tolerance.rhs_norm)
        blur = rule.blur(objective.rounding(), objective.residual, self._least)
        is_near = bool(self._steps or verdict or status)
        if self._way == _PLAIN and is_near and not rule.is_sharp(blur, allowed):
            self._turn_to(_TWICE)
        try:
            error = self._find_next(descent)
        except Interruption:
            self._next = monitor.point.x.copy() if self._next is None else self._next
            return None
        except Shortage:
            return Status.STALLED
        if self._may_wait and not is_near and self._declines(descent, size):
            self._next = None
            return Status.MAX_ITERATIONS
        error = self._believed(error)
        if monitor.goal.is_fixed_count and math.isfinite(error):
            return verdict
        is_stuck = self._errors.count > _FRUITLESS_STEPS or not math.isfinite(error)
        bar = self._bar(allowed, is_stuck, min(blur, _ROUGHEST * size) if status else 0.0)
        if error <= bar and (verdict or status or is_stuck or self._way != _PLAIN):
            return (yield from self._finish(verdict, error, allowed, size))
        if not is_stuck or self._way == self._last_way:
            return Status.STALLED if is_stuck else None
        self._turn_to(self._way + 1)
        return (yield from self.judge())

    def _believed(self, error: float) -> float:
        """Corrections that wander can be small by chance. The rows can do better, so two count."""
        self._errors.see(error)
        before = self._wandering
        if (before or self._errors.count) and _TWICE == self._way != self._last_way:
            self._wandering = error
        return max(error, before)

    def _finish(
        self, verdict: Status | None, error: float, allowed: float, size: float
    ) -> Asking[Status | None]:
        """For an x that passes. Digits that still come fast are taken, and count as no iteration.

        An answer of another method is left as it is, unless an offset has cost it digits.
        """
        monitor, objective = self._monitor, self._objective
        floor = 8 * EPSILON * (monitor.tolerance.rhs_norm + size) / min(self._least, 1)
        if 4 * floor < error <= allowed and not self._errors.count and objective.rtol <= rule.LOOSE:
            contrast = 0.0 if self._steps else monitor.contrast()
            if error > rule.despite_offset(allowed, contrast, floor):
                self._move()
                return (yield from self.judge())
        # A residual at rounding level says only that rtol cannot be met.
        is_out_of_reach = not rule.is_reachable(objective.rtol) and objective.is_noise()
        return verdict or (Status.STALLED if is_out_of_reach else Status.LEAST_SQUARES)

    def _declines(self, descent: Array, size: float) -> bool:
        """Whether the noise in the data makes up much of the step to the minimiser."""
        monitor, objective, point = self._monitor, self._objective, self._monitor.point
        assert self._factor.knowledge is not None and self._next is not None
        (least, greatest, rank, usual), unit = self._factor.knowledge, objective.factor
        if greatest < _LEAP * least:
            return False
        step = self._next - point.x
        if point.bounds is not None:
            step = self._factor.correct(descent, None) / unit
        length, residual = objective.scaled_norm(step), objective.residual
        leap = length / (size + residual / greatest)
        freedom = monitor.findings.facts.shape[0] - rank
        freedom += rank * (monitor.findings.damp > 0 and freedom >= 0)  # the damping's rows
        gain = monitor.space.dot(descent, step) / (unit * residual) / residual
        left = residual * math.sqrt(max(1 - gain, 0)) if freedom >= _FEW_ROWS else math.inf
        if freedom < _FEW_ROWS or greatest > ILL_POSED**2 * least:
            is_falling = usual < FALLING and rank > _FEW_ROWS and leap > _MOSTLY
            is_noise = is_falling or (leap > _LEAP**2 and greatest > ILL_POSED * least)
        else:
            # Without a leap the evidence must be stronger, unless damping says that A is ill-posed.
            is_suspect = leap >= 2 or monitor.findings.damp
            noise = left / math.sqrt(freedom) / least
            is_noise = noise > length / (_LEAP if is_suspect else _MOSTLY)
        # Rows of uneven length can explain the condition. Measuring them takes a pass.
        is_noise = is_noise and monitor.findings.scales.row_spread <= greatest / least / _LEAP
        self.declined = left if is_noise else None
        return is_noise

    def _bar(self, allowed: float, is_stuck: bool, unavoidable: float) -> float:
        """The error that passes. Rounding the data once would move x by what is ``unavoidable``."""
        monitor, way = self._monitor, self._way
        if is_stuck and way == self._last_way:
            allowed *= max(_WORST_ERROR / self._objective.accuracy, 1)
            is_best = way == _FROM_ROWS and not self._is_graded
            return max(allowed, unavoidable) if is_best else allowed
        if is_stuck and way == _TWICE and self._is_graded:  # `_unseen` leaves nothing to chance
            return allowed
        if self._steps and (not self._errors.count or _TWICE == way != self._last_way):
            return float(rule.stricter(allowed, monitor.tolerance.rhs_norm))
        return allowed

    def _turn_to(self, way: int) -> None:
        self._way, self._errors, self._next, self._wandering = way, Fruitless(), None, 0.0

    def _find_next(self, descent: Array) -> float:
        """Set the next x, and return the error of this one, with unit columns."""
        monitor, objective, point = self._monitor, self._objective, self._monitor.point
        unit = objective.factor
        if self._way == _TWICE:
            descent = monitor.findings.descent_twice(point.x, point.centre, unit)
        unseen = self._unseen(point.projected(descent))
        if point.bounds is not None:
            return max(self._find_within(descent, *point.bounds), unseen)
        is_nearest = monitor.goal.min_norm or monitor.findings.damp
        offset = (point.x - point.centre) * unit if is_nearest else None
        if self._way == _FROM_ROWS:
            step = self._factor.correct_from_rows(objective.damping_residual, unit, offset)
        else:
            step = self._factor.correct(descent, offset)
        self._next = point.x + step / unit
        return max(objective.scaled_norm(step) / unit, unseen)

    def _unseen(self, descent: Array) -> float:
        """The error that a short row could hide in the last digit of a precise gradient."""
        if self._way != _TWICE or not self._is_graded:
            return 0.0
        return EPSILON * self._objective.pull(descent) / self._least / self._least

    def _find_within(self, descent: Array, lower: Array, upper: Array) -> float:
        x, scales, unit = self._monitor.point.x, self._factor.scales, self._objective.factor
        low, high = ((side - x) / np.where(scales, scales, 1) * unit for side in (lower, upper))
        step, is_found = self._factor.correct_within(descent * scales, low, high)
        inside = np.clip(x + step / unit * scales, lower, upper)
        self._next = np.where(step <= low, lower, np.where(step >= high, upper, inside))
        if not is_found:
            raise Interruption
        return self._monitor.space.norm(step) / unit
