"""Partition the unknowns over the ranks, with few edges between the parts.

The graph is first coarsened, by growing cells around random seeds. METIS then partitions the graph
of the cells, which is all that one rank has to hold.
"""

from __future__ import annotations

import numpy as np

from dkz_mpi.parallel.cancellable import Cancellable
from dkz_mpi.parallel.directory import Directory, Shipment
from dkz_mpi.precondition.cholesky import metis
from dkz_mpi.precondition.cholesky.graph import Graph, symmetric
from dkz_mpi.rows.select import lowest_neighbour_label
from dkz_mpi.system import Array, scramble

_SMALLEST_CELL, _CELLS_A_RANK = 8, 1000
_NONE = np.iinfo(np.int32).max


def parts_of(cancellable: Cancellable, directory: Directory, unknowns: int, graph: Graph) -> Array:
    """Return a rank for each of the directory's unknowns, the ``graph``'s vertices. Collective."""
    world = cancellable.world
    in_block = _grow_cells(cancellable, directory, unknowns, graph)
    cells = directory.fetch(in_block)
    with cancellable.working():
        one, other = graph.renamed(cells)
        cut = np.flatnonzero(one != other)
        links = np.unique(one[cut].astype(np.int64) * unknowns + other[cut], return_counts=True)
        lists = np.stack(links, 1), np.stack(np.unique(in_block, return_counts=True), 1)
    edges, sizes = (Shipment(world, np.zeros(len(rows), int)).send(rows) for rows in lists)
    with cancellable.working():
        found = _cut(edges, sizes, unknowns, world.size) if world.rank == 0 else None
    names, parts = world.broadcast(found, 0)
    return np.asarray(parts[names.searchsorted(cells)])


def _grow_cells(
    cancellable: Cancellable, directory: Directory, unknowns: int, graph: Graph
) -> Array:
    """Return, for each unknown of this rank's block, the number of its cell's seed."""
    world, block = cancellable.world, directory.block
    numbers = np.arange(block.start, block.stop, dtype=np.int32)
    uniform = scramble(numbers.astype(np.uint64) + np.uint64(1)) / 2.0**64
    chance = min(1 / _SMALLEST_CELL, _CELLS_A_RANK * world.size / unknowns)
    starts = graph.rows.searchsorted(np.arange(len(directory.numbers) + 1, dtype=np.int32))
    cells, rounds = np.where(uniform < chance, numbers, _NONE).astype(np.int32), 0
    while world.any(bool((cells == _NONE).any())):
        lowest = lowest_neighbour_label(graph.columns, starts, directory.fetch(cells))
        cells = np.where(cells == _NONE, directory.pool(lowest, np.minimum, _NONE), cells)
        rounds += 1
        if rounds >= 2:  # from now on, ever more of the unknowns left over become seeds
            chance *= 3
        cells = np.where((cells == _NONE) & (uniform < chance), numbers, cells)
    return cells


def _cut(edges: Array, sizes: Array, unknowns: int, ranks: int) -> tuple[Array, Array]:
    """Partition the graph of the cells. Returns their ascending seeds, and the part of each."""
    names, which = np.unique(sizes[:, 0], return_inverse=True)
    if len(names) < 2 * ranks:
        return names, np.arange(len(names), dtype=np.int32) * ranks // len(names)
    one, other = (names.searchsorted(end) for end in np.divmod(edges[:, 0], unknowns))
    links = symmetric(one, other, edges[:, 1], len(names))
    weights = np.bincount(which, sizes[:, 1])
    return names, metis.partition(links.indptr, links.indices, ranks, weights, links.data)
