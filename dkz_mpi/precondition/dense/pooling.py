"""Reduce all ranks' rows to one dense n by n matrix on the coordinator: a Gram matrix, or R.

Functions that take ``ranks`` are collective. ``scales`` is the whole vector of factors on the
columns. What leaves a rank has n^2 numbers.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.parallel.ranks import Ranks
from dkz_mpi.parallel.requests import RowVector
from dkz_mpi.precondition.gram.rows import scaled_rows
from dkz_mpi.rows.columns import as_array
from dkz_mpi.rows.select import EPSILON
from dkz_mpi.system import Array

_CHUNK, _IN_CACHE = 1 << 17, 1 << 15  # entries
LAST = 2.0**-500
"""A factor that makes a column of length 1 the last pivot."""


def pooled(ranks: Ranks, mine: Array, merge: Callable[[Array, Array], Array]) -> Array:
    """Merge all ranks' arrays up a binomial tree. The coordinator's result is the whole."""
    world, error = ranks.world, None
    children, parent = world.binomial_tree(ranks.network.coordinator)
    for child in children:
        world.receive(theirs := np.empty_like(mine), child)
        try:
            mine = np.ascontiguousarray(merge(mine, theirs))
        except MemoryError as caught:  # the ranks above still wait for this one
            error = caught
    world.swap_counted({} if parent is None else {parent: mine}, {})
    world.agree(error)
    return mine


def gram(ranks: Ranks, scales: Array, dtype: np.dtype[Any]) -> Array:
    """``A^H A``, for the scaled columns."""
    with ranks.cancellable.working() as pause:
        total = np.zeros((len(scales),) * 2, dtype)
        for block in ranks.blocks:
            height = max(_IN_CACHE * block.rows // max(block.entries, 1), len(scales))
            for _, rows in scaled_rows(block, np.arange(len(scales)), scales, height):
                if not isinstance(rows, np.ndarray) and 12 * rows.nnz > np.prod(rows.shape):
                    rows = rows.toarray()
                square = (rows.conj() if dtype.kind == "c" else rows).T @ rows
                total += square if isinstance(square, np.ndarray) else square.toarray()
                pause()
    return pooled(ranks, total, np.add)


class QrInput(NamedTuple):
    """What `square_root` factors in place of A, and how."""

    graded: bool = False
    """Whether the rows differ so much in length that QR must be `pivoted`."""
    unit_rows: bool = False
    rhs: float = 0.0
    """If not 0, this multiple of the kept residual, times `LAST`, is one more column."""
    candidates: tuple[Array, Array] | None = None
    """Some columns, and the vectors whose `null_residuals` take their place."""


def square_root(ranks: Ranks, scales: Array, dtype: np.dtype[Any], form: QrInput) -> Array:
    """A square matrix R with ``R^H R = A^H A``, by QR of ever fewer rows (TSQR)."""
    graded, unit_rows, rhs, candidates = form
    n = len(scales)
    width = n + 1 if rhs else n
    height = max(n, 4 * min(n, 256), _CHUNK // n)
    with ranks.cancellable.working() as pause:
        root = np.zeros((width, width), dtype)
        for block in ranks.blocks:
            for part, rows in scaled_rows(block, np.arange(n), scales, height):
                dense = np.zeros((rows.shape[0], width), dtype)
                dense[:, :n] = rows if isinstance(rows, np.ndarray) else rows.toarray()
                if rhs:
                    residual = ranks.route.row_vector(block, RowVector.RESIDUAL)[part]
                    roots = 1 if block.scales is None else block.scales[part]
                    dense[:, n] = residual * roots * rhs * LAST
                if unit_rows:
                    dense /= np.maximum(np.abs(dense).max(axis=1, keepdims=True), 1e-300)
                if candidates:
                    dense[:, candidates[0]] = null_residuals(dense, candidates[1])
                root = reduced(root, dense, graded)
                pause()
    return pooled(ranks, root, lambda a, b: reduced(a, b, graded))


def triangle(cache: MatrixCache, of_penalty: bool) -> Array:
    """The R of ``[A, r]`` or of the penalty's ``[L, r]``, for the kept residual r.

    Unlike `square_root` it keeps A and L apart, and serves operators and wide systems too.
    """
    ranks, (equations, n) = cache.ranks, cache.traits.shape
    shape = n + 1 if cache.traits.has_penalty else min(equations, n + 1), n + 1
    ranks.cancellable.reserve(20 * ranks.route.dtype.itemsize * math.prod(shape))
    with ranks.cancellable.working() as pause:
        R = np.zeros(shape, ranks.route.dtype)
        for block in ranks.network.forest.blocks.values():
            if block.is_penalty == of_penalty:
                r = ranks.route.row_vector(block, RowVector.RESIDUAL)
                with block.unweighted(of_penalty):
                    for some in block.dense_rows(r):
                        rows = np.zeros((len(some), n + 1), R.dtype)
                        rows[:, np.append(as_array(block.numbers), n)] = some
                        R = reduced(R, rows)
                        pause()
    return pooled(ranks, R, reduced)


def null_residuals(rows: Array, vectors: Array) -> Array:
    """Return ``rows @ vectors^T``, with 0 where a product is within its own rounding error.

    So a row whose terms are all tiny still counts, however large those of other rows are.
    """
    products = rows @ vectors.T
    products[np.abs(products) <= 4 * EPSILON * (np.abs(rows) @ np.abs(vectors.T))] = 0
    return np.asarray(products)


def reduced(root: Array, rows: Array, graded: bool = False) -> Array:
    """Return an R of the shape of ``root``, with ``R^H R = root^H root + rows^H rows``.

    Rows that are ``graded`` in length are `pivoted`, and R is then a triangle with its columns
    permuted.
    """
    stacked = np.vstack([root, rows])
    if not graded:
        found = np.asarray(np.linalg.qr(stacked[stacked.any(axis=1)], "r"))
        return np.pad(found, ((0, len(root) - len(found)), (0, 0)))
    triangle, order = pivoted(stacked)
    return np.ascontiguousarray(triangle[:, np.argsort(order)])


def pivoted(rows: Array) -> tuple[Array, Array]:
    """R and the order of the columns, from QR with pivots among both columns and rows.

    With the longest rows first, each suffers errors in proportion to its own length only (Cox and
    Higham, 1998). But a heavy row with zeros makes rows look as long as itself that are tiny in its
    columns, and a reflection in another column would wipe those entries out. So each column's
    pivot is its largest entry (Powell and Reid, 1969), which LAPACK finds only in LU.
    """
    from scipy.linalg import lu, qr

    rows = rows[np.argsort(-np.abs(rows).max(axis=1, initial=0), kind="stable")]
    order = qr(rows, mode="r", pivoting=True, check_finite=False)[1]
    rows = rows[:, order]
    places = lu(rows, p_indices=True, check_finite=False)[0]
    return np.asarray(np.linalg.qr(rows[np.argsort(places)], "r")), order
