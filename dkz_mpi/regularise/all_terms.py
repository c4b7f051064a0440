"""The `terms` of all ranks' rows, and the cache of the least-squares problem that they pose."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from dkz_mpi.auto.candidates import Candidates
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.norms import Norms
from dkz_mpi.precondition.multilevel.hierarchy import Aggregates
from dkz_mpi.regularise.terms import Absolute, Huber, Nonsmooth, Squares

T = TypeVar("T")


class AllTerms:
    """Every rank makes one, and closes it. All else is collective over the team."""

    def __init__(self, cache: MatrixCache, parts: int) -> None:
        self._ranks, self._traits, self._parts = cache.ranks, cache.traits, parts
        self._terms, self._caches = list[Squares](), list[MatrixCache]()
        self.outliers = np.empty(0, np.int64)
        """The numbers, in the whole system, of this rank's rows that have been named so."""
        # Each of these runs the method of its name on all ranks.
        share = cache.ranks.route.shared
        self.begin, self._call = share(self._begin), share(self._call_everywhere)
        self.new_cache, self.name_outliers = share(self._new_cache), share(self._name_outliers)

    def each(self, method: Callable[..., T], *args: object) -> list[T]:
        """Call a method of `terms` for each block whose class has it, and gather the results."""
        return self._call(method.__name__, *args)

    def _call_everywhere(self, name: str, *args: object) -> list[Any]:
        mine = [getattr(term, name)(*args) for term in self._terms if hasattr(term, name)]
        return [result for some in self._ranks.world.allgather(mine) for result in some]

    def _begin(self, has_l1: bool, is_huber: bool) -> None:
        """Take the rows as they are now posed."""
        route, self._terms = self._ranks.route, []
        with self._ranks.world.together():
            for block in route.network.forest.blocks.values():
                if block.is_penalty and has_l1:
                    self._terms.append(Absolute(block, route))
                elif is_huber and not block.is_penalty:
                    self._terms.append(Huber(block, route, self._parts))
                else:
                    self._terms.append(Squares(block, route))

    def harmonic_mean(self, of_penalty: bool) -> float:
        """A size of b, or of the penalty's residuals, that zeros and outliers do not sway."""
        counts, sums = zip(*self.each(Nonsmooth.inverse_sizes, of_penalty), strict=True)
        return float(sum(counts) and sum(counts) / sum(sums))

    def _name_outliers(self, scale: float) -> None:
        for term in self._terms:
            if isinstance(term, Huber):
                self.outliers = np.union1d(self.outliers, term.beyond(scale))

    def _new_cache(self, damp: float) -> MatrixCache:
        """For the present weights. The last one is freed first, so that memory holds only one."""
        if self._caches:
            self._caches.pop().close()
        ranks = self._ranks.branch()
        ranks.kept_for_pattern(Aggregates).clear()  # which links are strong changes with each step
        self._caches.append(cache := MatrixCache(ranks, self._traits, Norms(ranks), damp))
        cache.kept(Candidates)  # all ranks must make them
        return cache

    def close(self) -> None:
        """Leave the blocks with their own weights, whatever has happened."""
        for term in self._terms:
            term.restore()
        for cache in self._caches:
            cache.close()
