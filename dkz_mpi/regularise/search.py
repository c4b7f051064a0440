"""Find a weight: where the residual is the noise, or where cross-validation is best.

Generalised cross-validation (Golub, Heath and Wahba, 1979) minimises the score

    m |b - A x|^2 / trace(I - H)^2

where ``A x = H b`` and b has m entries. The residual and the trace both rise with the weight.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.parallel.space import Space
from dkz_mpi.rows.select import TINY
from dkz_mpi.system import Array

NO_BETTER = 1.001  # the ratio within which two weights predict alike
_RESOLUTION = 1e-7  # beyond which rounding hides the place of a minimum, and the slope of a score


class Curve(NamedTuple):
    """A model of the fit between some ascending ``weights``, that takes no pass over A."""

    at: Callable[[Array], tuple[Array, Array]]
    """For each weight: the residual, and its degrees of freedom ``trace(I - H)``."""
    weights: Array
    best: tuple[float, int] | None = None
    """As `best_on` returns it, if that is known more closely than the model shows."""


class Criterion(NamedTuple):
    noise: float | None
    measurements: int
    unknowns: int
    withheld: float
    """What the true residual has beside that of the posed b."""

    def loss(self, residual: Any, freedom: Any) -> Array:
        """What the best weight minimises: the distance from the noise, or the score's root."""
        found = np.abs(residual - self.noise) if self.noise else residual / freedom
        return np.where(found >= 0, found, np.inf)

    def leaves_directions(self, freedom: float) -> bool:
        """Whether a fit with this freedom leaves out a tenth of the directions that A may have."""
        return self.measurements - freedom < 0.9 * min(self.measurements, self.unknowns)


def grid(least: float, most: float) -> Array:
    """Four weights a decade, from well below to well above these singular values.

    Further down x changes by 1e-8 at most. Further up it is within 1e-12 of x0.
    """
    decades = math.log10(most) - math.log10(least) + 10
    return np.geomspace(least / 1e4, most * 1e6, math.ceil(4 * decades))


def best_on(curve: Curve, criterion: Criterion) -> tuple[float, int]:
    """The best weight of the whole range, with -1 or 1 if that is at its lower or upper end."""
    # A singular value takes a decade to fade from the fit, so no dip is narrower than this grid.
    weights = np.geomspace(curve.weights[0], curve.weights[-1], 16 * len(curve.weights))
    residuals, freedoms = curve.at(weights)
    losses = criterion.loss(residuals, freedoms)
    if criterion.noise:
        is_lowest, is_highest = residuals[0] > criterion.noise, residuals[-1] < criterion.noise
    else:  # rounding would decide where a shallower dip lies
        is_lowest, is_highest = losses[[0, -1]] <= (1 + 3e-8) * losses.min()
    if is_lowest or is_highest:
        return (float(weights[-1]), 1) if is_highest else (float(weights[0]), -1)
    while weights[-1] > (1 + _RESOLUTION) * weights[0]:
        k = min(max(int(losses.argmin()), 1), len(weights) - 2)
        weights = np.geomspace(weights[k - 1], weights[k + 1], 33)
        losses = criterion.loss(*curve.at(weights))
    return float(weights[losses.argmin()]), 0


def by_root_finding(
    solve: Callable[[float], tuple[float, float]], noise: float, balance: Array
) -> Curve | None:
    """Outwards by decades until the residual has passed the noise, and then by Brent's method.

    ``solve`` returns the residual, or NaN for no answer, and its relative error.
    """
    from scipy.optimize import brentq

    (least, usual, most), fits = balance.tolist(), dict[float, tuple[float, float]]()

    def excess(decades: float) -> float:
        weight = usual * 10.0**decades
        residual, error = fits[weight] = fits.get(weight) or solve(weight)
        return residual / noise - 1 if abs(residual / noise - 1) > error else 0.0

    here, direction = 0.0, -1 if excess(0) > 0 else 1
    while end := direction if direction * excess(here) < 0 else 0:
        weight = usual * 10.0**here
        if weight > 1e3 * most or weight < least / 1e3:
            # The upper end is a success, so there the residual must have come to rest.
            level = fits[weight][1] * 10 if end > 0 else excess(here) / 10
            if abs(excess(here) - excess(here - direction)) <= level:
                break
        here += direction
    if excess(here) and not end:
        here = brentq(excess, here - direction, here, xtol=_RESOLUTION, disp=False)
    weights, best = np.array(sorted(fits)), usual * 10.0**here
    residuals = [fits[each][0] for each in weights]
    curve = Curve(lambda some: (np.array(residuals), np.ones(len(some))), weights, (best, end))
    return None if math.isnan(fits[best][0]) else curve


