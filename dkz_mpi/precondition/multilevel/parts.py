"""The connected components of a network, and its near-null vector. Everything is collective.

That *smooth vector* is constant in the user's units, but for its signs. For two sets of dummies it
is 1 on one set and -1 on the other. It is a null vector on each component that has no fixed node.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.inputs.matrices import csr
from dkz_mpi.parallel.directory import Directory
from dkz_mpi.precondition.multilevel.split_matrix import SplitMatrix, selected
from dkz_mpi.rows.select import combine, dot
from dkz_mpi.system import Array

_NULL_TOLERANCE = 1e-13  # what the Gram matrix may leave of an entry of a null vector
_COVARIATE = 4  # a column that shares rows with one in so many of the others may be no dummy


def _labels(world: World, links: Any, first: int, extended: Callable[[Array], Array]) -> Array:
    """Return, for each row, the least number in its connected component.

    This rank's rows count from ``first``. ``extended`` appends the ghosts' labels to its own.
    """
    from scipy.sparse.csgraph import connected_components

    size, width = links.shape
    starts = np.append(links.indptr, np.full(width - size, links.indptr[-1]))
    square = csr(links.data, links.indices, starts, width)
    count, parts = connected_components(square, connection="strong") if width else (0, starts[:0])
    parts, labels = parts[:size], np.zeros(count, np.int64)
    labels[parts[::-1]] = first + np.arange(size)[::-1]
    out = np.flatnonzero(links.indices >= size)
    inner, ghosts = parts[links.indptr.searchsorted(out, "right") - 1], links.indices[out]
    while True:
        neighbours = extended(labels[parts])[ghosts]
        if not world.any(bool((neighbours < labels[inner]).any())):
            return np.asarray(labels[parts])
        np.minimum.at(labels, inner, neighbours)


def _signs(matrix: SplitMatrix, links: Any) -> Array:
    """Return signs s with ``s_i a_ij s_j <= 0`` for all links, or 0 on a component with none."""
    from scipy.sparse import csr_array

    halo, links = matrix.halo, links.tocoo()
    size, flips = halo.ranges.size, (links.data > 0) & (links.row != links.col)
    # In the doubled graph, vertex 2 i stands for s_i = 1 and vertex 2 i + 1 for s_i = -1.
    where = [np.concatenate([2 * ends, 2 * ends + 1]) for ends in (links.row, links.col)]
    where[1] ^= np.tile(flips, 2)
    doubled = csr_array((np.ones(2 * len(flips)), (where[0], where[1])), (2 * size, 2 * halo.width))

    def extended(labels: Array) -> Array:
        return halo.extended(labels.reshape(size, 2)).ravel()

    labels = _labels(halo.ranges.world, doubled, 2 * halo.ranges.first, extended).reshape(size, 2)
    return np.asarray(np.sign(labels[:, 1] - labels[:, 0]))


def smooth_vector(matrix: SplitMatrix, lengths: Array) -> Array:
    """Return the near-null vector for unit columns, which had these ``lengths``."""
    gram, halo, world = matrix.rows, matrix.halo, matrix.halo.ranges.world
    balance = np.array([gram.data.sum() - gram.diagonal().sum()])
    world.reduce(balance)
    if balance[0] <= 0:
        return lengths
    signs = _signs(matrix, gram)
    if world.any(not signs.all()):
        is_dummy = halo.extended(_COVARIATE * np.diff(gram.indptr) < halo.ranges.total)
        kept = selected(gram, is_dummy[matrix.row_numbers()] & is_dummy[gram.indices])
        signs = _signs(matrix, kept)
        signs = np.where(is_dummy[: len(signs)], np.where(signs, signs, 1), 0)
    return np.asarray(signs * lengths)


class FloatingComponents:
    """The components on which the smooth vector is a null vector. ``count`` says how many.

    A component with a ``fixed`` unknown is not one of them.
    """

    def __init__(self, matrix: SplitMatrix, smooth: Array, scales: Array, fixed: Array) -> None:
        gram, halo, ranges = matrix.rows, matrix.halo, matrix.halo.ranges
        whole = halo.extended(smooth)
        image = gram @ whole
        sums = np.array([np.einsum("i,i", smooth, image), np.einsum("i,i", smooth, smooth)])
        ranges.world.reduce(sums)
        self.roughness = float(sums[0] / (sums[1] or 1))
        """The Rayleigh quotient of the smooth vector."""
        self.frustration = _frustration(matrix, whole)
        """The sum of the positive ``s_i a_ij s_j`` off the diagonal, over that of the negative."""
        if not whole.all():
            gram = selected(gram, (whole[matrix.row_numbers()] != 0) & (whole[gram.indices] != 0))
        names, self._parts = _numbered(_labels(ranges.world, gram, ranges.first, halo.extended))
        self._directory = Directory(ranges.world, ranges.total, names)
        self._vector = smooth * scales
        is_fixed = fixed | (
            np.abs(image) > _NULL_TOLERANCE * np.sqrt(np.diff(gram.indptr)) * np.abs(smooth)
        )
        squares, is_free = self._sums(self._vector**2), self._sums(is_fixed) == 0
        is_free &= squares > 0
        self._weights = np.divide(1, squares, out=np.zeros(len(names)), where=is_free)
        is_named_here = (names >= ranges.first) & (names < ranges.first + ranges.size)
        self.count = sum(ranges.world.allgather(int((is_free & is_named_here).sum())))

    def _sums(self, x: Array) -> Array:
        """Return the sum of x over each component."""
        return self._pooled(np.bincount(self._parts, x, len(self._directory.numbers)))

    def _pooled(self, mine: Array) -> Array:
        return self._directory.fetch(self._directory.pool(mine.astype(float), np.add))

    def remove_from(self, x: Array) -> Array:
        """``x -= v (v^T x) / (v^T v)`` for each null vector v, in place and in the user's units."""
        if self.count and len(self._weights) == 1:  # as in most networks
            total = self._pooled(np.array([dot(self._vector, x)]))
            combine(x, 1.0, x, -(total * self._weights).item(), self._vector)
        elif self.count:
            x -= self._vector * (self._sums(self._vector * x) * self._weights).take(self._parts)
        return x


def _frustration(matrix: SplitMatrix, whole: Array) -> float:
    """Estimate `FloatingComponents.frustration` from about 2000 rows on each rank."""
    step = 1 + matrix.rows.shape[0] // 2000
    sample = matrix.rows[::step].tocoo()
    rows = sample.row * step
    links = (sample.data * whole[rows] * whole[sample.col])[rows != sample.col]
    sums = step * np.array([links[links > 0].sum(), -links[links < 0].sum()])
    matrix.halo.ranges.world.reduce(sums)
    return float(sums[0] / (sums[1] or 1))


def _numbered(labels: Array) -> tuple[Array, Array]:
    """Return the distinct labels, and the index of each label among them."""
    if len(labels) and (labels == labels[0]).all():
        return labels[:1], np.zeros(len(labels), np.intp)
    names, parts = np.unique(labels, return_inverse=True)
    return names, parts
