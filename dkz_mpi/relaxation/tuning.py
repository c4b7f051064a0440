"""Leaf omegas that minimise the spectral radius on the row space, admissible or not."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from dkz_mpi.parallel.space import Space
from dkz_mpi.relaxation.arnoldi import spectral_radius
from dkz_mpi.relaxation.iteration import Iteration, OutOfTimeError
from dkz_mpi.system import Array
from dkz_mpi.tree.subnetworks import Subnetwork

EXACT_DIMENSION = 64  # of the row space, up to which the iteration's matrix is formed
_EXACT_ENTRIES = 1 << 22  # of the basis of the row space
_FREE_FACTORS = 8  # with more subnetworks than this, they share one factor
_STEPS, _ROUNDS = 40, 5  # for a larger row space: of the Arnoldi process, and of such processes
_GRID = np.log(2.0) * np.arange(-6, 11) / 2  # the logs of the first factors to try, 1/8 to 32
# The best leaf omegas often border on divergence, where a component that only changes sign dies as
# slowly as the slowest, and weighs far more in the residual.
_SAFETY_FACTOR = 0.99


def tune(iteration: Iteration, leaf_omega: Array, groups: Sequence[Subnetwork]) -> Array:
    """Improve on ``leaf_omega``, by a factor on each leaf subnetwork."""
    dimension = iteration.dimension
    if dimension > EXACT_DIMENSION or dimension * iteration.space.unknowns > _EXACT_ENTRIES:
        return _common_factor(iteration, leaf_omega) * leaf_omega
    directions = leaf_omega[None]
    if len(groups) <= _FREE_FACTORS:
        nodes = np.arange(len(leaf_omega))
        directions = np.array([np.where(np.isin(nodes, g.leaves), leaf_omega, 0) for g in groups])
    basis = iteration.row_space(leaf_omega)
    if not len(basis):
        return leaf_omega
    # P = base + sum(t * parts) at the leaf omegas t @ directions
    base = iteration.restricted(basis, np.zeros_like(leaf_omega))
    parts = np.array([iteration.restricted(basis, direction) - base for direction in directions])
    return np.asarray(_minimised(iteration.space, base, parts) @ directions)


def _minimised(space: Space, base: Array, parts: Array) -> Array:
    """Run `_minimise_radius` on the coordinator. Collective."""
    factors = None
    with space.team.together(), suppress(OutOfTimeError):
        if space.is_coordinator:
            factors = _minimise_radius(base, parts, space.must_stop)
    if (factors := space.agreed(factors)) is None:
        raise OutOfTimeError
    return factors


def _minimise_radius(base: Array, parts: Array, must_stop: Callable[[], bool]) -> Array:
    """The positive factors t that minimise the spectral radius of ``base + sum(t * parts)``."""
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
    return np.asarray(np.exp(best) if radius(best) < radius(np.zeros(count)) else np.ones(count))


def _common_factor(iteration: Iteration, leaf_omega: Array) -> float:
    """Search one factor for all leaves, on the Krylov space of the iteration at the last one tried.

    Such a model holds only nearby. So a factor counts as better once its own Krylov space agrees.
    """
    factor = best = 1.0
    least = np.inf
    for _ in range(_ROUNDS):
        basis, whole = iteration.krylov(factor * leaf_omega, _STEPS)
        radius = iteration.space.decide(partial(spectral_radius, whole))
        if radius < least:
            best, least = factor, radius
            base = iteration.restricted(basis, np.zeros_like(leaf_omega))
            (gain,) = _minimised(iteration.space, base, np.array([whole - base]))
            factor *= _SAFETY_FACTOR * gain
        else:
            factor = np.sqrt(factor * best)
        if abs(factor / best - 1) < 2 * (1 - _SAFETY_FACTOR):
            break
    return best
