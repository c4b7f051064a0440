"""The connected components of a graph over the ranks, and null vectors that lie on one each."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.norms import by_rows, inverse
from dkz_mpi.matrix.null_space import NULL, NullSpace
from dkz_mpi.parallel.directory import Directory
from dkz_mpi.system import Array


def labels_of(world: World, links: Any, numbers: Array, least: Callable[[Array], Array]) -> Array:
    """Return, for each of this rank's vertices, the least number in its component. Collective.

    ``links`` is a square sparse matrix over the vertices with these ``numbers``. Given a value on
    each, ``least`` returns the least that any rank has there.
    """
    from scipy.sparse.csgraph import connected_components

    count, parts = connected_components(links, directed=False) if len(numbers) else (0, numbers)
    labels = np.full(count, np.iinfo(np.int64).max)
    np.minimum.at(labels, parts, numbers.astype(np.int64, copy=False))
    largest = np.argsort(np.bincount(parts))[-2:]  # two, for both signs of a doubled graph
    while True:
        before = labels.copy()
        np.minimum.at(labels, parts, least(labels[parts]))
        changes = np.stack([before[largest], labels[largest]], 1).tolist()
        news = world.allgather((bool((labels < before).any()), changes))
        if not any(has_changed for has_changed, _ in news):
            return np.asarray(labels[parts])
        # Follow the changes of all ranks' largest parts, so a label crosses many ranks at once.
        lowest: dict[int, int] = {}
        for old, new in sorted(pair for _, pairs in news for pair in pairs):
            lowest.setdefault(old, lowest.get(new, new))
        labels[largest] = [lowest.get(label, label) for label in labels[largest].tolist()]


class Components:
    """The components of the unknowns, from the owned ``labels``. Collective over the team."""

    def __init__(self, cache: MatrixCache, labels: Array) -> None:
        space = cache.ranks.space
        self._cache, self._team = cache, space.team
        names, self._parts = np.unique(labels, return_inverse=True)
        # A component that is the largest on some rank may span them all, and is summed by a
        # reduction. Any other is summed by the rank whose block has its first unknown.
        largest = names[np.argsort(np.bincount(self._parts))[-1:]]
        wide = np.unique(np.concatenate(self._team.allgather(largest)))
        self._is_wide, self._wide_count = np.isin(names, wide), len(wide)
        self._among_wide, self._narrow = wide.searchsorted(names[self._is_wide]), None
        if self._team.any(not self._is_wide.all()):
            self._narrow = Directory(self._team, space.unknowns, names[~self._is_wide])

    def _sums(self, x: Array) -> Array:
        """Return, for each unknown, the sum of x over its component."""
        sums, wide = (
            np.zeros((count, *x.shape[1:]), np.result_type(x, float))
            for count in (len(self._is_wide), self._wide_count)
        )
        np.add.at(sums, self._parts, x.astype(sums.dtype, copy=False))
        wide[self._among_wide] = sums[self._is_wide]
        self._team.reduce(wide)
        sums[self._is_wide] = wide[self._among_wide]
        if narrow := self._narrow:
            sums[~self._is_wide] = narrow.fetch(narrow.pool(sums[~self._is_wide], np.add))
        return sums[self._parts]

    def where_null(self, signs: Array, fixed: Array | bool = False) -> Array:
        """Return ``signs``, with 0 on each component where they are no null vector of A.

        A component with a ``fixed`` unknown has none. Any damping is left out.
        """
        cache, route = self._cache, self._cache.ranks.route
        x = signs / (route.space.largest(cache.lengths) or 1)
        image = route.A.normal_product(x.astype(route.dtype)).vector * cache.unit_scales
        is_held = fixed | (np.abs(image) > NULL * np.abs(x) * cache.lengths)
        return np.where(self._sums(is_held) == 0, signs, 0.0)

    def spanned_by(self, v: Array) -> NullSpace:
        """Return the span of the parts of v, one on each component."""
        v = v / (self._cache.ranks.space.largest(v) or 1)
        weights = v * inverse(self._sums(v * v))
        count = round(self._cache.ranks.space.dot(weights, v))  # the trace of the projector

        def project(x: Array) -> Array:
            # x - v (v^T x) / (v^T v), on each component
            return x - by_rows(weights, self._sums(by_rows(v, x)))

        return NullSpace(count, project, v != 0) if count else NullSpace()
