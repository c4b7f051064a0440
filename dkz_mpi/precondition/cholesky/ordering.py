"""Fill-reducing orders for the unknowns that a rank eliminates alone, from SuperLU or METIS."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dkz_mpi.precondition.cholesky import metis
from dkz_mpi.precondition.cholesky.graph import Graph, symmetric
from dkz_mpi.rows.select import lowest_neighbour_label, picked, tally
from dkz_mpi.system import Array, scramble

Ordering = Callable[[Graph, int], Array]
"""From a graph and its number of unknowns, it gives the position of each unknown."""


def in_groups(ordering: Ordering, graph: Graph, size: int) -> Array:
    """Apply an ``ordering`` to the graph in which unknowns with the same neighbours are one.

    The coordinates of one point are such a group, or supervariable (Ashcraft, 1995). A sum of the
    neighbours' hashes finds them, and a false match would only cost fill.
    """
    rows, columns = graph
    hashes = (scramble(np.arange(1, size + 1, dtype=np.uint64)) >> 30).astype(float)
    sums = tally(rows, size, picked(hashes, columns)) + tally(columns, size, picked(hashes, rows))
    sums -= hashes * tally(rows[rows == columns], size)
    if np.count_nonzero(np.diff(np.sort(sums))) >= 0.75 * size:  # too few would merge to repay it
        return ordering(graph, size)
    _, firsts, groups = np.unique(sums, return_index=True, return_inverse=True)
    is_first = np.zeros(size, bool)
    is_first[firsts] = True
    places, positions = is_first.cumsum(dtype=np.int32) - 1, np.empty(size, np.int32)
    found = ordering(graph.among(is_first).renamed(places), len(firsts))
    positions[np.argsort(found[places[firsts]][groups], kind="stable")] = np.arange(size)
    return positions


def minimum_degree(graph: Graph, size: int) -> Array:
    """The position of each unknown, by SuperLU. It is quick, unless the graph `is_well_mixed`."""
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import spilu

    # SciPy gives the order only with a factor, so this asks for one that drops every entry.
    each = np.arange(size, dtype=np.int32)
    values = np.concatenate([np.zeros(len(graph.rows), np.float32), np.ones(size, np.float32)])
    where = np.concatenate([graph.columns, each]), np.concatenate([graph.rows, each])
    found = spilu(
        csc_array((values, where), (size, size)),
        drop_tol=1e30,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True, "Equil": False},
    )
    return np.array(found.perm_c, np.int32)


def nested_dissection(graph: Graph, size: int) -> Array:
    """The position of each unknown, by METIS. It is slower, but fills a large mesh less."""
    apart = graph.rows != graph.columns
    links = symmetric(graph.rows[apart], graph.columns[apart], np.ones(apart.sum(), bool), size)
    if not links.nnz:
        return np.arange(size, dtype=np.int32)
    return metis.nested_dissection(links.indptr, links.indices)


def breadth(graph: Graph, size: int) -> int:
    """Estimate the unknowns of a separator, as the usual front of a breadth-first search.

    The search starts from an end of the graph, as Cuthill and McKee's does. On a mesh the front is
    a cross section. A graph like a tree has far smaller separators.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order

    if not len(graph.rows):
        return 0
    links = csr_array((np.ones(len(graph.rows)), graph), (size, size))
    end = breadth_first_order(links, graph.rows[len(graph.rows) // 2], False, False)[-1]
    order, parents = breadth_first_order(links, end, False)
    # The front that the middle unknown joins runs from its parent to itself.
    middle = len(order) // 2
    return middle - int(np.argmax(order == parents[order[middle]]))


def is_well_mixed(graph: Graph, size: int) -> bool:
    """Whether a few steps from one unknown reach very many, or most, as in an expander graph."""
    if size <= 500 or not len(graph.rows):  # minimum degree orders so few in no time
        return False
    # A run of entries in one row counts as a clique, so a round goes up to two steps.
    changes = np.flatnonzero(graph.rows[1:] != graph.rows[:-1]) + 1
    starts = np.concatenate([[0], changes, [len(graph.rows)]])
    labels = np.ones(size, np.int32)
    labels[graph.columns[len(graph.rows) // 2]] = 0
    # On a mesh, four rounds reach fewer than 3000 unknowns.
    for _ in range(4):
        labels = lowest_neighbour_label(graph.columns, starts, labels)
    return bool(size - labels.sum() > min(3000, size / 2))
