"""Write a solution, or several side by side, with every digit. No format needs it all in memory."""

from __future__ import annotations

import errno
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from importlib.util import find_spec
from itertools import chain
from typing import IO
from zipfile import ZipFile

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.output.atomic import check_writable, replacing
from dkz_mpi.io.readers.shard_format import Member
from dkz_mpi.system import Array

_CHUNK = 1 << 16  # entries formatted at a time
_MOST_IN_MAT = 2**31 - 256  # bytes


def _write_lines(file: IO[bytes], blocks: Iterable[Array], complex_form: str, gap: str) -> None:
    # Python prints the shortest digits that read back as the same double.
    for block in blocks:
        form = (complex_form if block.dtype.kind == "c" else "{0!r}").format
        for part in np.array_split(block, block.size // _CHUNK + 1):
            rows = part.tolist()
            lines = map(form, rows) if part.ndim == 1 else (gap.join(map(form, r)) for r in rows)
            file.write("\n".join([*lines, ""]).encode())


def _whole(x: Member) -> Array:
    """For formats that need all of x at once: x in a temporary file, mapped into memory."""
    with tempfile.TemporaryFile() as file:
        file.writelines(block.tobytes() for block in x.runs)
        file.flush()
        return np.memmap(file, x.dtype, "r", shape=x.shape) if all(x.shape) else np.empty(x.shape)


def _npz(x: Member, file: IO[bytes]) -> None:
    with ZipFile(file, "w") as archive:
        x.add_to(archive)


def _mtx(x: Member, file: IO[bytes]) -> None:
    field, (rows, columns, *_) = "complex" if x.dtype.kind == "c" else "real", (*x.shape, 1)
    file.write(f"%%MatrixMarket matrix array {field} general\n{rows} {columns}\n".encode())
    _write_lines(file, _whole(x).T if columns > 1 else x.runs, "{0.real!r} {0.imag!r}", "")


def _table(gap: str, x: Member, file: IO[bytes]) -> None:
    _write_lines(file, x.runs, "{0.real!r}{0.imag:+}j", gap)


def _mat(x: Member, file: IO[bytes]) -> None:
    from scipy.io import savemat

    if np.prod(x.shape) * x.dtype.itemsize >= _MOST_IN_MAT:
        raise OSError(errno.EFBIG, "a .mat file holds at most 2 GB; use .h5 or .npy")
    savemat(file, {"x": _whole(x)}, oned_as="column")  # type: ignore[arg-type]


def _hdf5(x: Member, file: IO[bytes]) -> None:
    import h5py

    with h5py.File(file, "w") as root:
        root["x"] = _whole(x)


_WRITERS: dict[str, Callable[[Member, IO[bytes]], None]] = {
    ".npy": Member.write,
    ".mtx": _mtx,
    ".csv": partial(_table, ","),
    ".tsv": partial(_table, "\t"),
    ".npz": _npz,
    ".mat": _mat,
    ".h5": _hdf5,
    ".hdf5": _hdf5,
}


def _writer(path: str | os.PathLike[str]) -> Callable[[Member, IO[bytes]], None]:
    ending = os.path.splitext(path)[1].lower()
    if ending not in _WRITERS:
        raise InputError(
            f"{os.fspath(path)}: the solution's name must end in .npy, .mtx or .csv, "
            "or in .tsv, .npz, .mat or .h5"
        )
    if _WRITERS[ending] is _hdf5 and find_spec("h5py") is None:
        raise InputError(f"{os.fspath(path)}: writing HDF5 needs h5py; install dkz_mpi[hdf5]")
    return _WRITERS[ending]


def check_solution_path(path: str | os.PathLike[str]) -> None:
    """Raise `InputError` now if `write_solution` could not write there later."""
    _writer(path)
    check_writable(path)


def write_solution(path: str | os.PathLike[str], blocks: Iterable[Array], length: int) -> None:
    """Write the ``blocks`` of x, of ``length`` rows in all, in the format of the extension.

    On `OSError`, a previous file survives.
    """
    write, parts = _writer(path), iter(blocks)
    with replacing(path) as file:
        first = next(parts)
        x = Member("x", (length, *first.shape[1:]), first.dtype, chain([first], parts))
        if write not in (_mat, _hdf5):
            write(x, file)
            return
        with tempfile.TemporaryFile() as staged:  # their libraries seek, which a pipe cannot
            write(x, staged)
            staged.seek(0)
            shutil.copyfileobj(staged, file)
