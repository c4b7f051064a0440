"""Take the null space's part out of a vector, in the units that the user gave the unknowns.

Null vectors are found with unit columns. In the user's units, their rounding errors on a short
column can outweigh their true entries on long ones. So they are first brought to a sparse form, in
which such errors are zeros.
"""

from __future__ import annotations

import numpy as np

from dkz_mpi.network import orders
from dkz_mpi.network.route import Route
from dkz_mpi.network.space import Space
from dkz_mpi.solver.findings.scales import spread
from dkz_mpi.system import Array

_HARMLESS_SPREAD = 100
_NEGLIGIBLE = 1e-9  # a share in a null vector that leaves an unknown determined
_MOST_ELIMINATED = 2e9  # operations


class NullSpace:
    """``vectors`` are independent rows, for unit columns, with relative errors up to ``noise``.

    They are overwritten. ``scales`` has the inverse lengths of the columns. ``errors`` may have a
    closer bound for each entry. All is collective.
    """

    def __init__(
        self, vectors: Array, scales: Array, noise: float, space: Space, errors: Array | None = None
    ) -> None:
        self.size = len(vectors)
        if (
            spread(space, scales) > _HARMLESS_SPREAD
            and self.size**2 * space.unknowns <= _MOST_ELIMINATED
        ):
            if errors is None:
                errors = noise * _largest(space, vectors)[:, None]
            _eliminate(space, vectors, scales, errors)
        self.involved = np.any(
            np.abs(vectors) > max(noise, _NEGLIGIBLE) * _largest(space, vectors)[:, None], axis=0
        )
        """The unknowns that A does not determine."""
        vectors *= scales
        self._basis = vectors / _largest(space, vectors)[:, None]
        gram = space.total(self._basis.conj() @ self._basis.T)
        self._mixing = space.agreed(
            np.linalg.pinv(gram, hermitian=True) if space.is_coordinator else gram
        )

    def remove_from(self, space: Space, x: Array) -> Array:
        """The part of ``x``, or of each of its columns, that is orthogonal to the null space."""
        for _ in range(2):  # the second round takes out what rounding left of the first
            x = x - self._basis.T @ (self._mixing @ space.total(self._basis.conj() @ x))
        return x


def only_looks_null(route: Route, vector: Array, scales: Array, noise: float) -> bool:
    """For a ``vector`` of length 1 that A with unit columns takes to 0. Collective over the team.

    A heavy row makes the other entries in its columns tiny, however much they mean to their own
    rows. With length 1 in the user's units, those rows still see the vector.
    """
    kept = scales * (np.abs(vector) > noise)
    order = orders.image(0.0, orders.SCRATCH)._replace(rescaled=False)
    seen = route.ask(order, (vector * kept).astype(route.dtype)).unit_norm
    return bool(seen > noise**0.5 * route.space.largest(kept))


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
