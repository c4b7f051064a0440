"""Fill-reducing orders for the unknowns that a rank eliminates alone, from SuperLU or METIS."""

from __future__ import annotations

import numpy as np

from dkz_mpi.precondition.gram import metis
from dkz_mpi.precondition.gram.graph import Graph
from dkz_mpi.system import Array


def minimum_degree(graph: Graph, size: int) -> Array:
    """The position of each unknown, by SuperLU. It is quick, unless separators are large."""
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
    from scipy.sparse import csr_array

    half = csr_array((graph.rows != graph.columns, graph), (size, size))
    links = half + half.T  # which drops the zeros on the diagonal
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
