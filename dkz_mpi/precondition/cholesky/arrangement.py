"""Move the Gram matrix's entries between the ranks, so that these share few unknowns."""

from __future__ import annotations

import numpy as np

from dkz_mpi.parallel.cancellable import Cancellable
from dkz_mpi.parallel.directory import Directory, Shipment
from dkz_mpi.precondition.cholesky import ordering
from dkz_mpi.precondition.gram.graph import Graph
from dkz_mpi.precondition.gram.matrix import SparseGram
from dkz_mpi.precondition.gram.partition import parts_of
from dkz_mpi.system import Array

# Cross sections of its own graph that a rank of a compact input shares: a cube shares three faces,
# and a breadth-first search finds three quarters of one.
_SECTIONS = 5


class Arrangement:
    """This rank gets the entries of ``graph``, between the unknowns ``numbers``. Collective.

    Those that are ``dense`` are eliminated last. ``spans`` has the first and last rank that have
    each. Entries stay where they are, unless the input is not compact and fewer unknowns would
    then be shared.
    """

    def __init__(self, cancellable: Cancellable, gram: SparseGram) -> None:
        world, counts, directory = cancellable.world, gram.counts, gram.rows.directory
        n, degrees, in_dense_rows = counts.unknowns, gram.degrees(), gram.in_dense_rows()
        users = directory.pool(np.ones(len(directory.numbers)), np.add)
        mine = int(((users > 1) & (degrees < np.inf)).sum()), int((~in_dense_rows).sum())
        shares, sizes = zip(*world.allgather(mine), strict=True)
        shared = sum(shares) if max(sizes) <= 1.5 * n / world.size else n + 1
        self.graph, self._shipment = gram.graph, None
        self._breadth: int | None = None
        own_degrees, cuts = directory.fetch(degrees), world.size - 1
        self.dense = own_degrees == np.inf
        is_compact = shared <= cuts * counts.thin_separator(gram.entries)
        if not is_compact and 4 * shared <= n:
            is_compact = shared <= cuts * _SECTIONS * max(world.allgather(self.breadth()))
        if not is_compact:
            to, would_share = _destinations(cancellable, gram, own_degrees)
            if would_share < shared:
                self._shipment = Shipment(world, to)
                ends = Graph(*map(self.moved, self.graph.renamed(directory.numbers.astype("i4"))))
                numbers, self.graph = _numbered(ends, directory.numbers[in_dense_rows])
                directory, self._breadth = Directory(world, n, numbers), None
        ranks = np.tile(np.array([-world.rank, world.rank], np.int32), (len(directory.numbers), 1))
        spans = directory.pool(ranks, np.maximum, -world.size)
        found = directory.fetch(np.column_stack([-spans[:, 0], spans[:, 1], degrees == np.inf]))
        # An unknown that no rank has goes to the rank of its block.
        orphans = directory.block.start + np.flatnonzero(spans[:, 1] < 0)
        found = np.concatenate([found, np.tile([world.rank, world.rank, 0], (len(orphans), 1))])
        self.numbers = np.concatenate([directory.numbers, orphans])
        self.spans, self.dense = found[:, :2], found[:, 2] > 0

    def breadth(self) -> int:
        """About the unknowns of a separator of this rank's graph. Not collective."""
        if self._breadth is None:
            self._breadth = ordering.breadth(self.graph.among(~self.dense), len(self.dense))
        return self._breadth

    def moved(self, values: Array) -> Array:
        """Return the values on ``graph``, given those on the pattern of this rank's own rows."""
        return self._shipment.send(values) if self._shipment else values


def _destinations(cancellable: Cancellable, gram: SparseGram, degrees: Array) -> tuple[Array, int]:
    """Return a rank for each entry, and how many unknowns would then be shared.

    An entry goes to the part of one of its two unknowns, which have these ``degrees``.
    """
    world, directory, graph = cancellable.world, gram.rows.directory, gram.graph
    is_sparse = degrees < np.inf
    if gram.counts.width <= gram.counts.thin_separator(gram.entries):
        block = np.full(len(directory.block), world.rank)
    else:
        block = parts_of(cancellable, directory, graph.among(is_sparse))
    parts = np.where(is_sparse, directory.fetch(block), world.rank)
    with cancellable.working():
        to, other = graph.renamed(parts.astype(np.min_scalar_type(world.size)))
        cut = np.flatnonzero(to != other)
        # Of two unknowns in different parts, one comes to be shared. A hub serves many links,
        # and among equals it is always the one on the same side.
        rows, columns = graph.rows[cut], graph.columns[cut]
        one, two = degrees[rows], degrees[columns]
        flips = (one > 2 * two) | (~(two > 2 * one) & (other[cut] < to[cut]))
        to[cut[flips]] = other[cut[flips]]
        is_shared = np.zeros(len(degrees), bool)
        is_shared[np.where(flips, rows, columns)] = True
    mine = directory.pool(is_shared & is_sparse, np.logical_or).sum()
    return to, sum(world.allgather(int(mine)))


def _numbered(ends: Graph, others: Array) -> tuple[Array, Graph]:
    """Return the ascending unknowns of a graph and ``others``, and the graph renumbered so."""
    numbers, places = np.unique(np.concatenate([*ends, others]), return_inverse=True)
    return numbers, Graph(*places[: 2 * len(ends.rows)].astype(np.int32).reshape(2, -1))
