"""NumPy's .npy. Rows are read with plain reads: pages of a memory map would count twice."""

from __future__ import annotations

import io
import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import reading
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.stored import OnDisk, matrix_shape, working_dtype
from dkz_mpi.io.selection import Selection
from dkz_mpi.system import Array

_LONGEST_HEADER = 10240  # bytes; NumPy refuses over 10,000
_SHORT_LINE = 512  # entries; up to this, reading past the unwanted part beats seeking over it


class Header(NamedTuple):
    """Where and how an array lies in a file."""

    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype[Any]
    offset: int

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize


def read_header(file: IO[bytes]) -> Header:
    """The header at the start of ``file``."""
    file = io.BytesIO(file.read(_LONGEST_HEADER))  # NumPy would read any length that is claimed
    old = npy_format.read_magic(file) == (1, 0)
    header = npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about headers that Python 2 wrote
        shape, fortran, dtype = header(file)
    if min(shape, default=0) < 0:
        raise ValueError(f"the shape is {shape}")
    return Header(shape, fortran, dtype, file.tell())


class _Slices:
    """An open file, sliced as the two-dimensional array whose lines it holds."""

    def __init__(self, file: IO[bytes], header: Header, shape: tuple[int, int]) -> None:
        self._file, self._header, self.shape = file, header, shape

    def _read(self, first: int, count: int) -> Array:
        _, _, dtype, offset = self._header
        self._file.seek(offset + first * dtype.itemsize)
        return np.frombuffer(self._file.read(count * dtype.itemsize), dtype, count)

    def __getitem__(self, index: tuple[slice, slice]) -> Array:
        (lines, part), width = index, self.shape[1]
        firsts = range(lines.start * width, lines.stop * width, width)
        length = part.stop - part.start
        if length < width > _SHORT_LINE:
            return np.stack([self._read(first + part.start, length) for first in firsts])
        return self._read(firsts.start, len(firsts) * width).reshape(-1, width)[:, part]


def check_size(where: str, header: Header, size: int) -> None:
    """Raise `InputError` unless a file of ``size`` bytes holds just the array of its header."""
    if size != header.end:
        fault = "is truncated" if size < header.end else "holds more than one array, or is damaged"
        raise InputError(
            f"{where}: {fault}: its header announces shape {header.shape}, which takes "
            f"{header.end} bytes, but there are {size}"
        )


def array_in(path: str, where: str, header: Header) -> OnDisk:
    """The array that lies in a file as its ``header`` says."""
    shape, dtype = matrix_shape(header.shape, where), working_dtype(header.dtype, where)
    lines = shape[::-1] if header.fortran else shape

    @contextmanager
    def opened() -> Iterator[_Slices]:
        with reading(where, "NumPy"), open(path, "rb") as file:
            yield _Slices(file, header, lines)

    chunks = 1, lines[1] if 0 < lines[1] <= _SHORT_LINE else 1
    return OnDisk(where, shape, dtype, opened, len(header.shape) < 2, header.fortran, chunks)


def read(selection: Selection) -> Contents:
    """Open a .npy file, reading only its header."""
    path = selection.path
    with reading(path, "NumPy"), open(path, "rb") as file:
        array = array_in(path, path, header := read_header(file))
        check_size(path, header, os.fstat(file.fileno()).st_size)
    return Contents(array)
