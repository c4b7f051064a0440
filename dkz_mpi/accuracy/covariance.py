"""Some entries of the inverse of ``A^H W A``, by a solve for each of their columns.

Where A does not determine x, it is the pseudoinverse. Its entries then still give the error of any
combination that A does determine, such as a difference in a free network.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from dkz_mpi.comm import alerts
from dkz_mpi.krylov.cg import ConjugateGradients
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.null_space import NULL, NullSpace
from dkz_mpi.parallel.cancellable import Interruption
from dkz_mpi.rows.columns import as_array
from dkz_mpi.system import Array

_SMALL_RESIDUAL = 1e-9


def inverse_among(
    cache: MatrixCache, M: Callable[[Array], Array], null_space: NullSpace, unknowns: Sequence[int]
) -> Array:
    """With the preconditioner M, and all of the ``null_space``. Collective over the team."""
    space = cache.ranks.space
    numbers = as_array(space.ownership.owned)
    places, is_mine = numbers.searchsorted(unknowns), np.isin(unknowns, numbers)
    inverse = np.zeros((len(unknowns),) * 2, space.dtype)
    free = np.zeros_like(inverse)
    for k, unknown in enumerate(unknowns):
        unit = ((numbers == unknown) & (cache.lengths > 0)).astype(space.dtype)
        inverse[is_mine, k] = _solve(cache, M, null_space, unit)[places[is_mine]]
        free[is_mine, k] = (unit - null_space.project(unit))[places[is_mine]]
    if cache.damp and null_space.dimension:
        # Only the damping holds the null space of A, so its projector over damp^2 is to be added.
        free = space.total(free)
        is_free = free.diagonal().real > NULL
        return _hermitian(space.total(inverse) + free * np.outer(is_free, is_free) / cache.damp**2)
    return _hermitian(space.total(inverse))


def _hermitian(inverse: Array) -> Array:
    return np.asarray((inverse + inverse.conj().T) / 2)


def _solve(
    cache: MatrixCache, M: Callable[[Array], Array], null_space: NullSpace, unit: Array
) -> Array:
    """Conjugate gradients on ``A^H A y = unit``, clear of the null space. NaN if they fail."""
    space, project = cache.ranks.space, null_space.project
    y = space.zeros()
    if not space.norm(unit):  # of an unknown that no row touches
        return y + np.nan

    def multiply(p: Array) -> tuple[Array, float]:
        image, length = cache.normal_product(p)
        return image, length * length

    cg = ConjugateGradients(space, multiply, project(unit), lambda r: project(M(project(r))))
    first = cg.rz
    for _ in range(20 * space.unknowns + 1000):
        if cg.rz <= _SMALL_RESIDUAL**2 * first:
            return y
        alpha = cg.step_length()
        if space.alerts(alerts.ENDING):
            raise Interruption
        if not 0 < alpha < math.inf:
            break
        cg.advance(y)
    return y + np.nan
