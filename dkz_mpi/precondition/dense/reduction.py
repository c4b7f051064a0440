"""Reduce the rows of A, or of the penalty L, to a triangle with the same Gram matrix.

Unlike the roots of `pooling`, these keep A and L apart, and serve operators and wide systems too.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.norms import inverse
from dkz_mpi.parallel.requests import RowVector
from dkz_mpi.precondition.dense.pooling import pooled
from dkz_mpi.rows.block import Block
from dkz_mpi.rows.columns import positions
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.system import Array

AFFORDABLE_QR = 2e9
"""The product of the three sizes up to which QR takes about a fifth of a second."""


def triangle(cache: MatrixCache, of_penalty: bool) -> Array:
    """The R of ``[A, r]`` or of ``[L, r]``, for the kept r, on the coordinator. Collective."""
    ranks, (equations, n) = cache.ranks, cache.traits.shape
    height = n + 1 if cache.traits.has_penalty else min(equations, n + 1)
    ranks.cancellable.reserve(20 * ranks.route.dtype.itemsize * height * n)

    def merge(R: Array, rows: Array) -> Array:
        from scipy.linalg import qr

        stacked = np.vstack([R[R.any(axis=1)], rows[rows.any(axis=1)]])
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
