"""Reorder a system's rows so that its shards have thin halos.

Rows and columns are the vertices of one graph, and each entry joins its row to its column, so the
matrix may have any shape and order. METIS cuts that graph, with a fixed seed. Within a part, rows
are in reverse Cuthill-McKee order: a sweep then moves through a mesh as a front, which saves
iterations.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dkz_mpi.precondition.gram import metis
from dkz_mpi.system import Array


def halo(A: Any, edges: Sequence[int]) -> int:
    """The columns that each block of a CSR array touches, summed, less those that any touches."""
    blocks = (A.indices[start:stop] for start, stop in pairwise(A.indptr[list(edges)]))
    return sum(len(np.unique(block)) for block in blocks) - len(np.unique(A.indices))


def _is_dense(counts: Array, length: int) -> Array:
    """Which rows, or columns, of this ``length`` have far more entries than the rest."""
    mean = counts.sum() / max(np.count_nonzero(counts), 1)
    return np.asarray(counts > max(10 * mean, math.sqrt(length)))


def row_order(A: Any, parts: int) -> Array:
    """The rows of a CSR array, so that runs with equal numbers of entries share few columns."""
    _, columns, heights = np.unique(A.indices, return_inverse=True, return_counts=True)
    widths = np.diff(A.indptr)
    (m, n), rows = (len(widths), len(heights)), np.arange(len(widths)).repeat(widths)
    # A dense row or column would make all rows seem close.
    keep = ~(_is_dense(heights, m)[columns] | _is_dense(widths, n)[rows])
    links = sparse.coo_array((keep[keep], (rows[keep], m + columns[keep])), (m + n, m + n))
    graph = (links + links.T).tocsr()
    # Numbered as a front, the graph also suits METIS's cache better.
    front = reverse_cuthill_mckee(graph, symmetric_mode=True)
    graph, is_row = graph[front][:, front], front < m
    weights = np.append(np.minimum(widths, -(-A.nnz // parts)), np.zeros(n, int))[front]
    part = metis.partition(graph, np.ones(parts), weights)
    return np.asarray(front[is_row][np.argsort(part[is_row], kind="stable")])
