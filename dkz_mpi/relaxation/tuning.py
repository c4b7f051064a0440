"""Leaf omegas that minimise the spectral radius on the row space, admissible or not."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from dkz_mpi.relaxation import arnoldi
from dkz_mpi.relaxation.iteration import Iteration, OutOfTimeError
from dkz_mpi.system import Array
from dkz_mpi.tree.subnetworks import Subnetwork

EXACT_DIMENSION = 64  # of the row space, up to which the iteration's matrix is formed
_EXACT_ENTRIES = 1 << 22  # of the basis of the row space
_FREE_FACTORS = 8  # with more subnetworks than this, they share one factor
_STEPS = 40  # of the Arnoldi process, for a larger row space
_GRID = np.log(2.0) * np.arange(-6, 11) / 2  # the logs of the first factors to try, 1/8 to 32
# The best leaf omegas often border on divergence, where a component that only changes sign dies as
# slowly as the slowest, and weighs far more in the residual.
_RETREAT = 0.99


def tune(iteration: Iteration, leaf_omega: Array, groups: Sequence[Subnetwork]) -> Array:
    """Improve on ``leaf_omega``, by a factor on each leaf subnetwork."""
    dimension = iteration.dimension
    if dimension > EXACT_DIMENSION or dimension * iteration.unknowns > _EXACT_ENTRIES:
        return _matrix_free(iteration, leaf_omega) * leaf_omega
    directions = leaf_omega[None]
    if len(groups) <= _FREE_FACTORS:
        nodes = np.arange(len(leaf_omega))
        directions = np.array([np.where(np.isin(nodes, g.leaves), leaf_omega, 0) for g in groups])
    basis = iteration.row_space(leaf_omega)
    if not len(basis):
        return leaf_omega
    base, parts = iteration.restrict(basis, directions)
    space, factors = iteration.space, None
    with space.team.together(), suppress(OutOfTimeError):
        if space.is_coordinator:
            factors = _minimise_radius(base, parts, space.must_stop)
    if (factors := space.agreed(factors)) is None:
        raise OutOfTimeError
    return np.asarray(factors @ directions)


def _minimise_radius(base: Array, parts: Array, must_stop: Callable[[], bool]) -> Array:
    """The positive factors t that minimise the spectral radius of ``base + sum(t * parts)``."""
    from scipy.optimize import minimize

    count, flat = len(parts), parts.reshape(len(parts), -1)

    def radius(logs: Array) -> float:
        if must_stop():
            raise OutOfTimeError
        matrix = base + (np.exp(logs.clip(-7, 14)) @ flat).reshape(base.shape)
        return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0))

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
    nearby = best + np.log(_RETREAT)
    if radius(best) > 0.95 and 1 - radius(nearby) > 0.97 * (1 - radius(best)):
        best = nearby
    # A subnetwork that the radius does not depend on would drift until it did.
    for position in range(count):
        kept = np.where(np.arange(count) == position, 0.0, best)
        if 1 - radius(kept) >= 0.999 * (1 - radius(best)):
            best = kept
    return np.asarray(np.exp(best) if radius(best) < radius(np.zeros(count)) else np.ones(count))


def _matrix_free(iteration: Iteration, leaf_omega: Array) -> float:
    """Search one common factor, with the radius estimated by the Arnoldi process."""
    from scipy.optimize import minimize_scalar

    def estimate(factor: float) -> float:
        hessenberg = iteration.of_all(factor * leaf_omega, _STEPS)
        if not np.isfinite(hessenberg).all():
            return np.inf
        return iteration.space.agreed(
            float(np.abs(1 - arnoldi.ritz_values(hessenberg)).max(initial=0))
        )

    factor = 1.0
    best = first = estimate(factor)
    while (further := estimate(2 * factor)) < best and factor < 1e6:
        factor, best = 2 * factor, further
    found = minimize_scalar(
        estimate, bounds=(factor / 2, 2 * factor), options={"xatol": 0.01 * factor}
    )
    factor = _RETREAT * (float(found.x) if found.fun < best else factor)
    return factor if estimate(factor) < first else 1.0
