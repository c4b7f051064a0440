"""A matrix as a reader hands it over: in memory, or still on disk and read a slice at a time."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.inputs.matrices import csr
from dkz_mpi.io.faults import listing
from dkz_mpi.io.selection import Allow
from dkz_mpi.memory import require_memory
from dkz_mpi.system import Array, Matrix

TILE = 1 << 19  # entries handled at a time, so that temporaries stay at a few megabytes
_COMPLEX_FIELDS = re.compile(r"r(?:e|eal)?(?:_?part)?,i(?:m|mg|mag|maginary)?(?:_?part)?", re.I)


class Stored(ABC):
    """A matrix in a file. A one-dimensional array is a ``flat`` matrix of one column."""

    where: str
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    flat = False
    sparse = False
    nan_means = "NaN"
    unsure_axes: list[str] | None = None  # their names or "", if the file may have them reversed
    sliced = False  # whether rows are read when asked for, so that each rank can read its own

    @abstractmethod
    def rows(self, start: int, stop: int) -> Matrix:
        """Some rows: a C-contiguous array or a canonical CSR array, perhaps a view."""

    def entries_before(self, row: int) -> int:
        """How many entries the rows above ``row`` store."""
        return row * self.shape[1]

    def nearest_row(self, entries: float) -> int:
        """The row above which there are closest to so many entries."""
        row = bisect_left(range(self.shape[0]), entries, key=self.entries_before)
        if row and entries - self.entries_before(row - 1) < self.entries_before(row) - entries:
            return row - 1
        return row

    def whole(self) -> Matrix:
        """All the rows."""
        return self.rows(0, self.shape[0])

    def flipped(self) -> Stored:
        """The transpose."""
        return InMemory(self.where, self.whole().T)

    def split_last_column(self) -> tuple[Stored, Stored]:
        """The other columns, and the last."""
        matrix: Any = self.whole()
        return InMemory(self.where, matrix[:, :-1]), InMemory(self.where, matrix[:, -1:])


def working_dtype(stored: np.dtype[Any], where: str) -> np.dtype[Any]:
    """The type that the solver gets: single precision stays, all else becomes double."""
    if stored.names:  # HDF5 has long had no complex type, so writers make one of a record
        is_real = all(stored[name].kind in "iuf" for name in stored.names)
        if not (is_real and _COMPLEX_FIELDS.fullmatch(",".join(stored.names))):
            raise InputError(
                f"{where}: holds records with the fields {listing(stored.names)}, not numbers; "
                "save them as a plain array"
            )
        return np.result_type(*(working_dtype(stored[at], where) for at in (0, 1)), np.complex64)
    if stored.kind not in "biufc":
        held = {"O": "Python objects, which are never unpickled", "U": "text", "S": "text"}
        raise InputError(f"{where}: holds {held.get(stored.kind, f'{stored}')}, not numbers")
    if stored.kind == "c":
        return np.dtype(np.complex64 if stored.itemsize == 8 else np.complex128)
    return np.dtype(np.float32 if stored.kind == "f" and stored.itemsize == 4 else np.float64)


def matrix_shape(shape: tuple[int, ...], where: str) -> tuple[int, int]:
    """Rows and columns of an array of up to two dimensions."""
    if len(shape) > 2:
        raise InputError(f"{where}: has {len(shape)} dimensions {shape}, but a matrix has 2")
    rows, columns = (*shape, 1, 1)[:2]
    return int(rows), int(columns)


def check_width(columns: int, where: str) -> None:
    """Refuse more columns than a double can number, as it must while text is parsed."""
    if columns > 2**53:
        raise InputError(f"{where}: has {columns} columns, and the limit is 2^53")


class InMemory(Stored):
    """An array or a valid sparse matrix that was read whole. Repeated entries are summed."""

    def __init__(self, where: str, matrix: Any) -> None:
        self.where, self.flat = where, matrix.ndim < 2
        self.shape = matrix_shape(matrix.shape, where)
        self.dtype = working_dtype(matrix.dtype, where)
        self.sparse = not isinstance(matrix, np.ndarray)
        with np.errstate(over="ignore"):  # reported later, as an infinite entry with its place
            if self.sparse:
                require_memory(16 * self.shape[0], f"{where}: a matrix of shape {self.shape}")
                rows = matrix.astype(self.dtype, copy=False).reshape(self.shape).tocsr()
                rows.sum_duplicates()
                self._matrix: Any = csr(rows.data, rows.indices, rows.indptr, self.shape[1])
            else:
                self._matrix = np.ascontiguousarray(matrix, self.dtype).reshape(self.shape)

    def rows(self, start: int, stop: int) -> Matrix:
        matrix = self._matrix
        if not self.sparse:
            return np.asarray(matrix[start:stop])
        starts = matrix.indptr[start : stop + 1]
        part = slice(starts[0], starts[-1])
        starts = starts - starts[0] if start else starts
        return csr(matrix.data[part], matrix.indices[part], starts, self.shape[1])

    def entries_before(self, row: int) -> int:
        return int(self._matrix.indptr[row]) if self.sparse else super().entries_before(row)


@dataclass
class OnDisk(Stored):
    """A dense array that is read in tiles, straight into its final type and order.

    ``opened()`` gives something that is sliced as an array is. If ``transposed``, its first axis
    runs over the columns. Tiles hold whole ``chunks``, the units of a compressed file.
    """

    where: str
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    opened: Callable[[], AbstractContextManager[Any]]
    flat: bool = False
    transposed: bool = False
    chunks: tuple[int, int] = (1, 1)
    first_column: int = 0
    unpack: Callable[[Array], Array] = np.asarray
    nan_means: str = "NaN"
    sliced = True

    def rows(self, start: int, stop: int) -> Array:
        shape = stop - start, self.shape[1]
        what = f"{self.where}: {shape[0]} x {shape[1]} entries"
        require_memory(shape[0] * shape[1] * self.dtype.itemsize, what)
        block = np.empty(shape, self.dtype)
        target, top, left = block, start, self.first_column
        if self.transposed:
            target, top, left = block.T, left, top
        lines, width = target.shape
        tall, wide = self.chunks
        across = max(min(width, TILE // tall // wide * wide), wide)
        down = max(TILE // across // tall, 1) * tall
        with self.opened() as array, np.errstate(over="ignore", invalid="ignore"):
            for i in range(0, lines, down):
                for j in range(0, width, across):
                    into = target[i : i + down, j : j + across]
                    index = np.s_[
                        top + i : top + i + len(into), left + j : left + j + into.shape[1]
                    ]
                    tile = self.unpack(np.asarray(array[index[: len(array.shape)]]))
                    self._store(tile.reshape(into.shape), into)
        return block

    def _store(self, tile: Array, into: Array) -> None:
        if tile.dtype.names:
            into.real, into.imag = (tile[name] for name in tile.dtype.names)
            return
        into[...] = tile
        if into.dtype.kind == "i" and into.dtype != tile.dtype and (into != tile).any():
            raise InputError(f"{self.where}: {tile[into != tile][0]} is out of range for an index")

    def flipped(self) -> Stored:
        if self.flat or self.first_column:
            return super().flipped()
        return replace(self, shape=self.shape[::-1], transposed=not self.transposed)

    def split_last_column(self) -> tuple[Stored, Stored]:
        column = self.shape[1] - 1
        last = replace(self, shape=(self.shape[0], 1), first_column=column)
        return replace(self, shape=(self.shape[0], column)), last


def is_symmetric(stored: Stored) -> bool:
    """Whether a square matrix equals its transpose. It is read whole."""
    matrix = stored.whole()
    return not np.sum(matrix != matrix.T)


def finite_rows(stored: Stored, start: int, stop: int, allow: Allow = Allow.FINITE) -> Matrix:
    """Some rows, or `InputError` with the place of their first entry that is NaN or infinite."""
    block = stored.rows(start, stop)
    values = block.reshape(-1) if isinstance(block, np.ndarray) else block.data
    for offset in range(0, values.size, TILE):
        bad = allow.refuses(values[offset : offset + TILE])
        if not bad.any():
            continue
        at = offset + int(bad.argmax())
        if isinstance(block, np.ndarray):
            row, column = divmod(at, block.shape[1])
        else:
            row, column = int(np.searchsorted(block.indptr, at, "right")) - 1, block.indices[at]
        place = f"row {start + row + 1}, column {column + 1}"
        if stored.shape[1] == 1:
            place = f"entry {start + row + 1}"
        kind = stored.nan_means if np.isnan(values[at]) else "infinite"
        raise InputError(f"{stored.where}: {place} (counting from 1) is {kind}")
    return block
