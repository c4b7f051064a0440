"""Sort a Matrix Market file by rows on disk, in memory that does not grow with the file."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from dkz_mpi.inputs.matrices import index_dtype
from dkz_mpi.io.faults import writing
from dkz_mpi.io.readers.compressed import CompressedRows
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.matrix_market import MatrixMarket
from dkz_mpi.io.readers.npy import Header, array_in
from dkz_mpi.io.readers.stored import OnDisk, Stored
from dkz_mpi.io.readers.triangles import Entries, assemble, repeats_note
from dkz_mpi.memory import require_disk
from dkz_mpi.system import Array

RUN = 1 << 20  # entries sorted in memory at a time
_BINS = 1 << 20  # entries are counted for at most so many groups of rows


def _append(path: str, array: Array) -> None:
    with writing(path), open(path, "ab") as file:
        file.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


def _spill(file: MatrixMarket, path: str, record: np.dtype[Any]) -> tuple[Array, int]:
    """Copy the entries to ``path``. Returns how many each bin has, and the rows in a bin."""
    height = -(-file.shape[0] // _BINS)
    counts = np.zeros(-(-file.shape[0] // height), np.int64)
    for entries in file.entries():
        _append(path, np.rec.fromarrays(list(entries), dtype=record))
        np.add.at(counts, entries.rows // height, 1)
    return counts, height


def _bands(file: MatrixMarket, folder: str) -> Iterator[tuple[int, Entries]]:
    """The height and the entries of each of the bands of rows that are small enough to sort."""
    index = index_dtype(*file.shape)
    record = np.dtype([("row", index), ("column", index), ("value", file.dtype)])
    unsorted = os.path.join(folder, "unsorted")
    counts, height = _spill(file, unsorted, record)
    band_of_bin = (counts + height).cumsum() // RUN
    tops = np.flatnonzero(np.diff(band_of_bin, prepend=-1)) * height
    # From the end backwards, so that the file shrinks as the bands grow.
    for start in reversed(range(0, counts.sum(), RUN)):
        run = np.fromfile(unsorted, record, offset=start * record.itemsize)
        os.truncate(unsorted, start * record.itemsize)
        bands = np.searchsorted(tops, run["row"], "right") - 1
        order = np.argsort(bands.astype(np.min_scalar_type(len(tops))), kind="stable")
        present, firsts = np.unique(bands[order], return_index=True)
        for band, part in zip(present, np.split(run[order], firsts[1:]), strict=True):
            _append(os.path.join(folder, f"band{band}"), part)
    for band, (top, bottom) in enumerate(zip(tops, [*tops[1:], file.shape[0]], strict=True)):
        path = os.path.join(folder, f"band{band}")
        _append(path, np.empty(0, record))
        run = np.fromfile(path, record)
        os.unlink(path)
        yield int(bottom - top), Entries(run["row"] - index(top), run["column"], run["value"])


def sorted_on_disk(file: MatrixMarket, folder: str) -> Contents:
    """The matrix of an open file, kept in the empty ``folder`` and read from there in slices."""
    columns = file.shape[1]
    scratch = file.most * (file.dtype.itemsize + 8) + 8 * file.shape[0]
    require_disk(scratch, os.path.dirname(folder) or ".", f"{file.announced}: sorting them")
    data, indices, starts = (os.path.join(folder, name) for name in ("data", "indices", "starts"))
    given = kept = 0
    _append(starts, np.zeros(1, np.int64))
    for height, entries in _bands(file, folder):
        if file.sparse:
            band: Any = assemble(file.path, (height, columns), entries)[0].whole()
            _append(data, band.data)
            _append(indices, band.indices.astype(index_dtype(columns)))
            _append(starts, band.indptr[1:].astype(np.int64) + kept)
            given, kept = given + len(entries.values), kept + len(band.data)
        else:
            band = np.zeros((height, columns), file.dtype)
            band[entries.rows, entries.columns] = entries.values
            _append(data, band)

    def array(path: str, dtype: Any, *shape: int) -> OnDisk:
        return array_in(path, file.path, Header(shape, False, np.dtype(dtype), 0))

    matrix: Stored
    if file.sparse:
        parts = array(data, file.dtype, kept), array(indices, index_dtype(columns), kept)
        pointers = array(starts, np.int64, file.shape[0] + 1)
        matrix = CompressedRows(file.path, file.shape, *parts, pointers)
    else:
        matrix = array(data, file.dtype, *file.shape)
    matrix.flat = file.flat
    return Contents(matrix, notes=file.notes + repeats_note(file.path, given - kept))
