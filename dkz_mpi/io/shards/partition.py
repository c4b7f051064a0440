"""Reorder a system's rows so that its shards have thin halos.

METIS cuts, with a fixed seed. No shard has over 3% more nonzeros than the mean, give or take two
rows. Within a shard, rows are in reverse Cuthill-McKee order: a sweep then moves through a mesh as
a front, which saves iterations. If A is dense, or no thinner halo is found, no row moves.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.io.readers.stored import InMemory, Stored, finite_rows
from dkz_mpi.memory import require_memory
from dkz_mpi.system import Array

# Most of this is for the coarser graphs of METIS. Random patterns need the most, and grids half.
_ENTRY_BYTES, _ROW_BYTES = 300, 100


class Arrangement(NamedTuple):
    """A system as it is cut at ``edges``. If rows have moved, ``origins`` has their old numbers."""

    A: Stored
    b: Stored | None
    edges: tuple[int, ...]
    origins: Array | None = None


def _distinct(indices: Array) -> int:
    return int(np.count_nonzero(np.diff(np.sort(indices), prepend=-1)))


def halo(A: Any, edges: Sequence[int]) -> int:
    """The columns that each block of a CSR array touches, summed, less those that any touches."""
    blocks = (A.indices[start:stop] for start, stop in pairwise(A.indptr[list(edges)]))
    return sum(map(_distinct, blocks)) - _distinct(A.indices)


def partitioned(given: Arrangement) -> tuple[Arrangement, str]:
    """An arrangement with a thinner halo, or else the ``given`` one. Returns it with a note."""
    A, b, edges, numbers = given
    if not A.sparse:
        return given, f"{A.where}: is dense, so --partition has nothing to gain; no row has moved"
    rows, entries = A.shape[0], A.entries_before(A.shape[0])
    require_memory(
        _ENTRY_BYTES * entries + _ROW_BYTES * rows,
        f"{A.where}: partitioning {rows} rows with {entries} entries",
        "split it on a larger machine, or without --partition",
    )
    matrix: Any = finite_rows(A, 0, rows)
    column: Any = b and finite_rows(b, 0, rows)
    if before := halo(matrix, edges):
        from dkz_mpi.io.shards.bisection import group_rows

        groups = group_rows(matrix, len(edges) - 1)
        origins, edges = np.concatenate(groups), (0, *accumulate(map(len, groups)))
        matrix = matrix[origins]
        if (after := halo(matrix, edges)) < before:
            b = b and InMemory(b.where, column[origins])
            origins = origins if numbers is None else numbers[origins]
            moved = Arrangement(InMemory(A.where, matrix), b, edges, origins)
            return moved, f"the halo is {before:,} in the given order, and {after:,} partitioned"
    return given, (
        f"the halo is {before:,} in the given order, and partitioning finds none thinner; "
        "no row has moved"
    )
