"""The residual and its degrees of freedom as functions of the damping, in three ways.

The first is exact. The others estimate ``trace(I - H)`` as the mean of ``z^H (I - H) z`` over
seeded random signs z (Girard, 1989), which is the least objective for the right-hand side z. These
*probes* are in the lanes from 1 on. All is collective over the team.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dkz_mpi.krylov.golub_kahan import GolubKahan
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.parallel.cancellable import check_interrupt
from dkz_mpi.precondition.diagonal import unscaled
from dkz_mpi.regularise.gsvd import Decomposition
from dkz_mpi.regularise.search import BalancingWeights, Fit, grid
from dkz_mpi.system import Array

_MARGIN = 1e4  # beyond the singular values, from where a weight changes x by 1e-8 at most
_NO_BETTER = 1.001  # the ratio within which two weights predict alike


class TooSlow(Exception):
    """Another way will come to the weight with less work."""


class FitCurve(ABC):
    """A model of the fit for weights from ``lowest`` to ``highest``."""

    lowest: float
    highest: float

    @abstractmethod
    def at(self, weights: Array) -> Fit:
        """It costs no pass over A."""

    def improve(self, best: float) -> bool:
        """Work on the model, unless it can be trusted that its ``best`` weight is the best."""
        return False

    def shown(self) -> Array:
        """The weights for the result's trials."""
        return grid(self.lowest, self.highest, 4)


def _kept(gamma: Array, weights: Array) -> Array:
    """The eigenvalues ``damp^2 / (gamma^2 + damp^2)`` of ``I - H``, in a row for each weight."""
    return np.asarray(1 / (1 + (gamma / weights[:, None]) ** 2))


def _leaves_directions(freedom: float, measurements: int, unknowns: int) -> bool:
    """Whether a fit with this freedom leaves out a tenth of the directions that A may have."""
    return measurements - freedom < 0.9 * min(measurements, unknowns)


class SvdCurve(FitCurve):
    """From the generalised singular values of ``A / unit``."""

    def __init__(self, found: Decomposition, unit: float, measurements: int) -> None:
        self._found, self._unit, self._spare = found, unit, max(measurements - found.rank, 0)
        self._gamma = unit * found.gamma
        self.lowest = min(self._gamma, default=unit) / _MARGIN
        self.highest = max(self._gamma, default=unit) * _MARGIN

    def at(self, weights: Array) -> Fit:
        kept = _kept(self._gamma, weights)
        least = self._found.least_residual if self._spare else 0.0
        residual = np.hypot.reduce(kept * self._found.beta, axis=1, initial=least)
        return Fit(self._unit * residual, self._spare + kept.sum(axis=1))


class _Bidiagonal:
    """Golub and Kahan's process for one lane's b, of which it keeps only the bidiagonal B."""

    def __init__(self, cache: MatrixCache, lane: int, x0: Array) -> None:
        self._route, self._lane, M = cache.ranks.route, lane, unscaled(cache)
        self._route.lane, self.scale = lane, float(M.scales)
        A, space = self._route.A, self._route.space
        is_zero = not space.norm(x0)
        self.norm = A.residual(x0, is_zero=is_zero).norm
        factor = 1 / (self.norm or 1)
        descent = A.residual(x0, factor, is_zero=is_zero).vector
        self.run = GolubKahan(
            A, space, M, descent=descent, residual=self.norm, factor=factor, grams=cache.grams
        )
        self._entries, self._x = [self.run.alpha], space.zeros()
        self._route.lane = 0

    def extend(self, steps: int) -> None:
        self._route.lane = self._lane
        while self.run.steps < steps and not self.run.is_spent:
            self.run.step(self._x)
            self._entries += self.run.beta, self.run.alpha
        self._route.lane = 0

    def at(self, weights: Array) -> tuple[Array, Array, Array]:
        """The squared residual, the objective, and a bound on its error, all for ``|b| = 1``."""
        from scipy.linalg import solve_banded

        # damp s + B y = e_1 and B^T s - damp y = 0, where damp s is the residual. With s and y
        # interleaved this is tridiagonal, and so is the system of all weights together.
        damps = weights * self.scale
        bands, side = np.zeros((3, len(damps), len(self._entries))), np.zeros(len(self._entries))
        bands[0, :, 1:] = bands[2, :, :-1] = self._entries[:-1]
        bands[1, :, ::2], bands[1, :, 1::2], side[0] = damps[:, None], -damps[:, None], 1
        found = solve_banded(
            (1, 1), bands.reshape(3, -1), np.tile(side, len(damps)), check_finite=False
        )
        found = found.reshape(len(damps), -1) * damps[:, None]
        square, gradient = (found[:, ::2] ** 2).sum(axis=1), self._entries[-1] * found[:, -1]
        return square, (found**2).sum(axis=1), (gradient / damps) ** 2


