"""The null space of A, whatever has found it: a factor, a probe, or the parts of a network.

The shortest solution is orthogonal to it in the units that the user gave the unknowns. But null
vectors are found with unit columns. In the user's units, their rounding errors on a short column
can outweigh their true entries on long ones. So they are first brought to echelon form, in which
such errors are zeros.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.norms import spread
from dkz_mpi.parallel.generic import generic_vector
from dkz_mpi.parallel.route import Route
from dkz_mpi.parallel.space import Space
from dkz_mpi.system import Array

NULL = 1e-13
"""What A with unit columns may leave of a null vector of length 1."""
NOISE = 1e-12
"""In the entries of a null vector that has been refined."""
UNDETERMINED = 1e-9
"""The share in a null vector from which the data do not determine an unknown."""
_HARMLESS_SPREAD = 100  # of the columns, up to which the echelon form is not needed
_MOST_ELIMINATED = 2e9  # operations that it may take


class NullSpace(NamedTuple):
    """By default it is trivial. Columns of zeros do not count, since no step moves them."""

    dimension: int = 0
    project: Callable[[Array], Array] = lambda x: x
    """Gives the part of a vector, or of each column, that is orthogonal to it. Collective."""
    undetermined: Array | bool = False
    """Flags on this rank's unknowns that have a share in it, as far as that is known."""

    def joined(self, other: NullSpace) -> NullSpace:
        """The sum with another, which is orthogonal to it."""
        return NullSpace(
            self.dimension + other.dimension,
            lambda x: other.project(self.project(x)),
            self.undetermined | other.undetermined,
        )


def spanned_by(
    vectors: Array,
    scales: Array,
    noise: float,
    space: Space,
    errors: Array | None = None,
    beside: NullSpace = NullSpace(),  # noqa: B008
) -> NullSpace:
    """From independent null vectors of A with unit columns, as rows. Collective over the team.

    The ``vectors`` may be overwritten. Their relative errors are at most ``noise``, and ``errors``
    may have a closer bound for each entry. ``scales`` has the inverse norms of the columns.
    The result includes the space ``beside`` them.
    """
    space = Space(space.ownership, space.dtype, space.team)  # it outlives the present solve
    is_affordable = len(vectors) ** 2 * space.unknowns <= _MOST_ELIMINATED
    if spread(space, scales) > _HARMLESS_SPREAD and is_affordable:
        if errors is None:
            errors = noise * _largest(space, vectors)[:, None]
        _eliminate(space, vectors, scales, errors)
    least_share = max(noise, UNDETERMINED) * _largest(space, vectors)[:, None]
    undetermined = np.any(np.abs(vectors) > least_share, axis=0)
    vectors = beside.project((vectors * scales).T).T
    basis = vectors / _largest(space, vectors)[:, None]
    gram = space.total(basis.conj() @ basis.T)
    inverse_gram = space.decide(lambda: np.linalg.pinv(gram, hermitian=True))

    def project(x: Array) -> Array:
        # x - V (V^H V)^-1 V^H x. The second round takes out what rounding left of the first.
        for _ in range(2):
            x = x - basis.T @ (inverse_gram @ space.total(basis.conj() @ x))
        return x

    return beside.joined(NullSpace(len(basis), project, undetermined))


def is_null(cache: MatrixCache, x: Array, floor: float = 0.0) -> bool:
    """Whether the rows confirm that ``A x`` is only rounding, also when each has length 1.

    The Gram matrix cannot, since a light row is lost in it. Any damping is left out, and x counts
    as at least ``floor`` long with unit columns. Collective over the team.
    """
    route, (rows, columns) = cache.ranks.route, cache.traits.shape
    size = max(route.space.norm(x * cache.lengths), floor)
    is_graded = cache.norms.scaled_row_spread > 10
    reply = route.A.homogeneous_residual(x.astype(route.dtype))
    allowed = 10 * NULL * math.sqrt(max(rows / columns, 1)) * size
    if not (reply.norm <= NULL * size and (reply.unit_norm <= allowed or not is_graded)):
        return False
    return not cache.norms.has_heavy_rows or not is_seen_by_light_rows(
        route, x * cache.lengths / (floor or size or 1), cache.unit_scales, NOISE
    )


def is_seen_by_light_rows(route: Route, vector: Array, scales: Array, noise: float) -> bool:
    """Whether a unit ``vector`` only looks null with unit columns. Collective over the team.

    A heavy row makes the other entries in its columns tiny, however much they mean to their own
    rows. With length 1 in the user's units, those rows still see the vector.
    """
    kept = scales * (np.abs(vector) > noise)
    seen = route.A.norms((vector * kept).astype(route.dtype)).unit_norm
    return bool(seen > noise**0.5 * route.space.largest(kept))


def is_confirmed(null_space: NullSpace, cache: MatrixCache) -> bool:
    """Whether a random vector of it `is_null`. Collective over the team."""
    if not null_space.dimension:
        return True
    x = generic_vector(cache.ranks.space, 2) * cache.unit_scales
    for _ in range(2):  # the second round takes out what rounding left of the first
        x = x - null_space.project(x.copy())
    return is_null(cache, x)


def _largest(space: Space, vectors: Array) -> Array:
    return space.total(np.abs(vectors).max(axis=1, initial=0), "MAX")


def _eliminate(space: Space, vectors: Array, scales: Array, errors: Array) -> None:
    """Gauss-Jordan elimination, with the pivots that are largest in the user's units."""
    sizes, left = _largest(space, vectors), np.ones(len(vectors), bool)
    for _ in range(len(vectors)):
        vectors[np.abs(vectors) <= errors] = 0
        weights = np.abs(vectors) * scales * (left / sizes)[:, None]
        mine = float(weights.max(initial=-1))
        best = -space.least(-mine)
        found = np.zeros(len(vectors) + 1, vectors.dtype)
        if space.least(space.team.rank if mine == best else np.inf) == space.team.rank:
            row, column = np.unravel_index(weights.argmax(), weights.shape)
            found[:-1], found[-1] = vectors[:, column] / vectors[row, column], row
        found = space.total(found)
        multiples, pivot = found[:-1], int(found[-1].real)
        multiples[pivot], left[pivot] = 0, False
        touched = np.flatnonzero(multiples)
        vectors[touched] -= multiples[touched, None] * vectors[pivot]
        sizes = np.maximum(sizes, np.abs(multiples) * sizes[pivot])
        errors = np.maximum(errors, np.abs(multiples)[:, None] * errors[pivot])
    vectors[np.abs(vectors) <= errors] = 0
