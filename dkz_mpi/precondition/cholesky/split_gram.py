"""The Gram matrix as a sum of the ranks' parts, moved so that few unknowns are shared."""

from __future__ import annotations

import math
from copy import copy
from typing import Any

import numpy as np

from dkz_mpi.parallel.cancellable import Cancellable
from dkz_mpi.parallel.directory import Directory, Shipment, block_ranks
from dkz_mpi.precondition.cholesky import partition
from dkz_mpi.precondition.cholesky.counts import Counts
from dkz_mpi.precondition.cholesky.graph import Graph
from dkz_mpi.precondition.cholesky.rows import ScaledRows
from dkz_mpi.rows import columns as column_sets
from dkz_mpi.rows.select import gram, tally
from dkz_mpi.system import Array

_HUB = 10  # a column is dense with so many times both sqrt(n) entries and the mean number


class SplitGram:
    """The triangle U with ``U + U^H = A^H A``, as a sum over the ranks. All is collective.

    The columns of A are multiplied by ``scales``, of which each rank passes its block. After
    `arrange`, this rank has the entries of ``graph``, between the unknowns ``numbers``. Those that
    are ``dense`` are eliminated last. ``spans`` has the first and last rank that have each.
    """

    def __init__(
        self, cancellable: Cancellable, rows: ScaledRows, counts: Counts, scales: Array
    ) -> None:
        self._cancellable, self.rows, self._counts = cancellable, rows, counts
        self.dtype: np.dtype[Any] = np.dtype(complex if counts.is_complex else float)
        self.directory = Directory(cancellable.world, counts.unknowns, rows.numbers)
        self.scales = self.directory.fetch(scales)
        """The factors on the columns of ``rows``."""
        self._shipment: Shipment | None = None
        self.numbers, self.dense, self.spans = rows.numbers, rows.in_dense_rows, np.empty((0, 2))
        self._values, self.graph = self._local_gram(1)

    def _local_gram(self, terms: int) -> tuple[Array, Graph]:
        """Return the values and the pattern of the Gram matrix of this rank's own rows."""
        counts, size = self._counts, len(self.rows.numbers)
        self._cancellable.reserve(self.dtype.itemsize * (5 * counts.entries + 3 * size))
        each = self.dtype.itemsize * terms * 3 + 40  # bytes for an entry, on its way
        most = self._cancellable.room(each * (counts.gram_entries + size + 1)) / each
        with self._cancellable.working() as pause:
            found = gram(*self.rows.sparse(self.scales, self.dtype), size, terms, 1, most, pause)
            if found is None:
                raise MemoryError
            values, columns, starts = found
            rows = np.arange(size, dtype=np.int32).repeat(np.diff(starts))
        return values, Graph(rows, columns)

    def values(self, terms: int) -> Array:
        """Return the values on ``graph``, with 1 or 2 ``terms`` (double or double-double)."""
        if terms != self._values.shape[1]:
            self._recompute(terms)
        return self._values

    def _recompute(self, terms: int) -> None:
        values = self._local_gram(terms)[0]
        self._values = self._shipment.send(values) if self._shipment else values

    def renewed(self, cancellable: Cancellable, rows: ScaledRows, scales: Array) -> SplitGram:
        """Return a copy with the values of new ``rows`` and ``scales``, on the same pattern."""
        other = copy(self)
        other._cancellable, other.rows = cancellable, rows
        other.scales = self.directory.fetch(scales)
        other._recompute(1)
        return other

    def arrange(self) -> None:
        """Move entries between the ranks, if many unknowns are shared and fewer would be."""
        world, directory, n = self._cancellable.world, self.directory, self._counts.unknowns
        size = len(directory.numbers)
        own = sum(tally(ends, size) for ends in self.graph)
        pooled = directory.pool(np.stack([own, np.ones(size), self.rows.in_dense_rows], 1), np.add)
        links, users, in_dense_rows = pooled.T
        world.reduce(total := np.array([links.sum()]))
        is_dense = (in_dense_rows > 0) | (links > _HUB * max(math.sqrt(n), total[0] / n))
        shared, mine = int(((users > 1) & ~is_dense).sum()), int((~self.rows.in_dense_rows).sum())
        shares, sizes = zip(*world.allgather((shared, mine)), strict=True)
        numbers, graph = directory.numbers, self.graph
        shared = sum(shares) if max(sizes) <= 1.5 * n / world.size else n + 1
        if shared > self._counts.thin_separator * (world.size - 1):
            to, would_share = self._destinations(directory.fetch(np.where(is_dense, -1, links)))
            if would_share < shared:
                numbers, graph = _numbered(self._move(to), numbers[self.rows.in_dense_rows], n)
        self._find_spans(numbers, graph, is_dense)

    def _destinations(self, links: Array) -> tuple[Array, int]:
        """Return a rank for each entry, and how many unknowns would then be shared.

        An entry goes to the part of one of its two unknowns. ``links`` counts the entries of each
        unknown, and is -1 for a dense one.
        """
        cancellable, directory, n = self._cancellable, self.directory, self._counts.unknowns
        if self._counts.width <= self._counts.thin_separator:
            parts = block_ranks(directory.numbers, n, cancellable.world.size).astype(np.int32)
        else:
            parts = partition.parts_of(cancellable, directory, n, self.graph.among(links >= 0))
        with cancellable.working():
            parts = np.where(links < 0, cancellable.world.rank, parts)
            to, other = self.graph.renamed(parts.astype(np.min_scalar_type(cancellable.world.size)))
            cut = np.flatnonzero(to != other)
            # Of two unknowns in different parts, one comes to be shared. A hub serves many links,
            # and among equals it is always the one on the same side.
            weight = np.where(links < 0, np.inf, links)
            rows, columns = self.graph.rows[cut], self.graph.columns[cut]
            one, two = weight[rows], weight[columns]
            flips = (one > 2 * two) | (~(two > 2 * one) & (other[cut] < to[cut]))
            to[cut[flips]] = other[cut[flips]]
            is_shared = np.zeros(len(links), bool)
            is_shared[np.where(flips, rows, columns)] = True
        mine = directory.pool(is_shared & (links >= 0), np.logical_or).sum()
        return to, sum(cancellable.world.allgather(int(mine)))

    def _move(self, to: Array) -> Graph:
        """Send each entry to its rank in ``to``. Returns the pattern of those that arrive."""
        self._shipment = Shipment(self._cancellable.world, to)
        self._values = self._shipment.send(self._values)
        ends = self.graph.renamed(self.directory.numbers.astype(np.int32))
        return Graph(*map(self._shipment.send, ends))

    def _find_spans(self, numbers: Array, graph: Graph, is_dense: Array) -> None:
        """Find which ranks have each unknown. One that none has goes to the rank of its block."""
        world, n = self._cancellable.world, self._counts.unknowns
        is_same = numbers is self.directory.numbers
        directory = self.directory if is_same else Directory(world, n, numbers)
        mine = np.tile(np.array([-world.rank, world.rank], np.int32), (len(numbers), 1))
        spans = directory.pool(mine, np.maximum, -world.size)
        orphans = directory.block.start + np.flatnonzero(spans[:, 1] < 0)
        found = directory.fetch(np.column_stack([-spans[:, 0], spans[:, 1], is_dense]))
        found = np.concatenate([found, np.tile([world.rank, world.rank, 0], (len(orphans), 1))])
        self.numbers, self.graph = np.concatenate([numbers, orphans]), graph
        self.spans, self.dense = found[:, :2], found[:, 2] > 0


def _numbered(ends: Graph, others: Array, unknowns: int) -> tuple[Array, Graph]:
    """Return the ascending unknowns of a graph and ``others``, and the graph renumbered so."""
    if unknowns > column_sets.SPREAD * len(ends.rows):
        numbers = np.unique(np.concatenate([*ends, others]))
        return numbers, Graph(*(numbers.searchsorted(end).astype(np.int32) for end in ends))
    seen = tally(ends.rows, unknowns) + tally(ends.columns, unknowns) > 0
    seen[others] = True
    places = seen.cumsum(dtype=np.int32) - 1
    return np.flatnonzero(seen), ends.renamed(places)
