"""Solving with one sparse factor L, corrected for the long rows that were kept out of it.

With those rows as the columns C, the matrix is ``L (I + W W^H) L^H`` for ``W = L^-1 C``. The middle
factor differs from the identity only on the span of W (Woodbury). A has unit columns here.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.norms import by_rows
from dkz_mpi.parallel.space import Space
from dkz_mpi.precondition.cholesky.normal_matrix import NormalMatrix
from dkz_mpi.precondition.dense.dependence import triangular_inverse
from dkz_mpi.precondition.dense.pooling import pivoted
from dkz_mpi.system import Array


class GramInverse:
    """The inverse of ``A^H A + diag(diagonal)``. Everything is collective over the team.

    ``long_rows`` has no columns if there are none. The unknowns of `zero_pivots` are held at 0.
    """

    def __init__(
        self,
        cache: MatrixCache,
        normal: NormalMatrix,
        name: str,
        terms: int,
        diagonal: Array,
        long_rows: Array,
    ) -> None:
        self._ranks, self._normal, self._name = cache.ranks, normal, name
        self._long_rows = long_rows
        self.zero_pivots = normal.factorise(name, terms, diagonal=diagonal)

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
    def _middle(self) -> tuple[Array, Array]:
        """Q from ``W = Q R``, and H with ``H H^H = (I + R R^H)^-1``."""
        columns = self._forward(self._long_rows)
        basis, triangle = _orthonormal(self._ranks.space, columns)

        def inverse_root() -> Array:
            upper, order = pivoted(np.vstack([triangle.conj().T, np.eye(len(triangle))]))
            return np.asarray(triangular_inverse(upper)[np.argsort(order)])

        basis[self.zero_pivots] = 0
        return basis, self._ranks.space.decide(inverse_root)

    def solve(self, y: Array) -> Array:
        """Apply the inverse to a vector, or to each column of a matrix."""
        if not self._long_rows.shape[1]:
            return self._solve(y, True, True)
        (basis, inverse_root), total = self._middle, self._ranks.space.total
        # x = L^-H ((I - Q Q^H) z + Q H H^H Q^H z), where z = L^-1 y
        z, parts = self._forward(y), np.zeros(())
        for _ in range(2):  # reorthogonalise, since a heavy row leaves less than the rounding
            found = total((z.T.conj() @ basis).T.conj())
            z, parts = z - basis @ found, parts + found
        return self._solve(
            z + basis @ (inverse_root @ (inverse_root.conj().T @ parts)), False, True
        )

    def null_vectors(self, weights: Array) -> Array:
        """Return ``L^-H weights``, a combination of the zero pivots' null vectors."""
        return self._solve(by_rows(self.zero_pivots, weights), False, True)

    def diagonal(self) -> tuple[Array, Array]:
        """Return the inverse's diagonal without the long rows, and what those add to it."""
        found = self._normal.inverse_diagonal(self._name)
        if not self._long_rows.shape[1]:
            return found, np.zeros(len(found))
        basis, inverse_root = self._middle
        columns = self._solve(basis, False, True)
        return found, (np.abs(columns @ inverse_root) ** 2 - np.abs(columns) ** 2).sum(axis=1)


def _qr(columns: Array) -> tuple[Array, Array]:
    """LAPACK's recursive QR, which is several times quicker on a tall matrix than NumPy's."""
    from scipy.linalg import lapack

    if not (size := min(columns.shape)):
        return columns[:, :0], columns[:0]
    letter = "z" if columns.dtype.kind == "c" else "d"
    factorise, multiply = (getattr(lapack, letter + name) for name in ("geqrt", "gemqrt"))
    packed, blocks, _ = factorise(size, columns)
    start = np.eye(len(columns), size, dtype=columns.dtype, order="F")
    return multiply(packed[:, :size], blocks, start, overwrite_c=True)[0], np.triu(packed[:size])


def _orthonormal(space: Space, columns: Array) -> tuple[Array, Array]:
    """Return Q and R of columns that are split over the team, by a QR of the ranks' R (TSQR)."""
    with space.team.together():
        own, triangle = _qr(columns)
    if space.team.size == 1:
        return own, triangle
    triangles = space.team.allgather(triangle)
    mixing, whole = space.decide(lambda: tuple(np.linalg.qr(np.vstack(triangles))))
    first = sum(map(len, triangles[: space.team.rank]))
    return own @ mixing[first : first + len(triangle)], whole
