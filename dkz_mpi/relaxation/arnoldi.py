"""What a few products show of ``K = I - P``, for a sweep P: the Arnoldi process."""

from __future__ import annotations

import numpy as np

from dkz_mpi.parallel.generic import orthogonalise
from dkz_mpi.parallel.space import Space
from dkz_mpi.system import Array

# Rounding puts a trace of the null space into each vector, and the process magnifies it. Past
# this factor a false eigenvalue 0 would appear, and by then the true ones have been found.
_MAGNIFICATION = 1e8


class Arnoldi:
    """Builds ``K V_k = V_(k+1) H`` for an orthonormal V. Collective over the space's team.

    ``start`` is in the range of K, and is overwritten. Feed it ``K @ vector`` until it is ``done``.
    """

    def __init__(self, space: Space, start: Array, steps: int) -> None:
        self._space, self._steps, self.vector = space, steps, start
        self._V = np.empty((steps, len(start)), space.dtype)
        self._H = np.zeros((steps + 1, steps), space.dtype)
        self._at_zero = [1.0 + 0j]
        """``p_j(0)`` for the polynomials with ``v_j = p_j(K) v_0``: the gain on a null vector."""
        self._size, length = 0, space.norm(start)
        self.done = length == 0
        if not self.done:
            self.vector = np.divide(start, length, out=self._V[0])

    def feed(self, product: Array) -> None:
        """Take the next product, which is overwritten."""
        if self.done:
            return
        k = self._size = self._size + 1
        # h_(k,k-1) v_k = K v_(k-1) - sum over j < k of h_(j,k-1) v_j
        self._H[:k, k - 1] = parts = orthogonalise(self._space, self._V[:k], product)
        self._H[k, k - 1] = length = self._space.norm(product)
        at_zero = -np.dot(parts, self._at_zero)
        self.done = k == self._steps or not abs(at_zero) < _MAGNIFICATION * length < np.inf
        if not self.done:
            self.vector = np.divide(product, length, out=self._V[k])
            self._at_zero.append(at_zero / length)

    @property
    def basis(self) -> Array:
        """The columns of V whose products are known, as rows."""
        return self._V[: self._size]

    @property
    def hessenberg(self) -> Array:
        """H, which has one more row than `basis`."""
        return self._H[: self._size + 1, : self._size]


def spectral_radius(matrix: Array) -> float:
    """The largest size of an eigenvalue. It is infinite if the matrix has overflowed."""
    is_finite = np.isfinite(matrix).all()
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0)) if is_finite else np.inf


def contraction(hessenberg: Array, t: float) -> float:
    """A lower bound on the norm of ``I - t K`` on the range of K."""
    if hessenberg.size == 0:
        return 0.0
    if not np.isfinite(hessenberg).all():
        return np.inf
    return float(np.linalg.norm(np.eye(*hessenberg.shape) - t * hessenberg, 2))


def admissible_limit(hessenberg: Array) -> float:
    """The largest t for which ``I - t K`` is seen to contract. The true limit may be lower."""
    low, high = 0.0, 2 / float(np.linalg.norm(hessenberg, 2))
    for _ in range(20):
        middle = (low + high) / 2
        if contraction(hessenberg, middle) < 1 + 1e-9:
            low = middle
        else:
            high = middle
    return low
