"""The scale of Huber's loss, found together with x by Huber's second proposal:

    sum(min(|z|, s)^2) = (equations - rank) beta s^2

z are the weighted residuals, and beta is the mean of ``min(|z|, 1)^2`` for standard normal noise.
An outlier counts as one scale, however far out it is. The ranks exchange only sums.

With a penalty there can be several roots, since at a larger scale x follows more of the outliers.
The least is meant. So s then first falls well below a root, and climbs from there in short steps.
"""

from __future__ import annotations

import math

from dkz_mpi.posing.right_sides import RightSides
from dkz_mpi.regularise.iterate import Iterate
from dkz_mpi.regularise.terms import Huber
from dkz_mpi.rows.select import EPSILON

_ROUNDING = 4 * EPSILON  # in a residual, relative to the terms that it is the difference of


class NoiseScale:
    """It moves the scale, unless the caller gave one. All is collective over the team."""

    def __init__(self, iterate: Iterate, sides: RightSides) -> None:
        monitor, goal = iterate.monitor, iterate.monitor.goal
        self._iterate, self._terms, self._sides = iterate, iterate.terms, sides
        self.is_estimated = goal.loss == "huber" and not goal.loss_scale
        self.is_complex = monitor.space.dtype.kind == "c" or sides.parts == 2
        self._beta = 1 - 1 / math.e if self.is_complex else 1 - math.sqrt(2 / math.pi / math.e)
        self._is_penalised = bool(goal.damp or goal.l1)
        self.needs_rank = self.is_estimated and not self._is_penalised
        self._nullity, self._floor = 0, 0.0
        """Exact data have the scale 0, for which the rounding of b stands in."""
        self._estimate = math.nan
        """The last one at the present scale."""
        self._found_above = math.nan
        """The estimate before the last fall."""
        self._falls, self._rise = (2, 1.3) if self._is_penalised else (0, math.inf)
        """The scales that must yet prove too small, and the most by which it then rises at once."""
        self._last: tuple[float, float] | None = None
        """The last arguments of `_secant`."""
        self._radius = 4.0
        """The longest step of the scale's logarithm. It shrinks when the root is crossed."""

    def _proposal_two(self) -> float:
        """The root for the present residuals, by Newton's method."""
        rows, scale = self._sides.measurements, self._iterate.parameters.scale
        fitted = (self._iterate.monitor.cache.nonzero_columns - self._nullity) / rows
        if fitted >= 1 or self._is_penalised:  # nobody knows how many equations x then takes up
            fitted = min(fitted, 0.5)
        expected = self._beta * rows / self._sides.parts * (1 - fitted)
        for _ in range(100):
            # s^2 = sum(|z|^2 within s) / (expected - the number beyond s)
            norms, counts = zip(*self._terms.each(Huber.split_at, scale), strict=True)
            spare, before = expected - sum(counts), scale
            scale = math.hypot(*norms) / math.sqrt(spare) if spare > 0 else math.inf
            if scale < math.inf and abs(scale - before) <= 1e-3 * scale:
                break
        return max(scale, self._floor)

    def update(self, nullity: int | None, is_exact: bool = False) -> float:
        """Returns the factor by which the scale missed that of the present residuals.

        x ``is_exact`` if it is the minimiser for the present scale.
        """
        if not self.is_estimated:
            return 0.0
        if self.needs_rank and nullity and not self._nullity:
            self._nullity, self._last = nullity, None
        if (scale := self._iterate.parameters.scale) == math.inf:
            size = self._terms.typical_size(of_b=True) or self._terms.typical_size()
            self._floor = max(_ROUNDING * size, 1e-300)
            self._iterate.change(scale=self._proposal_two())
            return math.inf
        before, found = self._estimate, self._proposal_two()
        self._estimate = found
        miss = abs(found - scale) / max(self._iterate.accuracy / 2 * scale, self._floor / 100)
        if self._falls and scale > self._floor:
            miss = math.inf
        has_settled = abs(found - before) <= abs(found - scale) / 5 or (is_exact and before > 0)
        if miss > 1 and (has_settled or not self._is_penalised):
            self._iterate.change(scale=max(self._next(scale, found), self._floor))
            self._estimate = math.nan
        return miss

    def _next(self, scale: float, found: float) -> float:
        if self._falls:
            # If x hardly follows the scale, there is only one root.
            if abs(found - self._found_above) < found / 10:
                self._falls, self._rise = 0, math.inf
            self._found_above = found
        if self._falls:
            self._falls = self._falls - 1 if found > scale else 2
        if self._falls:
            return min(scale, found) / 3
        return min(self._secant(math.log(scale), math.log(found / scale)), self._rise * scale)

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

    def name_outliers(self) -> None:
        """Those beyond three scales, and beyond their own rounding."""
        rounding = _ROUNDING * self._iterate.norm(self._iterate.x)
        least = rounding / math.sqrt(self._sides.measurements) if self.is_estimated else 0.0
        self._terms.name_outliers(3 * max(self._iterate.parameters.scale, least), 2 * _ROUNDING)
