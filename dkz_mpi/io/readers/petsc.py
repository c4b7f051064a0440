"""PETSc's binary files, as ``MatView`` and ``VecView`` write them. Rows are read when asked for.

A file is a run of big-endian objects, each of which starts with the number of its class. It does
not say how long its scalars are, so that is found from where the objects end. A type after the
file's name, as in ``FILE:complex64`` or ``FILE:A2:float64``, settles what their length leaves open.
"""

from __future__ import annotations

import math
import os
from collections import Counter
from contextlib import nullcontext
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import reading
from dkz_mpi.io.readers.compressed import CompressedRows, read_indices
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.npy import Header, array_in
from dkz_mpi.io.readers.petsc_types import may_be_complex64, may_be_float128
from dkz_mpi.io.readers.stored import OnDisk, Stored
from dkz_mpi.io.readers.variables import Variable, choose
from dkz_mpi.io.selection import Selection
from dkz_mpi.system import Array

_VECTOR, _MATRIX, _INDEX_SET = 1211214, 1211216, 1211218
_DENSE = -1  # in place of the number of entries
_SCALARS = {
    "float64": "real doubles",
    "complex128": "complex doubles",
    "float32": "real, in single precision",
    "complex64": "complex, in single precision",
}
_SAMPLE = 64  # numbers from each object, by which their type is judged


class _Object(NamedTuple):
    """A vector or a matrix whose numbers start at ``offset``."""

    shape: tuple[int, ...]
    entries: int
    offset: int


def _objects(file: IO[bytes], index: np.dtype[Any], scalar: np.dtype[Any]) -> list[_Object] | None:
    """What the file holds, or None unless it is made up exactly of objects with these types."""
    found, at, size = [], 0, os.fstat(file.fileno()).st_size
    while at < size:
        file.seek(at)
        start = file.read(4 * index.itemsize).ljust(4 * index.itemsize, b"\xff")
        kind, rows, columns, entries = np.frombuffer(start, index).tolist()
        if kind not in (_VECTOR, _MATRIX, _INDEX_SET) or rows < 0:
            return None
        at += (4 if kind == _MATRIX else 2) * index.itemsize
        if kind == _INDEX_SET:
            at += rows * index.itemsize
        elif kind == _VECTOR:
            found.append(_Object((rows,), _DENSE, at))
            at += rows * scalar.itemsize
        elif columns < 0 or entries < _DENSE:
            return None
        elif entries == _DENSE:
            found.append(_Object((rows, columns), _DENSE, at))
            at += rows * columns * scalar.itemsize
        else:  # the length of each row, then the column indices, then the values
            found.append(_Object((rows, columns), entries, at))
            at += (rows + entries) * index.itemsize + entries * scalar.itemsize
    return found if at == size else None


def _stored(
    path: str, name: str, found: _Object, index: np.dtype[Any], scalar: np.dtype[Any]
) -> Stored:
    where = f"{path}:{name}"

    def array(offset: int, dtype: np.dtype[Any], *shape: int) -> OnDisk:
        return array_in(path, where, Header(shape, False, dtype, offset))

    shape, entries, offset = found
    if entries == _DENSE:
        return array(offset, scalar, *shape)
    rows, columns = shape
    starts = np.zeros(rows + 1, np.int64)
    np.cumsum(read_indices(array(offset, index, rows), 0, rows, entries), out=starts[1:])
    if (starts[1:] < starts[:-1]).any():
        raise InputError(f"{where}: a row has a negative length; the file is damaged")
    pointers = OnDisk(where, (rows + 1, 1), starts.dtype, lambda: nullcontext(starts))
    indices = array(offset + rows * index.itemsize, index, entries)
    values = array(offset + (rows + entries) * index.itemsize, scalar, entries)
    return CompressedRows(where, (rows, columns), values, indices, pointers)


def _sample(
    path: str, objects: list[_Object], index: np.dtype[Any], scalar: np.dtype[Any]
) -> Array:
    """Some nonzero numbers of the first objects, spread over each."""
    words, found = np.memmap(path, np.uint8, "r"), [np.empty(0, scalar)]
    for shape, entries, offset in objects[:_SAMPLE]:
        count = math.prod(shape) if entries == _DENSE else entries
        if entries != _DENSE:
            offset += (shape[0] + entries) * index.itemsize
        values = words[offset : offset + count * scalar.itemsize].view(scalar)
        for part in np.array_split(values, _SAMPLE):
            found.append(part[np.flatnonzero(part[: _SAMPLE**2])[:1]])
    return np.concatenate(found).astype(scalar)


def _check_type(path: str, name: str, sample: Array) -> None:
    """Refuse numbers that may well be of another type with the same length."""
    if name == "float64" and may_be_complex64(sample):
        raise InputError(
            f"{path}: PETSc does not record the type of its numbers, and these may be real doubles "
            f"or complex in single precision; give it as {path}:float64 or {path}:complex64"
        )
    if name == "complex128" and may_be_float128(sample):
        raise InputError(
            f"{path}: PETSc does not record the type of its numbers, and these may be in quadruple "
            f"precision, which cannot be read; if they are complex, give it as {path}:complex128"
        )


def read(selection: Selection) -> Contents:
    """Open the wanted objects. Matrices are named A, A2, A3... and vectors b, b2, b3..."""
    path = selection.path
    wanted, _, given = (selection.name or "").rpartition(":")
    if is_given := given in _SCALARS:
        selection = selection._replace(name=wanted or None)
    with reading(path), open(path, "rb") as file:
        index = np.dtype(">i8" if file.read(4) == bytes(4) else ">i4")
        for kind in [given] if is_given else _SCALARS:
            scalar = np.dtype(kind).newbyteorder(">")
            if (objects := _objects(file, index, scalar)) is not None:
                break
        else:
            other = f"its numbers are not {given}, or " if is_given else ""
            raise InputError(
                f"{path}: this PETSc file is damaged or truncated, or {other}it holds more than "
                "matrices, vectors and index sets"
            )
        if not is_given:
            with np.errstate(all="ignore"):
                _check_type(path, kind, _sample(path, objects, index, scalar))
    variables, seen = {}, Counter[str]()
    for found in objects:
        seen[letter := "b" if len(found.shape) == 1 else "A"] += 1
        name = letter if seen[letter] == 1 else f"{letter}{seen[letter]}"
        variables[name] = Variable(found.shape, partial(_stored, path, name, found, index, scalar))
    contents = choose(selection, variables)
    contents.notes.append(f"{path}: read PETSc's numbers as {_SCALARS[kind]}")
    return contents
