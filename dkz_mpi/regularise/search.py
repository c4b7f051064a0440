"""Find a weight on a curve: where the residual is the noise, or cross-validation is best.

Both come down from large weights, since a solve takes the longer the smaller its weight is.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from dkz_mpi.regularise.curves import Curve
from dkz_mpi.result import Trial

_CLOSE, _EXACT = 2e-3, 1e-6  # to the noise: by solves, and on a cheap curve
_MOST_TRIALS = 60
_STRIDE = math.log(10)
_LEVEL = 1e-6  # of a score, below which a change is none
_RISEN = 0.02  # of the best score, after which a curve that costs work is followed no further


class Span(NamedTuple):
    """Weights at which the penalty equals the data: on the weakest, usual and strongest column."""

    least: float
    usual: float
    most: float


class Search:
    """``trials`` has all that were made, and ``best`` is the choice so far."""

    def __init__(self, span: Span, observations: int) -> None:
        self._span, self._observations = span, observations
        self._lowest, self._highest = math.log(1e-7 * span.least), math.log(1e7 * span.most)
        self.trials, self.best = dict[float, Trial](), span.usual
        self.end = 0
        """-1 or 1, if what was sought lies below or above all weights that make a difference."""

    def _trial(self, curve: Curve, at: float) -> Trial:
        residual, trace = curve.at(weight := math.exp(at))
        # With hardly any data to spare, the score is 0 divided by 0.
        spare = max(self._observations - trace, 0) / self._observations
        score = (residual / spare) ** 2 / self._observations if spare > 1e-5 else math.inf
        self.trials[at] = Trial(weight, residual, None if math.isnan(trace) else score)
        return self.trials[at]

    def reach_noise(self, curve: Curve, noise: float) -> None:
        """By the secant method on logarithms, from ``best``. The residual rises with the weight."""
        at, ends = math.log(self.best), dict[bool, tuple[float, float]]()
        last: tuple[float, float] | None = None
        for _ in range(_MOST_TRIALS):
            self.best, self.end = math.exp(at), 0
            gap = math.log(max(self._trial(curve, at).residual_norm, 1e-300) / noise)
            if abs(gap) <= (_EXACT if curve.is_cheap else _CLOSE):
                return
            slope = (gap - last[1]) / (at - last[0]) if last and at != last[0] else 0.5
            ends[gap > 0] = last = at, gap
            if len(ends) == 1 and self._is_beyond(at, gap, slope):
                self.end = -1 if gap > 0 else 1
                return
            at = _next(at, gap, slope, ends)

    def _is_beyond(self, at: float, gap: float, slope: float) -> bool:
        """Whether the residual has levelled off, at a weight past those of all columns."""
        is_level = slope * _STRIDE < min(abs(gap) / 5, 0.02)
        if gap > 0:
            return at <= self._lowest or (is_level and at < math.log(1e-3 * self._span.least))
        return at >= self._highest or (is_level and at > math.log(1e4 * self._span.most))

    def cross_validate(self, curve: Curve, is_exact: bool) -> None:
        """The least score on a grid, and then between that point's neighbours."""
        from scipy.optimize import minimize_scalar

        def score(at: float) -> float:
            found = (self.trials.get(at) or self._trial(curve, at)).score
            self.best = min(self.trials.values(), key=lambda trial: trial.score or 0.0).weight
            return math.inf if found is None else found

        self.trials.clear()
        stride = _STRIDE / (4 if curve.is_cheap else 1.5)
        grid = self._grid(score, stride, is_exact, curve.is_cheap)
        at = min(grid, key=score)
        finite = [each for each in grid if score(each) < math.inf] or grid
        for end, each in ((1, max(finite)), (-1, min(finite))):
            if not score(each) > (1 + _LEVEL / 1e3) * score(at):
                self.best, self.end = math.exp(each), end
                return
        tolerance = 1e-7 if is_exact else 0.01 if curve.is_cheap else 0.3
        minimize_scalar(
            lambda away: min(score(at + away), 1e300),
            bounds=(-stride, stride),
            options={"xatol": tolerance},
        )

    def _grid(
        self, score: Callable[[float], float], stride: float, is_exact: bool, is_cheap: bool
    ) -> list[float]:
        first = self._highest if is_cheap else math.log(10 * self._span.usual)
        grid = [first]
        for step, end in ((-stride, self._lowest), (stride, self._highest)):
            at = first
            while (end - at) * step > 0 and (is_exact or not self._is_past(grid, score, at, step)):
                grid.append(at := at + step)
        return grid

    def _is_past(
        self, grid: list[float], score: Callable[[float], float], at: float, step: float
    ) -> bool:
        """Whether the score has risen again, or has levelled off beyond all the columns."""
        now, best = score(at), min(map(score, grid))
        if now > (1 + _RISEN) * best:
            return True
        is_out = at < math.log(self._span.least) if step < 0 else at > math.log(self._span.most)
        before = [each for each in grid if abs(each - (at - step)) < 1e-9]
        return is_out and any(abs(score(each) - now) < _LEVEL * now for each in before)


def _next(at: float, gap: float, slope: float, ends: dict[bool, tuple[float, float]]) -> float:
    """``ends`` has the nearest trials so far with a residual above the noise, and below."""
    step = -gap / slope if slope > 0 else -math.copysign(math.inf, gap)
    if len(ends) == 1:
        return at + min(max(step, -_STRIDE), 2 * _STRIDE)
    low, high = sorted(end for end, _ in ends.values())
    return at + step if low < at + step < high else (low + high) / 2
