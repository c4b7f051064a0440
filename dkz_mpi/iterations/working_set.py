"""Within bounds, leave out of the passes the unknowns that are pressed against one.

Dense rows then read a copy of the other columns, which is at most half their size. Every few steps
a whole pass shows whether an unknown that was left out should be back.
"""

from __future__ import annotations

import numpy as np

from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.parallel.cancellable import Interruption, MemoryShortage
from dkz_mpi.parallel.ranks import NO_PART
from dkz_mpi.rows.column_subset import ColumnSubset
from dkz_mpi.rows.columns import positions
from dkz_mpi.system import Array

_BETWEEN_COPIES, _BETWEEN_LOOKS = 12, 20  # iterations; a copy takes about three passes
_BETWEEN_TRIES = 6  # iterations, while there is no set
_WIDEST = 0.5  # the largest share of the unknowns that a first set may have
_SHRUNK = 0.7  # a set is made anew when it would shrink to this share


class ColumnCopies:
    """Has each dense block copy its ``chosen`` columns. Every rank makes one."""

    def __init__(self, cache: MatrixCache) -> None:
        self._ranks, (m, n), traits = cache.ranks, cache.traits.shape, cache.traits
        self.suits = traits.entries >= m * n / 2 and traits.is_stored
        self.make = self._ranks.shared(self._make)

    def _make(self, chosen: Array = NO_PART, x: Array = NO_PART) -> None:
        ranks = self._ranks
        chosen, x = (ranks.network.ownership.whole(v.astype(float)) for v in (chosen, x))
        dense = [block for block in ranks.blocks if block.starts is None]
        for block in dense:
            ranks.network.caches[block].subset = None
        ranks.cancellable.reserve(chosen.mean() * sum(block.values.nbytes for block in dense))
        with ranks.cancellable.working():
            for block in dense:
                at = positions(block.numbers, range(len(x)))
                ranks.network.caches[block].subset = ColumnSubset(block, chosen[at] > 0, x[at])


class WorkingSet:
    """The unknowns that the passes of one solve work on. Everything is collective over the team."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor, self._copies = monitor, monitor.cache.kept(ColumnCopies)
        self._suits = self._copies.suits
        self._chosen: Array | None = None
        self._size = 0.0
        self._copied = self._looked = monitor.log.iteration

    def within(self, descent: Array) -> Array:
        """Return ``descent`` with zeros for the unknowns that are left out."""
        return descent if self._chosen is None else descent * self._chosen

    @property
    def is_in_use(self) -> bool:
        """Whether any unknowns are left out."""
        return self._chosen is not None

    @property
    def is_due(self) -> bool:
        """Whether the next measurement should be a whole pass."""
        wait = _BETWEEN_LOOKS if self.is_in_use else _BETWEEN_TRIES
        return self._suits and self._monitor.log.iteration >= self._looked + wait

    def review(self, descent: Array, is_exhausted: bool) -> None:
        """Keep, drop or renew the set, given the whole ``descent`` direction for unit columns.

        ``is_exhausted`` says that the iteration can gain no more within the set.
        """
        monitor, space, point = self._monitor, self._monitor.space, self._monitor.point
        if not self._suits or point.bounds is None:
            return
        self._looked, direction = monitor.log.iteration, point.projected(descent)
        may_copy = self._looked >= self._copied + _BETWEEN_COPIES
        inside, whole = space.norm(self.within(direction)), space.norm(direction)
        if inside < whole / 2 or (is_exhausted and inside < whole):
            self._chosen = None
        # One that is barely pressed may soon be released.
        is_free = (point.bounds[0] < point.x) & (point.x < point.bounds[1]) | (direction != 0)
        chosen = is_free | (np.abs(descent) < space.largest(direction) / 2)
        (size,) = space.sums(int(chosen.sum()))
        most = _WIDEST * space.unknowns if self._chosen is None else _SHRUNK * self._size
        if may_copy and 0 < size <= most:
            self._chosen, self._size, self._copied = chosen, size, self._looked
            try:
                self._copies.make(chosen=chosen, x=point.x)
            except (Interruption, MemoryShortage):
                self._chosen, self._suits = None, False
