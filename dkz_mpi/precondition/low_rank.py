"""The inverse of ``I + W W^H`` for a few columns W. Everything is collective over the team.

If some rows C^H have been kept out of ``L L^H``, the whole matrix is ``L (I + W W^H) L^H`` for
``W = L^-1 C``. The middle factor differs from the identity only on the span of W (Woodbury).
"""

from __future__ import annotations

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.parallel.space import Space
from dkz_mpi.precondition.dense.dependence import triangular_inverse
from dkz_mpi.precondition.dense.pooling import pivoted
from dkz_mpi.system import Array


class LowRankInverse:
    """Each rank passes some rows of W, and later the same rows of a vector.

    ``basis`` is Q from ``W = Q R``, and ``inverse_root`` is H with ``H H^H = (I + R R^H)^-1``.
    """

    def __init__(self, space: Space, columns: Array) -> None:
        self.basis, triangle = _orthonormal(space.team, columns)

        def inverse_root() -> Array:
            upper, order = pivoted(np.vstack([triangle.conj().T, np.eye(len(triangle))]))
            return np.asarray(triangular_inverse(upper)[np.argsort(order)])

        self.inverse_root = space.decide(inverse_root)

    def apply(self, space: Space, z: Array) -> Array:
        """Return ``(I - Q Q^H) z + Q H H^H Q^H z``, for a vector or each column of a matrix."""
        parts, root = np.zeros(()), self.inverse_root
        for _ in range(2):  # reorthogonalise, since a heavy row leaves less than the rounding
            found = space.total((z.T.conj() @ self.basis).T.conj())
            z, parts = z - self.basis @ found, parts + found
        return np.asarray(z + self.basis @ (root @ (root.conj().T @ parts)))


def _qr(columns: Array) -> tuple[Array, Array]:
    """Return Q and a square R, also of fewer rows than columns."""
    from scipy.linalg import qr

    height, width = columns.shape
    if height < width:
        columns = np.pad(columns, ((0, width - height), (0, 0)))
    basis, triangle = qr(columns, mode="economic", check_finite=False)
    return basis[:height], np.ascontiguousarray(triangle)


def _orthonormal(team: World, columns: Array) -> tuple[Array, Array]:
    """Return this rank's rows of Q, and on rank 0 R, by QR up a binomial tree (TSQR)."""
    with team.together():
        own, triangle = _qr(columns)
    if team.size == 1:
        return own, triangle
    merges, (children, parent) = [], team.binomial_tree()
    for child in children:
        team.receive(other := np.empty_like(triangle), child)
        basis, triangle = _qr(np.vstack([triangle, other]))
        merges.append((basis, child))
    # Down the tree, each rank gets the matrix that turns its own Q into its part of the whole.
    mixing = np.eye(len(triangle), dtype=triangle.dtype)
    if parent is not None:
        team.send(triangle, parent)
        team.receive(mixing, parent)
    for basis, child in reversed(merges):
        mixing, theirs = np.split(basis @ mixing, 2)
        team.send(np.ascontiguousarray(theirs), child)
    return own @ mixing, triangle
