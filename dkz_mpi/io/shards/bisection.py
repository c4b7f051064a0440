"""Group the rows of a sparse matrix so that the groups share few columns.

Rows and columns are the vertices of one graph, and each entry joins its row to its column, so
the matrix may have any shape and order. METIS halves that graph, then each half, and so on. A
column that both halves touch stays in both, since each further cut of it widens the halo again.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dkz_mpi.inputs.matrices import csr, index_dtype
from dkz_mpi.precondition.cholesky import metis
from dkz_mpi.system import Array

_IMBALANCE = 0.03  # of a group's entries, over all the halvings that make it
_DENSE = 10  # times the mean number of entries


def _pattern(indices: Array, starts: Array, columns: int) -> Any:
    return csr(np.ones(len(indices), bool), indices, starts, columns)


def _kept(pattern: Any, keep: Array) -> Any:
    """Only the entries to ``keep``, without the columns that then link no two rows."""
    links = np.bincount(pattern.indices[keep], minlength=pattern.shape[1]) > 1
    keep = keep & links[pattern.indices]
    numbers = links.cumsum(dtype=index_dtype(len(links))) - 1
    starts = np.append(0, keep.cumsum())[pattern.indptr]
    return _pattern(numbers[pattern.indices[keep]], starts, int(links.sum()))


def _is_dense(counts: Array, length: int) -> Array:
    """Which rows, or columns, of this ``length`` have far more entries than the rest."""
    mean = counts.sum() / max(np.count_nonzero(counts), 1)
    return np.asarray(counts > max(_DENSE * mean, math.sqrt(length)))


def _links(A: Any) -> Any:
    """The pattern of A without its dense rows and columns, which make all rows seem close."""
    touched, indices, heights = np.unique(A.indices, return_inverse=True, return_counts=True)
    widths = np.diff(A.indptr)
    dense = _is_dense(heights, len(widths))[indices] | _is_dense(widths, len(touched)).repeat(
        widths
    )
    return _kept(_pattern(indices, A.indptr, len(touched)), ~dense)


def _graph(links: Any) -> tuple[Array, Array]:
    """The starts and the neighbours of the vertices: first the rows, then the columns."""
    columns, index = links.tocsc(), np.int64
    starts = np.concatenate([links.indptr, columns.indptr[1:].astype(index) + links.nnz])
    return starts, np.concatenate([links.indices.astype(index) + links.shape[0], columns.indices])


def _fronts(links: Any) -> Array:
    """The rows in reverse Cuthill-McKee order, in which sweeps move as a front across the graph."""
    starts, neighbours = _graph(links)
    graph = csr_array(_pattern(neighbours, starts, len(starts) - 1))
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    return np.asarray(order[order < links.shape[0]])


def _sides(links: Any, weights: Array, share: float, slack: float) -> Array:
    """For each row, 0 if it is in the half that is to have this ``share`` of the weight, else 1."""
    if not links.nnz:
        return np.zeros(len(weights), int)
    sides = metis.partition(
        *_graph(links),
        2,
        np.append(weights, np.zeros(links.shape[1], int)),
        shares=[share, 1 - share],
        seed=0,
        ufactor=max(int(1000 * slack), 1),
    )
    return sides[: len(weights)]


def _groups(links: Any, rows: Array, entries: Array, parts: int, slack: float) -> Iterator[Array]:
    """The ``rows``, which have these ``links`` and so many ``entries``, in ``parts`` groups."""
    if parts == 1 or len(rows) <= parts:
        yield from np.array_split(rows, parts)
        return
    left = parts // 2
    # A row that outweighs a whole group fills only one.
    share, weights = left / parts, np.minimum(entries, -(-entries.sum() // parts))
    sides = _sides(links, weights, share, slack)
    order = np.argsort(sides, kind="stable")
    # METIS may miss the balance. Then the cut moves along the order, and leaves no group empty.
    before = np.append(0, weights[order].cumsum())
    least = np.searchsorted(before, before[-1] * (share - slack * (1 - share)))
    most = np.searchsorted(before, before[-1] * share * (1 + slack), "right") - 1
    cut = np.clip(np.count_nonzero(sides == 0), min(least, most), max(least, most))
    cut = np.clip(cut, left, len(rows) - (parts - left))
    for half, count in ((np.sort(order[:cut]), left), (np.sort(order[cut:]), parts - left)):
        own = links[half]
        own = _kept(own, own.data)
        yield from _groups(own, rows[half], entries[half], count, slack)


def group_rows(A: Any, parts: int) -> list[Array]:
    """The rows of a CSR array in groups of about equal entries, each in the order to sweep it."""
    links = _links(A)
    rows = _fronts(links)
    links, entries = links[rows], np.diff(A.indptr)[rows].astype(np.int64)
    return list(_groups(links, rows, entries, parts, _IMBALANCE / parts.bit_length()))
