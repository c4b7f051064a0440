"""The Gram matrix ``A^H A`` with unit columns, as the sum of what each rank's rows give.

Only short sparse rows are in it. A factor adds the dense blocks to its fronts, and the few long
rows enter as a correction of low rank.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.parallel.ranks import NO_PART
from dkz_mpi.precondition.cost import STAGE, Cost
from dkz_mpi.precondition.gram.counts import Counts, count, is_dense, row_lengths
from dkz_mpi.precondition.gram.graph import Graph
from dkz_mpi.precondition.gram.rows import ScaledRows
from dkz_mpi.rows.columns import as_array
from dkz_mpi.rows.select import kernel
from dkz_mpi.system import Array

_HUB = 10  # a column is dense with so many times both sqrt(n) entries and the mean number


class _KeptCounts:
    """The counts, which hold for as long as the pattern of A stays."""

    counts: Counts | None = None


class SparseGram:
    """This rank's part of the triangle U with ``U + U^H = A^H A``. Every rank has one.

    The team calls `advance` until it `is_formed`. Then ``graph`` has the pattern, over the columns
    of ``rows``.
    """

    rows: ScaledRows
    graph: Graph

    def __init__(self, cache: MatrixCache) -> None:
        self._cache, self._ranks = cache, cache.ranks
        self._kept = cache.ranks.kept_for_pattern(_KeptCounts)
        self.is_formed = False
        self._count = cache.ranks.shared(self._count_everywhere)
        self._start = cache.ranks.shared(self._start_everywhere)
        self._long_rows = cache.ranks.shared(self._long_rows_everywhere)

    @property
    def is_counted(self) -> bool:
        return self._kept.counts is not None

    @property
    def counts(self) -> Counts:
        assert self._kept.counts is not None
        return self._kept.counts

    @property
    def entries(self) -> float:
        """Those of U on the fullest rank, or before it is formed an upper bound."""
        return self._entries if self.is_formed else self.counts.gram_entries

    @property
    def cost_of_counting(self) -> Cost:
        """That of a preconditioner which needs this matrix, while nothing is known of it."""
        return Cost(10 * self._cache.traits.one_pass + 5 * STAGE, math.inf, 0.0)

    @property
    def work_left(self) -> float:
        """The work of forming it, once it `is_counted`."""
        return 0.0 if self.is_formed else self.counts.gram_work

    def advance(self) -> None:
        """Count the entries of A, or if that is done form the matrix. Collective over the team."""
        if self.is_counted:
            self._start(scales=self._cache.unit_scales)
        else:
            self._count()

    def _count_everywhere(self) -> None:
        ranks = self._ranks
        self._kept.counts = count(ranks.world, ranks.blocks, ranks.network.unknowns)

    def _start_everywhere(self, scales: Array = NO_PART) -> None:
        ranks = self._ranks
        self.rows = ScaledRows(ranks, scales, self._cache.traits.is_complex)
        self.dense_blocks = [b for b in ranks.blocks if is_dense(b, self.counts.longest)]
        self._form(1)
        self._entries, self.is_formed = max(ranks.world.allgather(len(self._values))), True

    def _form(self, terms: int) -> None:
        cancellable, counts, size = self._ranks.cancellable, self.counts, len(self.rows.numbers)
        cancellable.reserve(self.rows.dtype.itemsize * (5 * counts.entries + 3 * size))
        each = self.rows.dtype.itemsize * terms * 3 + 40  # bytes for an entry, on its way
        most = cancellable.room(each * (counts.gram_entries + size + 1)) / each
        with cancellable.working() as pause:
            sparse = [block for block in self._ranks.blocks if block not in self.dense_blocks]
            A = self.rows.selected({b: row_lengths(b) <= counts.longest for b in sparse})
            arrays = A.data, A.indices.astype(np.int32, copy=False), A.indptr.astype(np.int64)
            if (found := kernel.gram(*arrays, size, terms, most, pause)) is None:
                raise MemoryError
            values, columns, starts = found
            graph = Graph(np.arange(size, dtype=np.int32).repeat(np.diff(starts)), columns)
        self._values: Array = values
        self.graph = graph

    def values(self, terms: int) -> Array:
        """The values on ``graph``, with 1 or 2 ``terms`` (double or double-double). Collective."""
        if terms != self._values.shape[1]:
            self._form(terms)
        return self._values

    def in_dense_rows(self) -> Array:
        """Flag the columns of ``rows`` that this rank's dense blocks touch."""
        flags = np.zeros(len(self.rows.numbers), bool)
        for block in self.dense_blocks:
            flags[self.rows.numbers.searchsorted(as_array(block.columns))] = True
        return flags

    def degrees(self) -> Array:
        """Return this rank's block of the columns' entries, with infinity for a dense column.

        Collective.
        """
        own = sum(np.bincount(ends, minlength=len(self.rows.numbers)) for ends in self.graph)
        pooled = self.rows.directory.pool(np.stack([own, self.in_dense_rows()], 1), np.add)
        (degrees, in_dense_rows), n = pooled.T, self.counts.unknowns
        self._ranks.world.reduce(total := np.array([degrees.sum()]))
        is_hub = degrees > _HUB * max(math.sqrt(n), total[0] / n)
        return np.where(is_hub | (in_dense_rows > 0), np.inf, degrees)

    @cached_property
    def long_rows(self) -> Array:
        """C, whose ``C C^H`` is the long rows' Gram matrix. Collective over the team."""
        return self._long_rows()

    def _long_rows_everywhere(self) -> Array:
        flags = {block: row_lengths(block) > self.counts.longest for block in self._ranks.blocks}
        support, columns = self.rows.as_columns(flags)
        whole = np.zeros((len(support), columns.shape[1]), columns.dtype, "F")
        whole[support] = columns
        return whole
