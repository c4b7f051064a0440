"""The fit as a function of the damping, from solves at a few weights.

They go across the range at first, and then closer together near the least score.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dkz_mpi.parallel.space import Space
from dkz_mpi.regularise.search import NO_BETTER, BalancingWeights, Criterion, Curve, Fit, grid, kept
from dkz_mpi.system import Array


class Sample(NamedTuple):
    """The `Fit` that solves have found for one weight."""

    residual: float
    freedom: float
    has_factor: bool


def by_sampling(
    solve: Callable[[float, bool], Sample | None],
    space: Space,
    balance: BalancingWeights,
    criterion: Criterion,
) -> Curve | None:
    """``solve`` gets a weight, and whether to try a factor at once. It gives None for no answer."""
    samples: dict[float, Sample] = {}

    def sample(weight: float, has_factor: bool) -> bool:
        # Far below all columns, an iteration would end before it has met the weak directions.
        if found := solve(weight, has_factor or weight < 1e-4 * balance.least):
            samples[weight] = found
        return found is not None

    if not sample(balance.usual, False):
        return None
    for direction in (1, -1):
        weight = balance.usual
        while True:
            # A factor costs the same at any weight, but iterating the more the further out.
            before, has_factor = weight, samples[weight].has_factor
            weight *= (25 if has_factor else 5) ** direction
            if not sample(weight, has_factor) or _is_past(
                weight, before, samples, balance, criterion
            ):
                break
    while True:  # halve the gaps beside the best sample, down to a factor of 3
        curve, known = _through(samples), sorted(samples)
        weights = grid(curve.lowest, curve.highest, 16)
        best = weights[space.agreed(criterion.loss(curve.at(weights)).argmin())]
        if best in (weights[0], weights[-1]):
            return curve
        nearest = min(known, key=lambda weight: abs(math.log(weight / best)))
        beside = [pair for pair in pairwise(known) if nearest in pair]
        low, high = max(beside, key=lambda pair: pair[1] / pair[0])
        if high < 3 * low or not sample(low * math.sqrt(high / low), samples[nearest].has_factor):
            return curve


def _is_past(
    weight: float,
    before: float,
    samples: dict[float, Sample],
    balance: BalancingWeights,
    criterion: Criterion,
) -> bool:
    """Whether the weights beyond this one hold no lower score."""
    scores = {each: found.residual / found.freedom for each, found in samples.items()}
    best, score, found = min(scores.values()), scores[weight], samples[weight]
    if weight > before:  # the residual can only rise, and its freedom only to m
        is_level = found.freedom - samples[before].freedom < 0.01 and weight > balance.most
        return is_level or found.residual / criterion.measurements > best
    # Beyond a gap in the spectrum the score may fall again. That is worth a look if a factor
    # makes it cheap, or if no weight has yet predicted better than the largest.
    is_worth_it = found.has_factor or scores[max(scores)] < NO_BETTER * best
    may_fall = is_worth_it and criterion.leaves_directions(found.freedom)
    is_done = score > max(1.01 * best, scores[before]) or abs(score / scores[before] - 1) < 1e-7
    return weight < (balance.least if is_done and not may_fall else 1e-10 * balance.least)


def _through(samples: dict[float, Sample]) -> Curve:
    """With a non-negative fit to the samples in place of A's own spectrum."""
    from scipy.optimize import lsq_linear

    known = np.array(sorted(samples))
    gamma = np.append(0, grid(known[0] / 10, known[-1] * 10, 4))
    residuals, freedoms, _ = np.transpose([samples[weight] for weight in known])

    def shares(values: Array, power: int) -> Array:
        terms = kept(gamma, known) ** power / values[:, None]
        sizes = terms.max(axis=0)
        found = lsq_linear(terms / sizes, np.ones(len(known)), (0, np.inf), "bvls", 1e-14)
        return np.asarray(found.x / sizes)

    unit = residuals.max()
    of_residual, of_freedom = shares((residuals / unit) ** 2, 2), shares(freedoms, 1)

    def at(weights: Array) -> Fit:
        each = kept(gamma, weights)
        return Fit(unit * np.sqrt(each**2 @ of_residual), each @ of_freedom)

    return Curve(at, known[0], known[-1])
