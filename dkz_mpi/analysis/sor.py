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

from dkz_mpi.relaxation.arnoldi import spectral_radius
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

    def __init__(self, rows: Array, before: Array, omega: Array, weights: Array) -> None:
        U, s, Vh = np.linalg.svd(rows, full_matrices=False)
        self.rank = rank = int((s > max(rows.shape) * EPSILON * s.max(initial=0)).sum())
        self._U, self._s, self._V = U[:, :rank], s[:rank], Vh[:rank].conj().T
        self._weights = weights * omega
        with np.errstate(all="ignore"):  # far beyond admissible parameters, M overflows
            # M^H U = Omega (I + Omega L)^-H W U
            lower = omega[:, None] * np.where(before, rows @ rows.conj().T, 0)
            solved = solve_triangular(
                lower,
                weights[:, None] * self._U,
                "C",
                lower=True,
                unit_diagonal=True,
                check_finite=False,
            )
            self._UM = (omega[:, None] * solved).conj().T
            self._N = self._UM @ self._U
            self._P = np.eye(rank) - self._s[:, None] * self._N * self._s

    def radius(self) -> float:
        """The spectral radius of the linear part P, on the span of the rows."""
        return spectral_radius(self._P)

    def norm(self) -> float:
        """The norm of P on the span of the rows."""
        if not np.isfinite(self._P).all():
            return np.inf
        return float(np.linalg.svd(self._P, compute_uv=False).max(initial=0))

    def contracts(self) -> bool:
        """Whether `norm` is below 1, even where nearly parallel rows make it round to 1."""
        # I - P^H P = S (N + N^H - N^H S^2 N) S, and the outer factors change no sign.
        with np.errstate(all="ignore"):
            N, SN = self._N, self._s[:, None] * self._N
            form = N + N.conj().T - SN.conj().T @ SN
        rounding = 32 * EPSILON * np.abs(N).sum(axis=0).max(initial=0)
        return bool(np.isfinite(form).all() and (np.linalg.eigvalsh(form) > rounding).all())

    def fixed_point(self, b: Array) -> Array:
        """The x in the span of the rows that an iteration leaves unchanged."""
        # x = V S^-1 N^-1 U^H M b
        return np.asarray(self._V @ (np.linalg.solve(self._N, self._UM @ b) / self._s))

    def least_squares(self, b: Array) -> Array:
        """The shortest x that minimises ``sum(weights * omega * |b - A x|^2)``."""
        roots = np.sqrt(self._weights)
        q, r = np.linalg.qr(roots[:, None] * self._U)
        return np.asarray(self._V @ (np.linalg.solve(r, q.conj().T @ (roots * b)) / self._s))
