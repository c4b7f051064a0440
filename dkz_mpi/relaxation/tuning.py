"""Leaf omegas that minimise the spectral radius on the row space, admissible or not."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from dkz_mpi.parallel.space import Space
from dkz_mpi.relaxation.arnoldi import spectral_radius
from dkz_mpi.relaxation.iteration import Iteration, OutOfTimeError
from dkz_mpi.system import Array
from dkz_mpi.tree.subnetworks import Subnetwork

_WHOLE = 64  # dimensions of the row space, up to which the model spans all of it
_STEPS = 40  # the model's dimensions otherwise
_FREE_FACTORS = 8  # with more subnetworks than this, they share one factor
_ROUNDS = 5
_GRID = np.log(2.0) * np.arange(-6, 11) / 2  # the logs of the first factors to try, 1/8 to 32
# The best leaf omegas often border on divergence, where a component that only changes sign dies as
# slowly as the slowest, and weighs far more in the residual.
_SAFETY_FACTOR = 0.99


def tune(iteration: Iteration, leaf_omega: Array, groups: Sequence[Subnetwork]) -> Array:
    """Improve on ``leaf_omega``, by a factor on each leaf subnetwork, or by one on all.

    Each round minimises the radius of a model, on the Krylov space at the last values tried. A
    model holds only nearby, so its minimiser counts as better once its own Krylov space agrees.
    """
    space, is_small = iteration.space, iteration.dimension <= _WHOLE
    masks = np.ones((1, len(leaf_omega)))
    if is_small and len(groups) <= _FREE_FACTORS:
        masks = np.array([np.isin(np.arange(len(leaf_omega)), group.leaves) for group in groups])
    best = trial = leaf_omega
    least = predicted = np.inf
    for _ in range(_ROUNDS):
        basis, whole = iteration.krylov(trial, _WHOLE if is_small else _STEPS)
        radius = space.decide(partial(spectral_radius, whole))
        if math.isclose(radius, predicted, rel_tol=1e-6):  # the model was exact
            return trial
        if radius < least:
            best, least, directions = trial, radius, masks * trial
            # P = base + sum(t * parts) at the leaf omegas t @ directions
            base = iteration.restricted(basis, np.zeros_like(trial))
            parts = [iteration.restricted(basis, direction) - base for direction in directions[1:]]
            parts.insert(0, whole - base - sum(parts))
            factors, predicted = _minimised(space, base, np.array(parts))
            trial = factors @ directions if is_small else _SAFETY_FACTOR * factors @ directions
        else:
            trial = np.sqrt(trial * best)
        if np.allclose(trial, best, rtol=2 * (1 - _SAFETY_FACTOR)):
            break
    return best


def _minimised(space: Space, base: Array, parts: Array) -> tuple[Array, float]:
    """Run `_minimise_radius` on the coordinator. Collective."""
    found = None
    with space.team.together(), suppress(OutOfTimeError):
        if space.is_coordinator:
            found = _minimise_radius(base, parts, space.must_stop)
    if (found := space.agreed(found)) is None:
        raise OutOfTimeError
    return found


def _minimise_radius(
    base: Array, parts: Array, must_stop: Callable[[], bool]
) -> tuple[Array, float]:
    """The positive t that minimises the spectral radius of ``base + sum(t * parts)``, and that."""
    from scipy.optimize import minimize

    count, flat = len(parts), parts.reshape(len(parts), -1)

    def radius(logs: Array) -> float:
        if must_stop():
            raise OutOfTimeError
        return spectral_radius(base + (np.exp(logs.clip(-7, 14)) @ flat).reshape(base.shape))

    # The radius is neither smooth nor convex: start from the best of many points, and restart.
    starts = [np.full(count, log) for log in _GRID]
    starts += list(np.random.default_rng(0).uniform(-1.5, 2, (40 * (count - 1), count)))
    found = []
    for best in sorted(starts, key=radius)[: 1 if count == 1 else 3]:
        for width in (0.3, 0.05):
            simplex = np.vstack([best, best + width * np.eye(count)])
            best = minimize(
                radius,
                best,
                method="Nelder-Mead",
                options={"initial_simplex": simplex, "xatol": 1e-3, "maxfev": 60 * count},
            ).x
        found.append(best)
    best = min(found, key=radius).clip(-7, 14)
    nearby = best + np.log(_SAFETY_FACTOR)
    if radius(best) > 0.95 and 1 - radius(nearby) > 0.97 * (1 - radius(best)):
        best = nearby
    # A subnetwork that the radius does not depend on would drift until it did.
    for position in range(count):
        kept = np.where(np.arange(count) == position, 0.0, best)
        if 1 - radius(kept) >= 0.999 * (1 - radius(best)):
            best = kept
    return np.exp(best), radius(best)
