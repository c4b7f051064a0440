"""The paper's SOR form of an iteration, for a whole tree or for one subnetwork.

The paper stacks one triangular system for each leaf. A row's coefficient is the same on every
path through it, so here each row appears once: with unit rows,

    x -> x + A^H M (b - A x),    M = W (I + Omega L)^-1 Omega,

where ``L[i, j]`` is the inner product of row i with a row j that comes before it on its path, and
W holds the weight with which each row's update reaches the top.

With ``A = U S V^H``, the linear part is ``I - S N S`` on the row space, for ``N = U^H M U``. N is
as well conditioned as the parameters are, whatever A is, so questions are put to N where possible.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from dkz_mpi.rows.select import EPSILON
from dkz_mpi.system import Array
from dkz_mpi.tree.layout import Layout


def paths(layout: Layout) -> tuple[Array, Array]:
    """Return the rows, parents' first, and ``before[i, j]``: whether the j-th is above the i-th."""
    order: list[int] = []
    before = np.zeros((sum(layout.counts),) * 2, bool)
    last = {-1: -1}  # the place of the latest row on the path to each node
    for node in layout.tree.preorder:
        previous = last[layout.tree.parents[node]]
        for place, row in enumerate(layout.rows[node], len(order)):
            if previous >= 0:
                before[place] = before[previous]
                before[place, previous] = True
            order.append(row)
            previous = place
        last[node] = previous
    return np.array(order), before


def unit_rows(A: Array) -> tuple[Array, Array]:
    """The rows of A at length 1, and their lengths. A zero row stays so."""
    peaks = np.abs(A).max(axis=1, keepdims=True)
    scaled = A / np.where(peaks > 0, peaks, 1)  # so that no square leaves the range
    lengths = np.linalg.norm(scaled, axis=1, keepdims=True)
    return scaled / np.where(lengths > 0, lengths, 1), (peaks * lengths).ravel()


class SorForm:
    """The SOR form of unit rows as `paths` orders them. ``omega`` and ``weights`` are by row."""

    def __init__(self, rows: Array, before: Array) -> None:
        left, values, right = np.linalg.svd(rows, full_matrices=False)
        self.rank = int((values > max(rows.shape) * EPSILON * values.max(initial=0)).sum())
        self._left, self._values = left[:, : self.rank], values[: self.rank]
        self._right = right[: self.rank].conj().T
        self._lower = np.where(before, rows @ rows.conj().T, 0)

    def _reduced(self, omega: Array, weights: Array, columns: Array) -> Array:
        """``U^H M columns``. Far beyond admissible parameters it may overflow."""
        with np.errstate(all="ignore"):
            system, rhs = omega[:, None] * self._lower, omega[:, None] * columns
            coefficients = solve_triangular(
                system, rhs, lower=True, unit_diagonal=True, check_finite=False
            )
            return np.asarray((self._left.conj().T * weights) @ coefficients)

    def reduced_matrix(self, omega: Array, weights: Array) -> Array:
        """Return ``N = U^H M U``, which the other methods take."""
        return self._reduced(omega, weights, self._left)

    def _operator(self, N: Array) -> Array:
        """Return ``I - S N S``, the iteration's linear part on the span of the rows."""
        return np.asarray(np.eye(self.rank) - self._values[:, None] * N * self._values)

    def radius(self, N: Array) -> float:
        """The spectral radius on the span of the rows."""
        if not np.isfinite(N).all():
            return np.inf
        return float(np.abs(np.linalg.eigvals(self._operator(N))).max(initial=0))

    def norm(self, N: Array) -> float:
        """The norm on the span of the rows."""
        if not np.isfinite(N).all():
            return np.inf
        return float(np.linalg.svd(self._operator(N), compute_uv=False).max(initial=0))

    def contracts(self, N: Array) -> bool:
        """Whether `norm` is below 1, even where nearly parallel rows make it round to 1.

        ``I - P^H P`` is ``S (N + N^H - N^H S^2 N) S``, and the outer factors change no sign.
        """
        with np.errstate(all="ignore"):
            scaled = self._values[:, None] * N
            form = N + N.conj().T - scaled.conj().T @ scaled
        if not np.isfinite(form).all():
            return False
        rounding = 32 * EPSILON * np.abs(N).sum(axis=0).max(initial=0)
        return bool((np.linalg.eigvalsh(form) > rounding).all())

    def fixed_point(self, N: Array, omega: Array, weights: Array, b: Array) -> Array:
        """The x in the span of the rows that an iteration leaves unchanged."""
        # x = V S^-1 N^-1 U^H M b
        reduced = self._reduced(omega, weights, b[:, None])[:, 0]
        return np.asarray(self._right @ (np.linalg.solve(N, reduced) / self._values))

    def least_squares(self, weights: Array, b: Array) -> Array:
        """The shortest x that minimises ``sum(weights * |b - A x|^2)``, for positive weights."""
        roots = np.sqrt(weights)
        q, r = np.linalg.qr(roots[:, None] * self._left)
        reduced = np.linalg.solve(r, q.conj().T @ (roots * b))
        return np.asarray(self._right @ (reduced / self._values))
