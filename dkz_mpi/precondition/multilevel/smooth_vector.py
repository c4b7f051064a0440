"""The near-null vector of a network's ``A^H A``, its *smooth vector*. Everything is collective.

It is constant in the user's units, but for its signs. For two sets of dummies it is 1 on one set
and -1 on the other. It is a null vector on each connected component that has no fixed node.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from dkz_mpi.inputs.matrices import csr
from dkz_mpi.precondition.gram.components import labels_of
from dkz_mpi.precondition.gram.split_matrix import Halo, SplitMatrix, selected
from dkz_mpi.system import Array

_COVARIATE = 4  # a column that shares rows with one in so many of the others may be no dummy


def signs_and_labels(matrix: SplitMatrix) -> tuple[Array, Array]:
    """Return the signs, which are 0 on covariates, and the labels of the connected components."""
    (gram, halo), size, world = matrix, matrix.halo.ranges.size, matrix.halo.ranges.world
    world.reduce(balance := np.array([gram.data.sum() - gram.diagonal().sum()]))
    if balance[0] <= 0:
        links = csr(gram.data, gram.indices, _padded(gram), halo.width)
        labels = labels_of(world, links, halo.numbers, partial(halo.combined, merge=np.minimum))
        return np.ones(size), labels[:size]
    # Each link counts from one of its ends.
    own, numbers = matrix.row_numbers(), halo.numbers
    is_link = numbers[gram.indices] < numbers[own]
    signs, labels = _two_coloured(selected(gram, is_link), halo)
    if world.any(not signs.all()):
        is_dummy = halo.extended(_COVARIATE * np.diff(gram.indptr) < halo.ranges.total)
        is_link &= is_dummy[own] & is_dummy[gram.indices]
        signs, labels = _two_coloured(selected(gram, is_link), halo)
        signs = np.where(is_dummy[:size], np.where(signs, signs, 1), 0)
    return signs, labels


def _padded(rows: Any) -> Array:
    """The starts of these CSR ``rows``, and of empty ones that make the matrix square."""
    return np.pad(rows.indptr, (0, rows.shape[1] - rows.shape[0]), "edge")


def _two_coloured(links: Any, halo: Halo) -> tuple[Array, Array]:
    """Return signs s with ``s_i a_ij s_j <= 0``, or 0 on a component with none, and the labels."""
    # In the doubled graph, vertex i stands for s_i = 1, and vertex width + i for s_i = -1.
    width, starts, other = halo.width, _padded(links), links.indices
    ends = [np.where(flips, other + width, other) for flips in (links.data > 0, links.data <= 0)]
    starts = np.append(starts, links.nnz + starts[1:].astype(np.int64))
    doubled = csr(np.ones(2 * links.nnz), np.concatenate(ends), starts, 2 * width)

    def least(labels: Array) -> Array:
        return halo.combined(labels.reshape(2, width).T, np.minimum).T.ravel()

    numbers = np.append(2 * halo.numbers, 2 * halo.numbers + 1)
    labels = labels_of(halo.ranges.world, doubled, numbers, least)
    plus, minus = labels.reshape(2, width)[:, : halo.ranges.size]
    return np.sign(minus - plus), np.minimum(plus, minus) // 2


def roughness(matrix: SplitMatrix, smooth: Array) -> float:
    """How far the matrix is from a Laplacian, judged by about 2000 rows on each rank.

    That is the larger of the smooth vector's Rayleigh quotient, and the sum of the positive
    ``s_i a_ij s_j`` off the diagonal over that of the negative.
    """
    step, whole = 1 + len(smooth) // 2000, matrix.halo.extended(smooth)
    sample = matrix.rows[::step].tocoo()
    terms = sample.data * smooth[sample.row * step] * whole[sample.col]
    links, squares = terms[sample.row * step != sample.col], smooth[::step] ** 2
    parts = terms, squares, links[links > 0], -links[links < 0]
    matrix.halo.ranges.world.reduce(sums := step * np.array([part.sum() for part in parts]))
    return float(max(sums[0] / (sums[1] or 1), sums[2] / (sums[3] or 1)))
