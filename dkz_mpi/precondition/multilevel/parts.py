"""The connected parts of a network, and the vector that its rows hardly see. All is collective.

That *smooth vector* is constant in the user's units, but for its signs. For two sets of dummies it
is 1 on one set and -1 on the other. It is a null vector on each part that has no fixed node.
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

_FREE = 1e-13  # what the Gram matrix may leave of an entry of a null vector
_SAMPLE = 2000
_COVARIATE = 4  # a column that meets one in so many of all others may be no dummy


def _labels(world: World, links: Any, first: int, extended: Callable[[Array], Array]) -> Array:
    """For each row: the least number in its part. This rank's count from ``first``."""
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
        met = extended(labels[parts])[ghosts]
        if not world.any(bool((met < labels[inner]).any())):
            return np.asarray(labels[parts])
        np.minimum.at(labels, inner, met)


def _signs(matrix: SplitMatrix, links: Any) -> Array:
    """So that each link joins equal signs if it is negative, else opposite ones. 0 if none do."""
    from scipy.sparse import csr_array

    halo, links = matrix.halo, links.tocoo()
    size, flips = halo.runs.size, (links.data > 0) & (links.row != links.col)
    where = [np.concatenate([2 * ends, 2 * ends + 1]) for ends in (links.row, links.col)]
    where[1] ^= np.tile(flips, 2)
    doubled = csr_array((np.ones(2 * len(flips)), (where[0], where[1])), (2 * size, 2 * halo.width))

    def extended(labels: Array) -> Array:
        return halo.extended(labels.reshape(size, 2)).ravel()

    labels = _labels(halo.runs.world, doubled, 2 * halo.runs.first, extended).reshape(size, 2)
    return np.asarray(np.sign(labels[:, 1] - labels[:, 0]))


def smooth_vector(matrix: SplitMatrix, lengths: Array) -> Array:
    """For unit columns, which had these ``lengths``."""
    gram, halo, world = matrix.rows, matrix.halo, matrix.halo.runs.world
    balance = np.array([gram.data.sum() - gram.diagonal().sum()])
    world.reduce(balance)
    if balance[0] <= 0:
        return lengths
    signs = _signs(matrix, gram)
    if world.any(not signs.all()):
        is_dummy = halo.extended(_COVARIATE * np.diff(gram.indptr) < halo.runs.total)
        kept = selected(gram, is_dummy[matrix.row_numbers()] & is_dummy[gram.indices])
        signs = _signs(matrix, kept)
        signs = np.where(signs, signs, 1) * is_dummy[: len(signs)]
    return np.asarray(signs * lengths)


class FreeParts:
    """The null vectors that the smooth one gives. No part with a ``held`` unknown has one."""

    def __init__(self, matrix: SplitMatrix, smooth: Array, scales: Array, held: Array) -> None:
        gram, halo, runs = matrix.rows, matrix.halo, matrix.halo.runs
        whole = halo.extended(smooth)
        image = gram @ whole
        sums = np.array([np.einsum("i,i", smooth, image), np.einsum("i,i", smooth, smooth)])
        runs.world.reduce(sums)
        self.roughness = float(sums[0] / (sums[1] or 1))
        """The Rayleigh quotient of the smooth vector."""
        self.disorder = _disorder(matrix, whole)
        """The links that push the smooth vector's entries apart, as a share of the others."""
        if not whole.all():
            gram = selected(gram, (whole[matrix.row_numbers()] != 0) & (whole[gram.indices] != 0))
        names, self._parts = _numbered(_labels(runs.world, gram, runs.first, halo.extended))
        self._directory = Directory(runs.world, runs.total, names)
        self._vector = smooth * scales
        is_held = held | (np.abs(image) > _FREE * np.sqrt(np.diff(gram.indptr)) * np.abs(smooth))
        squares, is_free = self._sums(self._vector**2), self._sums(is_held) == 0
        is_free &= squares > 0
        self._weights = np.divide(1, squares, out=np.zeros(len(names)), where=is_free)
        is_named_here = (names >= runs.first) & (names < runs.first + runs.size)
        self.count = sum(runs.world.allgather(int((is_free & is_named_here).sum())))

    def _sums(self, x: Array) -> Array:
        """Over each part."""
        return self._pooled(np.bincount(self._parts, x, len(self._directory.numbers)))

    def _pooled(self, mine: Array) -> Array:
        return self._directory.fetch(self._directory.pool(mine.astype(float), np.add))

    def remove_from(self, x: Array) -> Array:
        """In the user's units, and in place."""
        if self.count and len(self._weights) == 1:  # as in most networks
            total = self._pooled(np.array([dot(self._vector, x)]))
            combine(x, 1.0, x, -(total * self._weights).item(), self._vector)
        elif self.count:
            x -= self._vector * (self._sums(self._vector * x) * self._weights).take(self._parts)
        return x


def _disorder(matrix: SplitMatrix, whole: Array) -> float:
    """From a sample of the rows."""
    step = 1 + matrix.rows.shape[0] // _SAMPLE
    sample = matrix.rows[::step].tocoo()
    links = (
        sample.data
        * whole[sample.row * step]
        * whole[sample.col]
        * (sample.row * step != sample.col)
    )
    sums = step * np.array([links[links > 0].sum(), -links[links < 0].sum()])
    matrix.halo.runs.world.reduce(sums)
    return float(sums[0] / (sums[1] or 1))


def _numbered(labels: Array) -> tuple[Array, Array]:
    if len(labels) and (labels == labels[0]).all():
        return labels[:1], np.zeros(len(labels), np.intp)
    names, parts = np.unique(labels, return_inverse=True)
    return names, parts
