"""Find a weight: where the residual is the noise, or where cross-validation is best.

Generalised cross-validation (Golub, Heath and Wahba, 1979) minimises the score

    m |b - A x|^2 / trace(I - H)^2

where ``A x = H b`` and b has m entries. The residual and the trace both rise with the weight.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.parallel.cancellable import Interruption
from dkz_mpi.system import Array

NO_BETTER = 1.001  # the ratio within which two weights predict alike


class Curve(NamedTuple):
    """The fit as a function of the weight, over the range of some ``weights``."""

    at: Callable[[Array], tuple[Array, Array]]
    """For each weight: the residual, and its degrees of freedom ``trace(I - H)``."""
    weights: Collection[float]
    is_model: bool = True
    """If not, ``at`` makes a collective solve for each new weight, and adds it to ``weights``."""


class Criterion(NamedTuple):
    noise: float | None
    measurements: int
    unknowns: int
    withheld: float
    """What the true residual has beside that of the posed b."""
    error: float
    """The relative error of a residual."""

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
    from scipy.optimize import brentq, minimize_scalar

    weights, noise = np.array(sorted(curve.weights)), criterion.noise or 0.0
    if curve.is_model:  # a singular value takes a decade to fade, so this grid shows every dip
        weights = np.geomspace(weights[0], weights[-1], 16 * len(weights))
    residuals, freedoms = curve.at(weights)
    losses = criterion.loss(residuals, freedoms)
    if noise:
        is_lowest, is_highest = residuals[0] > noise, residuals[-1] < noise
    else:  # rounding would decide where a shallower dip lies
        is_lowest, is_highest = losses[[0, -1]] <= (1 + 3e-8) * losses.min()
    if is_lowest or is_highest:
        return (float(weights[-1]), 1) if is_highest else (float(weights[0]), -1)

    def weight(t: float) -> float:
        """The weight at the fractional index t of the grid."""
        return float(weights[int(t)] * (weights[1] / weights[0]) ** (t % 1))

    def loss(t: float) -> float:
        return float(criterion.loss(*curve.at(np.array([weight(t)])))[0])

    def discrepancy(t: float) -> float:
        excess = float(curve.at(np.array([weight(t)]))[0][0] - noise)
        return excess if abs(excess) > criterion.error * noise else 0.0

    if noise:
        k = max(int((residuals >= noise).argmax()), 1)
        return weight(brentq(discrepancy, k - 1, k, xtol=criterion.error, disp=False)), 0
    k = int(losses.argmin())
    return weight(minimize_scalar(loss, bounds=(k - 1, k + 1)).x), 0


def by_solving(
    solve: Callable[[float], tuple[float, float, bool] | None], criterion: Criterion, balance: Array
) -> Curve:
    """Go outwards by decades, until the best weight is within the range or the fit is level.

    ``solve`` returns the residual, its freedom and whether it had a factor, or None for no answer.
    At the weights ``balance``, the penalty equals the weakest, the usual and the strongest column.
    Raises `Interruption` where a solve that is needed has no answer.
    """
    (least, usual, most), fits = balance.tolist(), dict[float, tuple[float, float, bool]]()
    for direction, edge, reach in ((1, most, 1e20), (-1, least, 1e10)):
        weight, last = usual, math.nan
        while (weight / edge) ** direction <= reach and (fit := fits.get(weight) or solve(weight)):
            residual, freedom, has_factor = fits[weight] = fit
            losses = {each: float(criterion.loss(*fits[each][:2])) for each in fits}
            loss, best, beyond = losses[weight], min(losses.values()), (weight / edge) ** direction
            level = 10 * criterion.error * residual / freedom
            if criterion.noise:
                is_past = direction * (residual - criterion.noise) > 0
                level = level if direction > 0 else loss / 10  # the lower end is no success
            elif direction > 0:  # the residual can only rise, and its freedom only to m
                is_past = residual / criterion.measurements > best
            else:
                # Beyond a gap in the spectrum the score may fall again. That is worth a look if a
                # factor makes it cheap, or if no weight has yet predicted better than the largest.
                is_worth_it = has_factor or losses[max(losses)] < NO_BETTER * best
                may_fall = is_worth_it and criterion.leaves_directions(freedom)
                is_past = beyond > 1 and loss > max(NO_BETTER * best, last) and not may_fall
                is_past = is_past or freedom < 0.1  # b is fitted, and rounding would soon decide
            if is_past or (beyond > 1e3 and abs(loss - last) <= level):
                break
            weight, last = weight * 10.0**direction, loss
        else:
            if not fits or (direction > 0 and last == best):  # a larger weight may be better still
                raise Interruption

    def at(weights: Array) -> tuple[Array, Array]:
        for weight in weights.tolist():
            if not (fit := fits.get(weight) or solve(weight)):
                raise Interruption
            fits[weight] = fit
        return tuple(np.transpose([fits[each][:2] for each in weights]))

    return Curve(at, fits.keys(), is_model=False)
