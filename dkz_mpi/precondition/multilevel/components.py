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
from dkz_mpi.precondition.gram.split_matrix import Halo, SplitMatrix, selected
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
    largest = np.argsort(np.bincount(parts))[-2:]  # two, for both signs of a doubled graph
    while True:
        before = labels.copy()
        np.minimum.at(labels, inner, extended(labels[parts])[ghosts])
        changes = np.stack([before[largest], labels[largest]], 1).tolist()
        news = world.allgather((bool((labels < before).any()), changes))
        if not any(has_changed for has_changed, _ in news):
            return np.asarray(labels[parts])
        # Follow the changes of all ranks' largest parts, so a label crosses many ranks at once.
        lowest: dict[int, int] = {}
        for old, new in sorted(pair for _, pairs in news for pair in pairs):
            lowest.setdefault(old, lowest.get(new, new))
        labels[largest] = [lowest.get(label, label) for label in labels[largest].tolist()]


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
    world.reduce(balance := np.array([gram.data.sum() - gram.diagonal().sum()]))
    if balance[0] <= 0:
        return lengths
    signs = _signs(matrix, gram)
    if world.any(not signs.all()):
        is_dummy = halo.extended(_COVARIATE * np.diff(gram.indptr) < halo.ranges.total)
        kept = selected(gram, is_dummy[matrix.row_numbers()] & is_dummy[gram.indices])
        signs = _signs(matrix, kept)
        signs = np.where(is_dummy[: len(signs)], np.where(signs, signs, 1), 0)
    return np.asarray(signs * lengths)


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


class FloatingComponents:
    """The components on which the smooth vector is a null vector. ``count`` says how many.

    A component with a ``fixed`` unknown is not one of them.
    """

    def __init__(self, matrix: SplitMatrix, smooth: Array, scales: Array, fixed: Array) -> None:
        gram, halo, ranges = matrix.rows, matrix.halo, matrix.halo.ranges
        whole, world = halo.extended(smooth), ranges.world
        image = gram @ whole
        if not whole.all():
            gram = selected(gram, (whole[matrix.row_numbers()] != 0) & (whole[gram.indices] != 0))
        labels = _labels(world, gram, ranges.first, halo.extended)
        # A component that is the largest on some rank may span them all, and is summed by a
        # reduction. Any other is summed by the rank that has its first unknown.
        names, parts, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        largest = world.allgather(names[np.argsort(sizes)[-1:]].tolist())
        self._wide = np.unique(np.array([name for some in largest for name in some], np.int64))
        is_wide = np.isin(names, self._wide)
        self._halo = Halo(ranges, ranges.foreign(names[~is_wide]))
        places = self._wide.searchsorted(names)
        places[~is_wide] = len(self._wide) + ranges.places(names[~is_wide], self._halo.ghosts)
        self._places, self._vector = places[parts], smooth * scales
        self._has_narrow = world.any(not is_wide.all())
        allowed = _NULL_TOLERANCE * np.sqrt(np.diff(gram.indptr)) * np.abs(smooth)
        squares = self._sums(self._vector**2)
        is_free = (self._sums(fixed | (np.abs(image) > allowed)) == 0) & (squares > 0)
        self._weights = np.divide(self._vector, squares, out=np.zeros(len(smooth)), where=is_free)
        is_first = labels == ranges.first + np.arange(ranges.size)
        self.count = sum(world.allgather(int((is_free & is_first).sum())))

    def _sums(self, x: Array) -> Array:
        """Return, for each unknown, the sum of x over its component, or the only such sum."""
        wide, halo = len(self._wide), self._halo
        if wide == 1 and not self._has_narrow:  # as in most networks
            halo.ranges.world.reduce(total := np.array([x.sum()], float))
            return total
        sums = np.bincount(self._places, x, wide + (halo.width if self._has_narrow else 0))
        sums = sums.astype(float, copy=False)  # of no unknowns, it is an array of integers
        halo.ranges.world.reduce(sums[:wide])
        if self._has_narrow:
            halo.combined(sums[wide:], np.add)
        return sums.take(self._places)

    def project(self, x: Array) -> Array:
        """Return ``x - v (v^T x) / (v^T v)``, for all null vectors v in the user's units."""
        return x - self._weights * self._sums(self._vector * x) if self.count else x
