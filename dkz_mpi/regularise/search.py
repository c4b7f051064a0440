"""Find a weight: where the residual is the noise, or where cross-validation is best.

Generalised cross-validation (Golub, Heath and Wahba, 1979) minimises the score

    m |b - A x|^2 / trace(I - H)^2

where ``A x = H b`` and b has m entries. The residual and the trace both rise with the weight.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dkz_mpi.system import Array

MARGIN = 1e4
"""Beyond the singular values, from where a weight changes x by 1e-8 at most. The highest weight
lies ``MARGIN^1.5`` beyond them, so that what it leaves of x - x0 does not depend on the model."""
NO_BETTER = 1.001
"""The ratio within which two weights predict alike."""
_DECADE = math.log(10)


class Fit(NamedTuple):
    """What each of some weights would leave."""

    residual: Array
    freedom: Array
    """The residual's degrees of freedom, ``trace(I - H)``."""


class Curve(NamedTuple):
    """A model of the fit, for weights from ``lowest`` to ``highest``, that takes no pass over A."""

    at: Callable[[Array], Fit]
    lowest: float
    highest: float


class Criterion(NamedTuple):
    noise: float | None
    measurements: int
    unknowns: int
    withheld: float
    """What the true residual has beside that of the posed b."""

    def loss(self, fit: Fit) -> Array:
        """What the best weight minimises: the distance from the noise, or the score's root."""
        residual = np.hypot(fit.residual, self.withheld)
        found = np.abs(residual - self.noise) if self.noise else residual / fit.freedom
        return np.where(found >= 0, found, np.inf)

    def leaves_directions(self, freedom: float) -> bool:
        """Whether a fit with this freedom leaves out a tenth of the directions that A may have."""
        return self.measurements - freedom < 0.9 * min(self.measurements, self.unknowns)


class Optimum(NamedTuple):
    weight: float
    end: int = 0
    """-1 or 1, if what was sought lies below or above all weights that make a difference."""


class BalancingWeights(NamedTuple):
    """At which the penalty equals the data: on the weakest, the usual and the strongest column."""

    least: float
    usual: float
    most: float


def grid(lowest: float, highest: float, per_decade: int) -> Array:
    """Evenly spaced logarithms, with both ends."""
    decades = math.log10(highest) - math.log10(lowest)
    return np.geomspace(lowest, highest, 1 + math.ceil(per_decade * decades))


def kept(gamma: Array, weights: Array) -> Array:
    """The eigenvalues ``damp^2 / (gamma^2 + damp^2)`` of ``I - H``, in a row for each weight."""
    return np.asarray(1 / (1 + (gamma / weights[:, None]) ** 2))


def best_on(curve: Curve, criterion: Criterion) -> Optimum:
    """Over its whole range."""
    # A singular value takes a decade to fade from the fit, so no dip is narrower than this grid.
    weights = grid(curve.lowest, curve.highest, 16)
    fit = curve.at(weights)
    if criterion.noise and math.hypot(fit.residual[0], criterion.withheld) > criterion.noise:
        return Optimum(curve.lowest, -1)
    losses = criterion.loss(fit)
    for end, index in ((1, -1), (-1, 0)):
        if losses[index] <= (1 + 1e-10) * losses.min():
            return Optimum(float(weights[index]), end)
    while weights[-1] > (1 + 1e-7) * weights[0]:  # rounding hides a minimum's place beyond that
        k = min(max(int(losses.argmin()), 1), len(weights) - 2)
        weights = np.geomspace(weights[k - 1], weights[k + 1], 33)
        losses = criterion.loss(curve.at(weights))
    return Optimum(float(weights[losses.argmin()]))


def reach_noise(
    residual_at: Callable[[float], float], noise: float, balance: BalancingWeights
) -> Optimum:
    """By the secant method on logarithms, for a residual that costs a solve."""
    at, bracket = math.log(balance.usual), dict[bool, float]()
    last: tuple[float, float] | None = None
    while True:
        weight = math.exp(at)
        gap = math.log(max(residual_at(weight), 1e-300) / noise)
        slope = (gap - last[1]) / (at - last[0]) if last else 0.5
        last, bracket[gap > 0] = (at, gap), at
        low, high = min(bracket.values()), max(bracket.values())
        if not abs(gap) > 2e-3 or 0 < high - low < 1e-4:
            return Optimum(weight)
        step = -gap / slope if slope > 0 else -math.copysign(math.inf, gap)
        if low < high:
            at = at + step if low < at + step < high else (low + high) / 2
            continue
        # Well past all columns, a residual that has levelled off will not come to the noise.
        past = balance.least / weight if gap > 0 else weight / balance.most
        if past > 1e12 or (past > 1e3 and slope * _DECADE < min(abs(gap) / 5, 0.02)):
            return Optimum(weight, -1 if gap > 0 else 1)
        at += min(max(step, -_DECADE), 2 * _DECADE)  # a solve is the slower the smaller its weight
