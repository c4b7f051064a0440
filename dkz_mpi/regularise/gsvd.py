"""The generalised singular values of A and the penalty L, from their triangular factors.

In the basis X of Paige and Saunders (1981), ``A X = U diag(c)`` and ``L X = V diag(s)``. So each
direction is a problem of its own, whose generalised singular value is ``gamma = c / s``.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.norms import inverse
from dkz_mpi.parallel.cancellable import check_interrupt
from dkz_mpi.parallel.requests import RowVector
from dkz_mpi.precondition.dense.pooling import pooled
from dkz_mpi.regularise.search import MARGIN, Curve, Fit, kept
from dkz_mpi.rows.block import Block
from dkz_mpi.rows.columns import positions
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.system import Array

FEW_UNKNOWNS = 600
"""Up to which a decomposition takes about a fifth of a second."""
AFFORDABLE_QR = 2e9
"""The product of the three sizes up to which QR takes about a fifth of a second."""


class Decomposition(NamedTuple):
    gamma: Array
    """Those that are neither 0 nor infinite."""
    beta: Array
    """The residual that each leaves if the weight is infinite."""
    least_residual: float
    rank: int
    """Of A."""
    unpenalised_step: Array | None
    """The fit within the null space of L, if it is so long that its rounding blurs the rest."""


def decompose(data: Array, penalty: Array | None, zero: float) -> Decomposition:
    """Each is a factor with the residual as its last column. No ``penalty`` means the identity.

    ``zero`` is the relative size of the rounding errors in them.
    """
    from scipy.linalg import norm, qr, solve_triangular, svd

    A, r = data[:, :-1], data[:, -1]
    if penalty is None:
        # An ordinary SVD serves, unless its errors in the long columns would drown the short ones.
        sizes, is_wide = np.abs(A).max(axis=0), A.shape[1] > max(len(A), FEW_UNKNOWNS)
        if is_wide or sizes.max() <= 1e3 * sizes[sizes > 0].min(initial=np.inf):
            U, sigma, _ = svd(A, full_matrices=False)
            U, sigma = U[:, sigma > zero * sigma[0]], sigma[sigma > zero * sigma[0]]
            beta = U.conj().T @ r
            return Decomposition(sigma, np.abs(beta), norm(r - U @ beta), len(sigma), None)
        penalty = np.eye(A.shape[1], A.shape[1] + 1)
    stacked = np.vstack([A, penalty[:, :-1]])
    scales = inverse(np.abs(stacked).max(axis=0))

    # [A; L] = Q R, without the directions that neither sees.
    Q, R, order = qr(stacked * scales, mode="economic", pivoting=True)
    zero *= abs(R[0, 0])
    rank = np.count_nonzero(np.abs(R.diagonal()) > zero)
    Q_A, Q_L = Q[: len(A), :rank], Q[len(A) :, :rank]

    # Q_A W = U diag(c). Cosines near 1 do not tell their directions apart, but their sines do.
    U, c, W = svd(Q_A, full_matrices=False)
    W, near = W.conj().T, c > 0.99
    W[:, near] = W[:, near] @ np.linalg.svd(Q_L @ W[:, near], full_matrices=False)[2].conj().T
    U[:, near] = Q_A @ W[:, near]
    c[near] = np.linalg.norm(U[:, near], axis=0)
    U[:, near] /= c[near]
    LX, X = Q_L @ W, solve_triangular(R[:rank, :rank], W)
    s, rounding = np.linalg.norm(LX, axis=0), zero * np.linalg.norm(X, axis=0)

    is_fitted, is_penalised = c > rounding, s > rounding
    beta = np.where(is_fitted, U.conj().T @ r, 0)
    free, both = is_fitted & ~is_penalised, is_fitted & is_penalised
    least_residual, step = norm(r - U @ beta), None
    if norm(beta[free]) > 1e4 * norm(np.append(beta[both], least_residual)):
        step = np.zeros(len(scales), r.dtype)
        step[order[:rank]] = X[:, free] @ (beta[free] / c[free]) * scales[order[:rank]]
    # An infinite weight takes the step that cancels the penalty's own residual.
    beta = beta[both] - (c / s**2 * (LX.conj().T @ penalty[:, -1]))[both]
    return Decomposition(c[both] / s[both], np.abs(beta), least_residual, is_fitted.sum(), step)


class Decomposer:
    """Every rank makes one, for a cache with no damping. `run` is collective over the team."""

    def __init__(self, cache: MatrixCache) -> None:
        self._traits, self._ranks = cache.traits, cache.ranks
        self._factor = cache.ranks.shared(self._factor_everywhere)

    def run(self, x0: Array, unit: float, measurements: int) -> Curve:
        """From the decomposition of ``A / unit`` and L."""
        found = self._at(x0, unit)
        if found.unpenalised_step is not None:
            # Rounded to 40 bits (Veltkamp), an x has exact differences.
            x = x0 + self._ranks.space.ownership.part_of(found.unpenalised_step)
            split = (2**13 + 1) * x
            found = self._at(split - (split - x), unit)
        gamma, spare = unit * found.gamma, max(measurements - found.rank, 0)

        def at(weights: Array) -> Fit:
            each = kept(gamma, weights)
            least = found.least_residual if spare else 0.0
            residual = np.hypot.reduce(each * found.beta, axis=1, initial=least)
            return Fit(unit * residual, spare + each.sum(axis=1))

        return Curve(at, min(gamma, default=unit) / MARGIN, max(gamma, default=unit) * MARGIN**1.5)

    def _at(self, x: Array, unit: float) -> Decomposition:
        check_interrupt(self._ranks.space)
        self._ranks.route.A.residual(x)
        data = self._factor(False)
        penalty = self._factor(True) if self._traits.has_penalty else None
        zero = 4 * self._traits.precision * math.sqrt(max(self._traits.shape))
        return self._ranks.space.decide(lambda: decompose(data / unit, penalty, zero))

    def _factor_everywhere(self, of_penalty: bool) -> Array:
        """The R of ``[A, r]`` or of ``[L, r]``, with the kept residual, on the coordinator."""
        ranks, (equations, n) = self._ranks, self._traits.shape
        height = n + 1 if self._traits.has_penalty else min(equations, n + 1)
        ranks.cancellable.reserve(20 * ranks.route.dtype.itemsize * height * n)

        def merge(R: Array, rows: Array) -> Array:
            from scipy.linalg import qr

            stacked = np.vstack(
                [R[R.any(axis=1)], rows[rows.any(axis=1)]]
            )  # zeros only fill shapes
            found = qr(stacked, mode="raw", check_finite=False)[1] if len(stacked) else stacked
            return np.ascontiguousarray(np.pad(found, ((0, height - len(found)), (0, 0))))

        with ranks.cancellable.working() as pause:
            R = np.zeros((height, n + 1), ranks.route.dtype)
            for block in ranks.network.forest.blocks.values():
                if block.is_penalty != of_penalty:
                    continue
                residual = ranks.route.row_vector(block, RowVector.RESIDUAL, 0)
                places = np.append(np.arange(n)[positions(block.numbers, range(n))], n)
                with block.unweighted(of_penalty):
                    for some in _dense_rows(block, residual):
                        rows = np.zeros((len(some), n + 1), R.dtype)
                        rows[:, places] = some
                        R = merge(R, rows)
                        pause()
        return pooled(ranks, R, np.empty_like(R), merge)


def _dense_rows(block: Block, residual: Array) -> Iterator[Array]:
    """Rows that have the Gram matrix of a block's weighted ``[A, residual]``."""
    from scipy import sparse

    width, roots = len(block.numbers), np.ones(block.rows) if block.scales is None else block.scales
    if not isinstance(block, StoredBlock):
        columns = np.empty((width, block.rows), residual.dtype)
        for j, column in enumerate(columns):
            block.multiply(column, 1.0, np.eye(1, width, j, column.dtype)[0], 0, column, 0, None)
        yield np.column_stack([columns.T, residual]) * roots[:, None]
    elif block.starts is None or block.rows * width * min(block.rows, width) <= AFFORDABLE_QR:
        for part, rows in block.chunks(max(8 * width, 4096)):
            dense = rows if isinstance(rows, np.ndarray) else rows.toarray()
            yield np.column_stack([dense, residual[part]]) * roots[part, None]
    else:  # of many sparse rows, the Gram matrix costs far less than QR does
        ((_, A),) = block.chunks(block.rows)
        parts: Any = [A, sparse.csr_array(residual[:, None])]
        both: Any = sparse.diags_array(roots) @ sparse.hstack(parts, "csr")
        sizes = abs(both).max(axis=0).toarray().ravel()
        both.data *= inverse(sizes)[both.indices]
        gram = (both.conj().T @ both).toarray()
        lengths = np.sqrt(gram.diagonal().real)
        squares, vectors = np.linalg.eigh(gram * np.outer(inverse(lengths), inverse(lengths)))
        squares[squares < 1e-14 * squares[-1]] = 0
        yield (vectors * np.sqrt(squares)).conj().T * (lengths * sizes)