class KrylovCurve(FitCurve):
    """For plain damping, where one run of LSQR's recurrences serves all weights.

    ``is_slow`` gets the weight that is sought, and the steps so far.
    """

    def __init__(
        self,
        cache: MatrixCache,
        x0: Array,
        probes: int,
        measurements: int,
        is_slow: Callable[[float, int], bool],
    ) -> None:
        self._cache, self._measurements, self._is_slow = cache, measurements, is_slow
        cache.grams.make(cache.lengths)
        self._b = _Bidiagonal(cache, 0, x0)
        self._probes = [_Bidiagonal(cache, 1 + k, 0 * x0) for k in range(probes)]
        self.lowest, self.highest = math.inf, (cache.norms.frobenius or 1) * _MARGIN
        self._steps, self._horizon = (20, 24) if probes else (8, 0)
        """Those so far, and the fewest that it must take."""
        self._extend()

    def _extend(self) -> None:
        for lane in (self._b, *self._probes):
            lane.extend(self._steps)
        sigma_min = min(lane.run.sigma_min for lane in (self._b, *self._probes))
        before, self.lowest = self.lowest, min(sigma_min or 1, 1) / self._b.scale / _MARGIN
        # If the least Ritz value stays put, there is a gap in the spectrum. The score may fall
        # again beyond it.
        if self._probes and self.lowest > 0.95 * before and self._leaves_directions():
            self._horizon = 2 * self._steps

    def _leaves_directions(self) -> bool:
        freedom = self._cache.ranks.space.agreed(self.at(np.array([self.lowest])).freedom[0])
        return _leaves_directions(freedom, self._measurements, self._cache.traits.shape[1])

    def at(self, weights: Array) -> Fit:
        # A probe is 0 in the rows that A leaves out, each of which is a degree of freedom.
        each = [
            self._measurements - round(z.norm**2) + z.norm**2 * z.at(weights)[1]
            for z in self._probes
        ]
        freedom = np.mean(each, axis=0) if each else weights * np.nan
        return Fit(self._b.norm * np.sqrt(self._b.at(weights)[0]), freedom)

    def improve(self, best: float) -> bool:
        space, lanes = self._cache.ranks.space, (self._b, *self._probes)
        weight = best / 3 if self._probes else best  # a minimum shows by the rise beyond it
        is_settled = space.agreed(all(self._is_settled(lane, weight) for lane in lanes))
        scores = np.divide(*self.at(np.array([best, self.highest])))
        if self._probes and space.agreed(scores[1] < _NO_BETTER * scores[0]):
            self._horizon = max(self._horizon, 200)  # any dip there is must lie further down
        is_spent = all(lane.run.is_spent for lane in lanes)
        is_far_enough = is_spent or self._steps >= self._horizon
        if is_settled and is_far_enough and not (self._probes and self._overlooks_columns(weight)):
            return False
        check_interrupt(space)
        if is_spent or self._is_slow(weight, self._steps):
            raise TooSlow
        self._steps += max(4, self._steps // 6)
        self._extend()
        return True

    def _is_settled(self, lane: _Bidiagonal, weight: float) -> bool:
        square, objective, error = lane.at(np.array([weight]))
        is_exact = lane.run.is_spent and not lane.run.is_on_grams
        return is_exact or bool(error <= 1e-3 * min(square, 1 - objective))

    def _overlooks_columns(self, weight: float) -> bool:
        """Whether columns too short for this weight would fit far more than noise would let them.

        With noise, each squared cosine between a column and the residual is about 1 / m.
        """
        run, cache = self._b.run, self._cache
        cosines = (run.cosine * run.direction * cache.unit_scales)[cache.lengths < weight]
        count, squares = cache.ranks.space.sums(len(cosines), float(np.vdot(cosines, cosines).real))
        return squares * self._measurements > 1.5 * count + 10


class Sample(NamedTuple):
    """The `Fit` that solves have found for one weight."""

    residual: float
    freedom: float
    has_factor: bool = False


class SampledCurve(FitCurve):
    """A fit to solves: across the range at first, and then closer together near its minimum.

    ``solve`` gets a weight, and whether to try a factor at once. It gives None for no answer.
    """

    def __init__(
        self,
        solve: Callable[[float, bool], Sample | None],
        balance: BalancingWeights,
        shape: tuple[int, int],
    ) -> None:
        self._solve, self._balance = solve, balance
        self._measurements, self._unknowns = shape
        self.lowest = self.highest = balance.usual
        self._samples: dict[float, Sample] = {}
        if not self._sample(balance.usual):  # no weight is then better than another
            self._samples[balance.usual] = Sample(math.nan, math.nan)
            return
        for direction in (1, -1):
            before = balance.usual
            while True:
                # A factor costs the same at any weight, but iterating the more the further out.
                weight = before * (25 if self._samples[before].has_factor else 5) ** direction
                if not self._sample(weight) or self._is_past(weight, before):
                    break
                before = weight

    def _sample(self, weight: float) -> bool:
        nearest = min(self._samples, key=lambda each: abs(math.log(each / weight)), default=None)
        has_paid = nearest is not None and self._samples[nearest].has_factor
        # Far below all columns, an iteration would end before it has met the weak directions.
        found = self._solve(weight, has_paid or weight < 1e-4 * self._balance.least)
        if not (found and found.residual > 0 and found.freedom > 0):
            return False
        self._samples[weight] = found
        self.lowest, self.highest = min(self._samples), max(self._samples)
        return True

    def _is_past(self, weight: float, before: float) -> bool:
        """Whether the weights beyond this one hold no lower score."""
        scores = {each: found.residual / found.freedom for each, found in self._samples.items()}
        best, score, (least, _, most) = min(scores.values()), scores[weight], self._balance
        found = self._samples[weight]
        if weight > before:  # the residual can only rise, and its freedom only to m
            is_level = found.freedom - self._samples[before].freedom < 0.01
            return found.residual / self._measurements > best or (is_level and weight > most)
        # Beyond a gap in the spectrum the score may fall again. That is worth a look if a factor
        # makes it cheap, or if no weight has yet predicted better than the largest.
        is_worth_it = found.has_factor or scores[self.highest] < _NO_BETTER * best
        if is_worth_it and _leaves_directions(found.freedom, self._measurements, self._unknowns):
            return weight < 1e-10 * least
        is_level = abs(score - scores[before]) < 1e-7 * score
        is_rising = score > max(1.01 * best, scores[before])
        return weight < least and (is_level or is_rising or weight < 1e-10 * least)

    def shown(self) -> Array:
        return np.array(sorted(self._samples))

    def at(self, weights: Array) -> Fit:
        """As in `SvdCurve`, with a non-negative fit of the samples in place of A's own spectrum."""
        from scipy.optimize import lsq_linear

        known = self.shown()
        gamma = np.append(0, grid(self.lowest / 10, self.highest * 10, 4))
        residuals, freedoms, _ = np.transpose([self._samples[weight] for weight in known])
        if np.isnan(residuals).any():
            return Fit(weights * np.nan, weights * np.nan)

        def through(values: Array, power: int) -> Array:
            terms = _kept(gamma, known) ** power / values[:, None]
            sizes = terms.max(axis=0)
            shares = lsq_linear(terms / sizes, np.ones(len(known)), (0, np.inf), "bvls", 1e-14).x
            return np.asarray(_kept(gamma, weights) ** power @ (shares / sizes))

        unit = residuals.max()
        return Fit(unit * np.sqrt(through((residuals / unit) ** 2, 2)), through(freedoms, 1))

    def improve(self, best: float) -> bool:
        """Halve the gaps beside the best sample, down to a factor of 3."""
        known = self.shown()
        nearest = known[np.abs(np.log(known / best)).argmin()]
        if best in (self.lowest, self.highest):
            return False
        beside = [pair for pair in pairwise(known) if nearest in pair]
        low, high = max(beside, key=lambda pair: pair[1] / pair[0])
        return high > 3 * low and self._sample(low * math.sqrt(high / low))
