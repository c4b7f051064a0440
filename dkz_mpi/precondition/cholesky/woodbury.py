"""Solving with one sparse factor L, corrected for the long rows that were kept out of it."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.norms import by_rows
from dkz_mpi.precondition.cholesky.normal_matrix import NormalMatrix
from dkz_mpi.precondition.low_rank import LowRankInverse
from dkz_mpi.system import Array


class GramInverse:
    """The inverse of ``A^H A + diag(diagonal)`` for unit columns. All is collective over the team.

    ``long_rows`` has no columns if there are none. The unknowns of `zero_pivots` are held at 0.
    """

    def __init__(
        self, cache: MatrixCache, name: str, terms: int, diagonal: Array, long_rows: Array
    ) -> None:
        self._ranks, self._normal, self._name = cache.ranks, cache.kept(NormalMatrix), name
        self._long_rows = long_rows
        self.zero_pivots = self._normal.factorise(name, terms, diagonal=diagonal)

    def _solve(self, y: Array, forward: bool, backward: bool) -> Array:
        x = y[:, None] if y.ndim == 1 else y
        found = self._normal.solve(self._name, x[:0], forward, backward, x=x)
        return found.reshape(y.shape)

    def _forward(self, y: Array) -> Array:
        """Return ``L^-1 y``."""
        z = self._solve(y, True, False)
        z[self.zero_pivots] = 0
        return z

    @cached_property
    def _middle(self) -> LowRankInverse:
        middle = LowRankInverse(self._ranks.space, self._forward(self._long_rows))
        middle.basis[self.zero_pivots] = 0
        return middle

    def solve(self, y: Array) -> Array:
        """Apply the inverse to a vector, or to each column of a matrix."""
        if not self._long_rows.shape[1]:
            return self._solve(y, True, True)
        return self._solve(self._middle.apply(self._ranks.space, self._forward(y)), False, True)

    def null_vectors(self, weights: Array) -> Array:
        """Return ``L^-H weights``, a combination of the zero pivots' null vectors."""
        return self._solve(by_rows(self.zero_pivots, weights), False, True)

    def diagonal(self) -> tuple[Array, Array]:
        """Return the inverse's diagonal without the long rows, and what those add to it."""
        found = self._normal.inverse_diagonal(self._name)
        if not self._long_rows.shape[1]:
            return found, np.zeros(len(found))
        columns = self._solve(self._middle.basis, False, True)
        corrected = columns @ self._middle.inverse_root
        return found, (np.abs(corrected) ** 2 - np.abs(columns) ** 2).sum(axis=1)
