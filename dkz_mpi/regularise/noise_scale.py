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
from dkz_mpi.rows.select import EPSILON, TINY

_ROUNDING = 4 * EPSILON
_STEP = 0.3  # the most that the secant adds to the logarithm of the scale, and that one climbs


class NoiseScale:
    """It moves the scale, unless the caller gave one. All is collective over the team."""

    def __init__(self, iterate: Iterate, sides: RightSides) -> None:
        monitor, goal = iterate.monitor, iterate.monitor.goal
        self._iterate, self._terms, self._sides = iterate, iterate.terms, sides
        self._is_estimated = goal.loss == "huber" and not goal.loss_scale
        is_complex = monitor.space.dtype.kind == "c" or sides.parts == 2
        self._beta = 1 - 1 / math.e if is_complex else 1 - math.sqrt(2 / math.pi / math.e)
        self.needs_rank = self._is_estimated and not (goal.damp or goal.l1)
        self._floor = 0.0  # exact data have the scale 0, for which the rounding of b stands in
        self._falls = 0 if self.needs_rank else 2
        """The scales that must yet prove too small."""
        self._last: tuple[float, float] | None = None
        """The logarithms of the last scale, and of the estimate over that."""

    def start(self) -> None:
        """Set the first scale, and a mu that smooths the kink over the present residuals."""
        self._iterate.refresh()
        self._floor = max(_ROUNDING * self._terms.harmonic_mean(False), TINY / EPSILON)
        size = max(self._proposal_two(0), self._floor)
        scale = size if self._is_estimated else self._iterate.parameters.scale
        self._iterate.change(scale=scale, mu=size * scale)

    def _proposal_two(self, nullity: int) -> float:
        """The root for the present residuals, by Newton's method."""
        rows, scale = self._sides.measurements, self._iterate.parameters.scale
        fitted = (self._iterate.monitor.cache.nonzero_columns - nullity) / rows
        if fitted >= 1 or not self.needs_rank:  # nobody knows how many equations x then takes up
            fitted = min(fitted, 0.5)
        expected = self._beta * rows / self._sides.parts * (1 - fitted)
        for _ in range(100):
            # s^2 = sum(|z|^2 within s) / (expected - the number beyond s)
            norms, counts = zip(*self._terms.each(Huber.split_at, scale), strict=True)
            spare, before = expected - sum(counts), scale
            scale = math.hypot(*norms) / math.sqrt(spare) if spare > 0 else math.inf
            if scale < math.inf and abs(scale - before) <= 1e-3 * scale:
                break
        return scale

    def update(self, nullity: int | None) -> tuple[float, float]:
        """Returns the factor by which the scale missed that of the residuals, and its change."""
        if not self._is_estimated:
            return 0.0, 0.0
        (scale, _, _, mu), floor = self._iterate.parameters, self._floor
        found = max(self._proposal_two(nullity if nullity and self.needs_rank else 0), floor)
        allowed = max(self._iterate.accuracy / 2 * scale, floor / 100)
        miss = math.inf if self._falls and scale > 2 * floor else abs(found - scale) / allowed
        # Smoothing must not hide on which side the root is.
        is_clear = mu <= max(abs(found - scale), allowed) * min(scale, found) / 10
        if miss <= 1 or not (is_clear or (self.needs_rank and found < scale / 2)):
            return miss, 0.0
        if self._falls:
            self._falls = self._falls - 1 if found > scale else 2
        new = max(min(scale, found) / 3 if self._falls else self._secant(scale, found), floor)
        self._iterate.change(scale=new)
        return miss, min(abs(new - scale), new)

    def _secant(self, scale: float, found: float) -> float:
        """The next scale, by the secant method for ``log(estimate / scale) = 0``.

        x follows the scale, so the estimate itself would go too short a way, or too far.
        """
        position, step = now = math.log(scale), math.log(found / scale)
        if self._last and position != self._last[0]:
            slope = (self._last[1] - step) / (position - self._last[0])
            if slope > 0:  # far from the root the secant misleads, so it adds only so much
                step += min(max(step / max(slope, 1 / 4) - step, -_STEP), _STEP)
        self._last = now
        return scale * math.exp(step if self.needs_rank else min(step, _STEP))

    def name_outliers(self) -> None:
        """Those beyond three scales, and beyond the rounding that x leaves in a residual."""
        size = self._iterate.norm(self._iterate.x) / math.sqrt(self._sides.measurements)
        least = _ROUNDING * size if self._is_estimated else 0.0
        self._terms.name_outliers(3 * max(self._iterate.parameters.scale, least))
