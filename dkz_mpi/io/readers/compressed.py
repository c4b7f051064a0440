"""Sparse matrices kept as ``data``, ``indices`` and ``indptr``, checked before SciPy sees them.

SciPy's compiled routines trust these arrays, so a damaged index would crash the process.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.inputs.matrices import csr, index_dtype
from dkz_mpi.io.readers.stored import InMemory, OnDisk, Stored
from dkz_mpi.memory import require_memory
from dkz_mpi.system import Array, Matrix


def _check_indices(indices: Array, size: int, where: str) -> None:
    if indices.size and not 0 <= indices.min() <= indices.max() < size:
        bad = indices[(indices < 0) | (indices >= size)][0]
        raise InputError(f"{where}: the index {bad} is out of range, 0 to {size - 1}")


def _check_starts(starts: Array, entries: int, where: str) -> None:
    if starts[0] < 0 or starts[-1] > entries or (starts[1:] < starts[:-1]).any():
        raise InputError(f"{where}: the pointers do not rise from 0 to the {entries} entries")


def checked(where: str, matrix: Any) -> Stored:
    """An array or a sparse matrix that a library has loaded."""
    if hasattr(matrix, "indptr"):
        size = matrix.shape[0 if matrix.format == "csc" else -1]
        _check_indices(matrix.indices, size // getattr(matrix, "blocksize", (1, 1))[1], where)
        _check_starts(matrix.indptr, len(matrix.indices), where)
    return InMemory(where, matrix)


def read_indices(array: OnDisk, start: int, stop: int, limit: int) -> Array:
    """Part of an array of indices up to ``limit``, in the narrowest type that holds them."""
    return replace(array, dtype=np.dtype(index_dtype(limit))).rows(start, stop).reshape(-1)


class CompressedRows(Stored):
    """A CSR matrix on disk."""

    sparse = sliced = True

    def __init__(
        self, where: str, shape: tuple[int, int], data: OnDisk, indices: OnDisk, starts: OnDisk
    ) -> None:
        self.where, self.shape, self.dtype = where, shape, data.dtype
        self._data, self._indices, self._starts = data, indices, starts
        self._entries = data.shape[0]
        if (
            (data.shape[1], indices.shape, starts.shape) != (1, data.shape, (shape[0] + 1, 1))
            or min(shape) < 0
            or (self.entries_before(0), self.entries_before(shape[0])) != (0, self._entries)
        ):
            raise InputError(f"{where}: the values, indices and pointers do not fit its shape")

    def entries_before(self, row: int) -> int:
        return int(read_indices(self._starts, row, row + 1, self._entries)[0])

    def rows(self, start: int, stop: int) -> Matrix:
        starts = read_indices(self._starts, start, stop + 1, self._entries)
        _check_starts(starts, self._entries, self.where)
        first, last = int(starts[0]), int(starts[-1])
        what = f"{self.where}: {last - first} entries"
        require_memory((last - first) * (self.dtype.itemsize + 4), what)
        indices = read_indices(self._indices, first, last, self.shape[1])
        _check_indices(indices, self.shape[1], self.where)
        starts -= first
        block: Any = csr(self._data.rows(first, last).reshape(-1), indices, starts, self.shape[1])
        block.sum_duplicates()
        return block  # type: ignore[no-any-return]
