"""What a few products show of ``K = I - P``, for a sweep P: the Arnoldi process."""

from __future__ import annotations

import math

import numpy as np

from dkz_mpi.parallel.generic import orthogonalise
from dkz_mpi.parallel.space import Space
from dkz_mpi.system import Array

# Rounding puts a trace of the null space into each vector, and the process magnifies it. Past
# this factor a false eigenvalue 0 would appear, and by then the true ones have been found.
_MAGNIFICATION = 1e8


class Arnoldi:
    """Builds ``K V_k = V_(k+1) H`` for an orthonormal V. Collective over the space's team.

    Feed it ``K @ vector`` until it is ``done``. The first product only takes ``start``, a `generic`
    vector, into the range of K.
    """

    def __init__(self, space: Space, start: Array, steps: int) -> None:
        self.vector, self._space = start.astype(space.dtype), space
        self.done = False
        self._steps = steps
        self._basis = np.empty((steps, len(start)), space.dtype)
        self._h = np.zeros((steps + 1, steps), space.dtype)
        self._at_zero = [1.0 + 0j]
        """``p_j(0)`` for the polynomials with ``v_j = p_j(K) v_0``: the gain on a null vector."""
        self._size = self._known = 0

    def feed(self, product: Array) -> None:
        """Take the next product, which is overwritten."""
        if self.done:
            return
        k = self._size = self._known
        column = self._h[: k + 1, k - 1] if k else np.zeros(1, product.dtype)
        # h_(k,k-1) v_k = K v_(k-1) - sum over j < k of h_(j,k-1) v_j
        column[:k] = orthogonalise(self._space, self._basis[:k], product)
        column[k] = length = self._space.norm(product)
        if not k and not length < np.inf:  # the very first product overflowed
            self._size, self._h[0, 0] = 1, np.inf
        at_zero = -sum(h * z for h, z in zip(column[:k].tolist(), self._at_zero, strict=False))
        self.done = (
            k == self._steps
            or not math.hypot(at_zero.real, at_zero.imag) < _MAGNIFICATION * length < np.inf
        )
        if not self.done:
            self.vector = np.divide(product, length, out=self._basis[k])
            self._known += 1
            if k:
                self._at_zero.append(at_zero / length)

    @property
    def basis(self) -> Array:
        """The columns of V whose products are known, as rows."""
        return self._basis[: min(self._size, self._known)]

    @property
    def hessenberg(self) -> Array:
        """H with ``K V[:, :-1] = V H``, for an orthonormal V."""
        return self._h[: self._size + 1, : self._size]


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