def by_sampling(
    solve: Callable[[float], tuple[float, float, bool] | None],
    space: Space,
    criterion: Criterion,
    balance: Array,
) -> Curve | None:
    """A spline through solves: outwards by decades, and then each at the best weight so far.

    ``solve`` returns the residual, its freedom and whether it had a factor, or None for no answer.
    At the weights ``balance``, the penalty equals the weakest, the usual and the strongest column.
    """
    (least, usual, most), fits = balance.tolist(), dict[float, tuple[float, float, bool]]()
    for direction, edge in ((1, most), (-1, least)):
        weight, last = usual, math.nan
        while fit := fits.get(weight) or solve(weight):
            residual, freedom, has_factor = fits[weight] = fit
            losses = {each: float(criterion.loss(*fits[each][:2])) for each in fits}
            loss, best, beyond = losses[weight], min(losses.values()), (weight / edge) ** direction
            is_level = abs(loss - last) <= _RESOLUTION * loss
            if direction > 0:  # the residual can only rise, and its freedom only to m
                is_past = residual / criterion.measurements > best
            else:
                # Beyond a gap in the spectrum the score may fall again. That is worth a look if a
                # factor makes it cheap, or if no weight has yet predicted better than the largest.
                is_worth_it = has_factor or losses[max(losses)] < NO_BETTER * best
                may_fall = is_worth_it and criterion.leaves_directions(freedom)
                is_past = beyond > 1 and loss > max(NO_BETTER * best, last) and not may_fall
                is_past = is_past or freedom < 0.1  # b is fitted, and rounding would soon decide
            if is_past or beyond > (1e3 if is_level else 1e10):
                break
            weight, last = weight * 10.0**direction, loss

    while len(fits) > 1:
        weights = np.array(sorted(fits))
        curve = _spline(weights, fits)
        weight, end = space.agreed(best_on(curve, criterion))
        # Far samples can make the spline ring. Where there are enough near ones, they decide.
        if len(near := weights[np.abs(np.log2(weights / weight)) < 1]) > 3 and not end:
            local = _spline(near, fits)._replace(weights=np.array([weight / 2, weight * 2]))
            closer, is_at_edge = space.agreed(best_on(local, criterion))
            weight = weight if is_at_edge else closer
        # Samples within 3% on both sides of the best weight fix five digits of it.
        offsets = weights / weight - 1
        close = offsets[np.abs(offsets) < 0.03]
        is_found = len(close) > 1 and close[0] <= 0 <= close[-1]
        beside = weight * (0.99 if close.sum() > 0 else 1.01) if len(close) else weight
        if end or is_found or len(fits) > 50 or not (fit := solve(beside)):
            return curve._replace(best=(weight, end))
        fits[beside] = fit
    return None


def _spline(weights: Array, fits: dict[float, tuple[float, float, bool]]) -> Curve:
    """Through the logarithms of the samples at these weights."""
    from scipy.interpolate import make_interp_spline

    logs = np.log(np.maximum([fits[each][:2] for each in weights], TINY))
    degree = min(len(weights) // 2 * 2 - 1, 5)  # SciPy 1.12 takes only odd ones
    spline = make_interp_spline(np.log(weights), logs, degree)
    return Curve(lambda some: tuple(np.exp(spline(np.log(some))).T), weights)
