"""Partition a graph over the ranks, with few edges between the parts. All is collective.

Each group of ranks is cut into 16 at a time, starting from all ranks. Its graph is coarsened by
aggregation until it is small, and METIS cuts that on the group's first rank. So what a rank holds
does not grow with the job.
"""

from __future__ import annotations

import numpy as np

from dkz_mpi.inputs.matrices import csr
from dkz_mpi.parallel.cancellable import Cancellable
from dkz_mpi.parallel.directory import Directory, Shipment
from dkz_mpi.precondition.gram import metis
from dkz_mpi.precondition.gram.aggregation import aggregate
from dkz_mpi.precondition.gram.graph import Graph
from dkz_mpi.precondition.gram.split_matrix import Ranges, SplitMatrix, selected
from dkz_mpi.system import Array

_HALVINGS = 4  # of a group, on one rank
_ENTRIES_A_PART = 20_000  # in the graph that it gets, which is about a thousand vertices


def work_of_partition(entries: float, ranks: int) -> float:
    """The work of `parts_of`, for so many entries on a rank. All others wait while one cuts."""
    cuts = min(ranks, 1 << _HALVINGS) - 1
    return 60 * entries + 100 * min(entries, _ENTRIES_A_PART) * cuts + metis.START


def parts_of(cancellable: Cancellable, directory: Directory, graph: Graph) -> Array:
    """Return this rank's block of the vertices' ranks. The ``graph`` is over the directory's.

    The parts of each half of the ranks lie together, and so do those of each half of a half.
    """
    world = cancellable.world
    ranges, ones = Ranges.of(world, len(directory.block)), np.ones(len(graph.rows))
    matrix = SplitMatrix.of_triangle(cancellable, ranges, directory.numbers, graph, ones)
    groups, bounds = np.zeros(ranges.size, np.int64), np.array([0, world.size])
    while len(bounds) <= world.size:
        finer = bounds
        for _ in range(_HALVINGS):
            finer = np.union1d(finer, (finer[:-1] + finer[1:]) // 2)
        groups = _subgroups(cancellable, matrix, np.ones(ranges.size), groups, bounds, finer)
        bounds = finer
    return groups


def _subgroups(
    cancellable: Cancellable,
    matrix: SplitMatrix,
    weights: Array,
    groups: Array,
    bounds: Array,
    finer: Array,
) -> Array:
    """Return each vertex's subgroup, from its group. Both are named by their first ranks.

    ``bounds`` has those of all groups and then the number of ranks, and ``finer`` those of all
    subgroups.
    """
    world, (rows, halo), own = cancellable.world, matrix, matrix.row_numbers()
    sizes = bounds[bounds.searchsorted(groups, "right")] - groups
    is_within = groups[own] == halo.extended(groups)[rows.indices]
    links = selected(rows, is_within & (own != rows.indices) & (sizes > 1)[own])
    lengths = np.diff(links.indptr)
    # Vertices with no edge to cut are dealt out to their group's ranks in turn.
    found = finer[finer.searchsorted(groups + halo.numbers[: len(groups)] % sizes, "right") - 1]
    world.reduce(entries := np.array([links.nnz]))
    if entries[0] > _ENTRIES_A_PART * (len(finer) - 1):
        indicator, near = aggregate(links, halo, 0).indicator(halo)
        indicator = indicator[: len(groups)]
        sums = near.pooled(indicator.T @ np.stack([weights, weights * groups], 1))
        coarse = SplitMatrix(links, halo).galerkin(cancellable, indicator, near)
        of_coarse = np.rint(sums[:, 1] / sums[:, 0]).astype(np.int64)
        parts = _subgroups(cancellable, coarse, sums[:, 0], of_coarse, bounds, finer)
        found[lengths > 0] = near.extended(parts)[indicator.indices]
        return np.asarray(found)
    vertices, edges = Shipment(world, groups[lengths > 0]), Shipment(world, groups.repeat(lengths))
    lists = np.stack([halo.numbers[: len(groups)], lengths, weights], 1).astype(np.int64)
    numbers, degrees, weights = vertices.send(lists[lengths > 0]).T
    neighbours, strengths = edges.send(halo.numbers[links.indices]), edges.send(links.data)
    with cancellable.working():
        stop = bounds[bounds.searchsorted(world.rank, "right")]
        ends, parts = finer[(finer >= world.rank) & (finer <= stop)], numbers
        if len(numbers):
            starts = np.append(0, degrees.cumsum())
            graph = csr(strengths, numbers.searchsorted(neighbours), starts, len(numbers))
            parts = ends[metis.partition(graph, np.diff(ends), weights)]
    found[lengths > 0] = vertices.answer(parts)
    return np.asarray(found)
