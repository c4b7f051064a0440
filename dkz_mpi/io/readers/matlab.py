"""MATLAB's .mat, versions 4 to 7, through SciPy. Version 7.3 is HDF5."""

from __future__ import annotations

import os
import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np
from scipy.io import loadmat

from dkz_mpi.io.faults import reading
from dkz_mpi.io.readers.compressed import checked
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.variables import Variable, choose
from dkz_mpi.io.selection import Selection
from dkz_mpi.memory import require_memory
from dkz_mpi.phrases import printable

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CHARACTERS, _SPARSE, _LAST_NUMERIC = 4, 5, 15  # classes of arrays
_COMPLEX_FLAG = 0x800


def _check_stream(file: IO[bytes], size: int, order: str, held: int) -> int:
    """Decompress an element and discard it, so that its checksum is verified before it is used.

    Returns its size in memory, which must fit beside the bytes that are ``held`` already.
    """
    stream, inflated = zlib.decompressobj(), 0
    for done in range(0, size, 1 << 14):
        part = stream.decompress(file.read(min(size - done, 1 << 14)))
        if not inflated and len(part) >= 8:  # its tag says at once how long it is
            inflated = struct.unpack(f"{order}II", part[:8])[1]
            require_memory(held + inflated, f"{file.name}: its variables")
    return inflated


def _check_elements(file: IO[bytes], start: int, stop: int, order: str) -> list[int]:
    """The types of the elements between two offsets, once their tags are known to be sound.

    SciPy indexes a C table with the type in each tag, so a damaged one crashes the process.
    """
    kinds, held = [], 0
    while start < stop:
        file.seek(start)
        kind, size = struct.unpack(f"{order}II", file.read(8))
        if kind >> 16:  # a small element, which lies within its tag
            kind, size = kind & 0xFFFF, 0
        end = start + 8 + size
        if end > stop or kind not in (*_PLAIN_TYPES, _MATRIX, _COMPRESSED):
            raise ValueError(f"the element at byte {start} is incomplete or of no known type")
        if kind == _COMPRESSED:
            held += _check_stream(file, size, order, held)
        elif kind == _MATRIX and size:
            _check_array(file, start, end, order)
        kinds.append(kind)
        start = end + (0 if kind == _COMPRESSED else -size % 8)
    return kinds


def _check_array(file: IO[bytes], start: int, end: int, order: str) -> None:
    _, _, flags, _, _, _, rows, columns = struct.unpack(f"{order}8I", file.read(32))
    inner, array_class = _check_elements(file, start + 8, end, order), flags & 0xFF
    # Flags, shape, name and values; then indices and pointers; then imaginary parts.
    parts = 6 if array_class == _SPARSE else 4
    if flags & _COMPLEX_FLAG:
        parts += 1
    plain = len(inner) == parts and _PLAIN_TYPES.issuperset(inner)
    if _CHARACTERS <= array_class <= _LAST_NUMERIC and not plain:
        raise ValueError(f"the array at byte {start} lacks some of its parts")
    if array_class < _CHARACTERS and rows * columns > end - start:  # cells, structs and objects
        raise ValueError(f"the array at byte {start} is too short for its shape")


def _variables(path: str, name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    """The arrays of numbers in a variable, which may be a struct such as SuiteSparse's Problem."""
    if getattr(value, "dtype", np.dtype(object)).kind in "biufc":
        yield name, Variable(value.shape, partial(checked, f"{path}:{printable(name)}", value))
    elif isinstance(value, np.ndarray) and value.size == 1:
        for field in value.dtype.names or ():
            yield from _variables(path, f"{name}/{field}", value[field].item())


def read(selection: Selection) -> Contents:
    """Read the wanted variables of a .mat file, whole."""
    path = selection.path
    with reading(path, "MATLAB"), open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about objects, which are not looked at
        header, size = file.read(_HEADER_BYTES), os.fstat(file.fileno()).st_size
        require_memory(size, f"{path}: its variables")
        if 0 not in header[:4]:  # version 4 has no header and no tags
            order = "<" if header.endswith(b"IM") else ">"
            _check_elements(file, _HEADER_BYTES, size, order)
        loaded = {
            name: value
            for name, value in loadmat(path, appendmat=False).items()
            if name[:2] != "__"
        }
        found = (pair for name, value in loaded.items() for pair in _variables(path, name, value))
        return choose(selection, {name: v for name, v in found if 0 not in v.shape or name == "A"})
