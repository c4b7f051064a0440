"""The scale of Huber's loss, found together with x by Huber's second proposal:

    sum(min(|z|, s)^2) = (equations - rank) beta s^2

z are the weighted residuals, and beta is the mean of ``min(|z|, 1)^2`` for standard normal noise.
An outlier counts as one scale, however far out it is. The ranks exchange only sums.
"""

from __future__ import annotations

import math

import numpy as np

from dkz_mpi.posing.right_sides import RightSides
from dkz_mpi.regularise.iterate import Iterate
from dkz_mpi.regularise.nonsmooth import NonsmoothTerms
from dkz_mpi.rows.select import EPSILON, norm

_ROUNDING = 4 * EPSILON  # in a residual, relative to the terms that it is the difference of


class ResidualSizes:
    """Statistics of ``|z|``. Every rank makes one, and the team calls its attributes."""

    def __init__(self, terms: NonsmoothTerms) -> None:
        self._terms = terms
        self.outliers = np.empty(0, np.int64)
        """The numbers, in the whole system, of this rank's rows that have been named so."""
        self.proposal_two = terms.share(self._proposal_two)
        self.name_outliers = terms.share(self._name_outliers)

    def _proposal_two(self, expected: float, scale: float) -> float:
        """The s with ``sum(min(|z|, s)^2) = expected s^2``, by Newton's method from a ``scale``."""
        terms = self._terms
        sizes = [term.sizes(term.r) for term in terms.hubers]
        for _ in range(100):
            # s^2 = sum(|z|^2 within s) / (expected - the number beyond s)
            within = [some <= scale for some in sizes]
            length = terms.hypot(norm(a * b) for a, b in zip(sizes, within, strict=True))
            (beyond,) = terms.sums(sum(map(len, sizes)) - sum(map(np.count_nonzero, within)))
            found = length / math.sqrt(expected - beyond) if expected > beyond else math.inf
            if not abs(found - scale) > 1e-12 * found and found < math.inf:
                break
            scale = found
        return scale

    def _name_outliers(self, scale: float) -> None:
        """Those beyond three scales, and beyond their own rounding."""
        for term in self._terms.hubers:
            rounding = 2 * _ROUNDING * term.sizes(term.b)
            rows = term.parts * np.flatnonzero(term.sizes(term.r) > np.maximum(3 * scale, rounding))
            numbers = (term.block.start + rows) // term.block.source.parts
            self.outliers = np.union1d(self.outliers, numbers)


class NoiseScale:
    """``value`` is the caller's scale, or else follows x. All is collective over the team."""

    def __init__(self, iterate: Iterate, sizes: ResidualSizes, sides: RightSides) -> None:
        monitor, goal = iterate.monitor, iterate.monitor.goal
        self._iterate, self._sizes, self._rows = iterate, sizes, sides.measurements
        self.value = goal.loss_scale or math.inf
        self.is_estimated = goal.loss == "huber" and not goal.loss_scale
        self._equations = sides.measurements / sides.parts
        self.is_complex = monitor.space.dtype.kind == "c" or sides.parts == 2
        if self.is_complex:
            self._beta = 1 - 1 / math.e
        else:
            self._beta = 1 - math.sqrt(2 / math.pi / math.e)
        self._needs_rank = self.is_estimated and not (goal.damp or goal.l1)
        self._nullity: int | None = None
        self._floor = 0.0
        """Exact data have the scale 0, for which the rounding of b stands in."""
        self._last: tuple[float, float] | None = None
        """The last arguments of `_secant`."""
        self._radius = 4.0
        """The longest step of the scale's logarithm. It shrinks when the root is crossed."""

    def wide(self) -> float:
        """A scale within which all but gross outliers are."""
        given = self._iterate.monitor.goal.loss_scale
        return max(30 * self._iterate.terms.typical_size(False), given or 1e-300)

    @property
    def lacks_rank(self) -> bool:
        return self._needs_rank and self._nullity is None

    def set_nullity(self, nullity: int | None) -> bool:
        """Returns whether that changes the equation for the scale."""
        if nullity is None or not self.lacks_rank:
            return False
        self._nullity = nullity
        if nullity:
            self._last = None
        return nullity > 0

    def update(self) -> float:
        """Returns the factor by which the scale missed that of the present residuals."""
        if not self.is_estimated:
            return 0.0
        iterate, scale = self._iterate, self.value
        fitted = (iterate.monitor.cache.nonzero_columns - (self._nullity or 0)) / self._rows
        if fitted >= 1 or not self._needs_rank:  # nobody knows how many equations x then takes up
            fitted = min(fitted, 0.5)
        found = self._sizes.proposal_two(self._beta * self._equations * (1 - fitted), scale)
        if scale == math.inf:
            size = iterate.terms.typical_size(False, True) or iterate.terms.typical_size(False)
            self._floor = max(_ROUNDING * size, 1e-300)
            self.value = max(found, self._floor)
            return math.inf
        found, floor = max(found, self._floor), self._floor
        miss = abs(found - scale) / max(iterate.accuracy / 2 * scale, floor / 100)
        if miss > 1:
            self.value = max(self._secant(math.log(scale), math.log(found / scale)), floor)
        return miss

    def name_outliers(self) -> None:
        rounding = _ROUNDING * self._iterate.norm(self._iterate.x) / math.sqrt(self._equations)
        self._sizes.name_outliers(max(self.value, rounding) if self.is_estimated else self.value)

    def _secant(self, position: float, change: float) -> float:
        """The next scale, by the secant method for ``change = log(estimate / scale) = 0``.

        x follows the scale, so the estimate itself would go too short a way, or too far.
        """
        step = change
        if self._last:
            moved, before = position - self._last[0], self._last[1]
            slope = (before - change) / moved if moved else 1.0
            has_crossed = before * change < 0
            if slope > 0 and (has_crossed or slope < 1):
                step /= max(slope, 1 / 4)
            if has_crossed:
                self._radius = max(abs(moved) / 2, self._radius / 4)
            elif abs(step) > self._radius:
                self._radius *= 1.5
        self._last = position, change
        return math.exp(position + min(max(step, -self._radius), self._radius))
