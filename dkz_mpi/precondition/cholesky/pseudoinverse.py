"""From a Cholesky factor to the pseudoinverse of ``A^H A``, where columns may be dependent.

Each zero pivot stands for a null vector, and a few of those are simply computed. For many, a factor
of ``A^H A + delta^2`` serves, since ``delta^2`` times its inverse is nearly the projector on the
null space. Either way, the rows themselves must confirm that the vectors are null.

Vectors are in the user's units. All is collective over the team.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.norms import by_rows
from dkz_mpi.matrix.null_space import NOISE, UNDETERMINED, NullSpace, is_null, spanned_by
from dkz_mpi.parallel.generic import generic_vector
from dkz_mpi.precondition.cholesky.gram_inverse import GramInverse
from dkz_mpi.system import Array

_MOST_VECTORS = 32  # that are computed one by one
_MOST_POWERS = 6  # of the approximate projector


class Pseudoinverse(NamedTuple):
    """The operator ``(A^H A)^+``, with the null space of A."""

    apply: Callable[[Array], Array]
    null_space: NullSpace
    has_pivot_for_each: bool
    """Whether the unshifted factor has one zero pivot for each dimension of the null space."""


def _solve(cache: MatrixCache, inverse: GramInverse, descent: Array) -> Array:
    return by_rows(cache.unit_scales, inverse.solve(by_rows(cache.unit_scales, descent)))


def by_null_vectors(cache: MatrixCache, inverse: GramInverse) -> Pseudoinverse | None:
    """Return the pseudoinverse, with a null vector computed for each zero pivot.

    Returns None if those are too many, or are not null vectors of A.
    """
    counts = cache.ranks.space.team.allgather(int(inverse.zero_pivots.sum()))
    if sum(counts) > _MOST_VECTORS:
        return None
    null_space = _null_vectors(cache, inverse, counts) if sum(counts) else NullSpace()
    if null_space is None:
        return None
    project = null_space.project
    return Pseudoinverse(lambda g: project(_solve(cache, inverse, project(g))), null_space, True)


def _null_vectors(cache: MatrixCache, inverse: GramInverse, counts: list[int]) -> NullSpace | None:
    """Return the null space that the zero pivots give, or None. ``counts`` has each rank's."""
    space, scales, damp = cache.ranks.space, cache.unit_scales, cache.damp
    weights, first = np.zeros((space.length, sum(counts))), sum(counts[: space.team.rank])
    weights[np.flatnonzero(inverse.zero_pivots), first + np.arange(counts[space.team.rank])] = 1
    vectors = inverse.backward(weights)

    def gradient(v: Array) -> Array:
        x = np.ascontiguousarray(v * scales)
        return np.asarray((cache.normal_product(x)[0] - damp * (damp * x)) * scales)

    # Iterative refinement: v -= (A^H A)^-1 A^H A v, with the product taken from the rows.
    for _ in range(3):
        change = inverse.solve(np.stack([gradient(v) for v in vectors.T], 1))
        vectors = vectors - change
        vectors /= space.hypots(*np.linalg.norm(vectors, axis=0))
        if space.largest(change) <= 1e-8:
            break
    if not all(is_null(cache, v * scales) for v in vectors.T):
        return None
    return spanned_by(np.ascontiguousarray(vectors.T), scales, NOISE, space)


def shifted_solve(cache: MatrixCache, inverse: GramInverse, delta: float, descent: Array) -> Array:
    """Return ``(A^H A)^+ descent``, where ``inverse`` is that of ``A^H A + delta^2``."""
    null_part = partial(_null_part, inverse, delta * cache.unit_scales)
    step = _solve(cache, inverse, descent - null_part(descent))
    for _ in range(2):  # the solve magnifies what rounding has left in the null space
        step = step - null_part(step)
    return step


def _null_part(inverse: GramInverse, weights: Array, x: Array, power: int = 1) -> Array:
    """``(delta^2 (A^H A + delta^2)^-1)^power x``. ``weights`` are delta over the columns' norms."""
    for _ in range(power):
        x = by_rows(weights, inverse.solve(by_rows(weights, x)))
    return x


def by_shift(
    cache: MatrixCache, inverse: GramInverse, delta: float, zero_pivots: int
) -> Pseudoinverse | None:
    """Return the pseudoinverse, from the ``inverse`` of ``A^H A + delta^2``.

    ``zero_pivots`` are those of the unshifted factor. Returns None if a singular value is near
    delta, or if the rows see what it takes for a null vector.
    """
    space, weights = cache.ranks.space, delta * cache.unit_scales
    x = _null_part(inverse, weights, generic_vector(space, 2) * cache.unit_scales)
    power = 1
    while power == 1 or not is_null(cache, x, 1.0):
        if power == _MOST_POWERS:
            return None
        x, power = _null_part(inverse, weights, x), power + 1
    undetermined = np.abs(x * cache.lengths) > UNDETERMINED
    # The dimension is the trace of the projector. But rounding leaves each null vector's share in
    # that only five digits, so among very many the zero pivots are the better count.
    trace, of_long_rows = space.sums(*(float(weights**2 @ part) for part in inverse.diagonal()))
    if abs(trace - zero_pivots) < 1e-3 * trace:
        trace = zero_pivots
    dimension = round(trace + of_long_rows)
    return Pseudoinverse(
        partial(shifted_solve, cache, inverse, delta),
        NullSpace(dimension, lambda y: y - _null_part(inverse, weights, y, power), undetermined),
        dimension == zero_pivots,
    )
