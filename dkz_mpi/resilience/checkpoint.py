"""The checkpoint file: a first line, a line of JSON, x in little-endian, and their SHA-256.

Version 1, which later releases must go on reading, has nothing between these parts. The first line
is ``dkz_mpi checkpoint``. The last 32 bytes are the checksum of all before them. The JSON has:

    version             1
    shape               the rows and columns of A
    system, x0, bounds  64-bit fingerprints in hexadecimal, of which ``system`` covers A and b.
                        They detect mistakes, not forgery
    dtype               ``<f8`` or ``<c16``
    history             pairs of an iteration and its residual norm; the last belongs to x

Five more fields are optional, and the version is 1 with or without them:

    posed               a fingerprint of the row weights, the penalty and ``--real``; else zeros
    columns             the number of right-hand sides; else 1. With several, x is stored row by
                        row, and ``history`` has the last pair of each
    min_norm            false if the solve ran under ``--no-min-norm``; else true
    finished            true if the solve had come to its own end, and not to a limit or a signal;
                        else false
    damp                the damping of every solve that led to x, as it was given; else null

Version 2 is written only for a weight that was ``auto`` and has been chosen. It adds one field:

    choice              ``asked``, which is damp, l1 and noise as they were given; the ``weight``;
                        the ``trials``, each with a weight, a residual norm and a score or null; a
                        ``note``; and the ``status`` that the solve must end with, or null

Nothing else of a method is kept. So ``cg``, ``lsq``, adaptive sweeps and sweeps for images restart
from x, and after damped ``kaczmarz`` it is ``lsq`` that finishes the solve.
"""

from __future__ import annotations

import hashlib
import json
import math
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io import faults
from dkz_mpi.io.output.atomic import check_writable, replacing
from dkz_mpi.regularise.choosing import ChosenWeight
from dkz_mpi.result import Measurement, Status, Trial
from dkz_mpi.system import Array, Matrix, Rows, scramble

VERSION = 2
_MAGIC = b"dkz_mpi checkpoint\n"
_CHUNK = 1 << 17


class Identity(NamedTuple):
    """What a solve must share with the one that wrote a checkpoint, to end at the same answer."""

    shape: list[int]
    system: str
    x0: str
    bounds: str
    posed: str = "0" * 16
    """Of the weights, the penalty and ``real``. A file may lack this field and those below."""
    columns: int = 1
    """Of x. With several, it is stored row by row, and the history has one entry a column."""
    min_norm: bool = True


def _digest(rows: Array, columns: Array, values: Array) -> int:
    """A sum of one hash for each nonzero entry, so that neither order nor storage matters."""
    total = 0
    places = scramble(rows.astype(np.uint64) + np.uint64(1)) + np.uint64(2) * columns.astype(
        np.uint64
    )
    for shift, part in enumerate(
        (values.real, values.imag) if values.dtype.kind == "c" else (values,)
    ):
        words = scramble(
            scramble(places + np.uint64(shift)) ^ part.astype(np.float64).view(np.uint64)
        )
        total += int(words[part != 0].sum())
    return total


def fingerprint(parts: Sequence[Rows]) -> int:
    """These rows' term of the system's fingerprint, which is the sum over all ranks mod 2^64."""
    return sum(
        array_fingerprint(start, A, 0) + array_fingerprint(start, b, A.shape[1])
        for start, A, b in parts
    )


def array_fingerprint(first_row: int, array: Matrix, first_column: int) -> int:
    """The term of a matrix, or of a vector as one column, that has this place in the system."""
    values = array.reshape(-1) if isinstance(array, np.ndarray) else array.data[: array.indptr[-1]]
    total = 0
    for at in range(0, len(values), _CHUNK):
        entries = np.arange(at, min(at + _CHUNK, len(values)))
        if isinstance(array, np.ndarray):
            rows, columns = np.divmod(entries, math.prod(array.shape[1:]))
        else:
            rows = array.indptr.searchsorted(entries.astype(array.indptr.dtype), "right") - 1
            columns = array.indices[entries].astype(np.int64)
        total += _digest(first_row + rows, first_column + columns, values[entries])
    return total


def vector_fingerprint(block: range, *vectors: Array) -> int:
    """This rank's term of the fingerprint of some vectors. One with no dimensions is constant."""
    rows = (np.broadcast_to(vector, (1, len(block))) for vector in vectors)
    return sum(array_fingerprint(k, row, block.start) for k, row in enumerate(rows))


def identity(world: World, shape: tuple[int, int], *terms: int) -> Identity:
    """The `Identity` whose four fingerprints are the sums of all ranks' ``terms``. Collective."""
    sums = map(sum, zip(*world.allgather(terms), strict=True))
    system, x0, bounds, posed = (f"{total % 2**64:016x}" for total in sums)
    return Identity(list(shape), system, x0, bounds, posed)


def check_path(path: str) -> None:
    """Refuse a path that cannot be written, or that is a folder, a pipe or a device."""
    check_writable(path)
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path}: a checkpoint must be an ordinary file")


def header_of(path: str) -> dict[str, Any] | None:
    """That of the checkpoint which is at ``path`` now, if any. Refuses any other file."""
    if not os.path.exists(path) or not os.path.getsize(path):
        return None
    with faults.reading(path), open(path, "rb") as file:
        return _header(path, file)


def holds_another(path: str, solve: Identity) -> bool:
    """Whether an unfinished solve of another problem is at ``path``. Does not read x."""
    with suppress(OSError, ValueError), open(path, "rb") as file:
        file.seek(len(_MAGIC))
        header = json.loads(file.readline())
        return not header.get("finished") and _difference(header, solve) is not None
    return False


def write(
    path: str,
    solve: Identity,
    x: Iterator[Array],
    history: Sequence[Measurement],
    is_finished: bool,
    damp: float | str | None,
    choice: ChosenWeight | None,
) -> None:
    """Replace the checkpoint atomically. The last of ``history`` belongs to the blocks ``x``."""
    finite = [entry for entry in history if math.isfinite(entry.residual_norm)]
    if solve.columns > 1:
        finite = [Measurement(k, min(sys.float_info.max, residual)) for k, residual in history]
    blocks = (np.ascontiguousarray(part, part.dtype.newbyteorder("<")).reshape(-1) for part in x)
    first = next(blocks)
    header = {"version": 1, **solve._asdict(), "dtype": first.dtype.str, "history": finite}
    header |= {"finished": is_finished, "damp": damp}
    if choice and choice.asked:
        header |= {"version": 2, "choice": choice._asdict()}
    checksum = hashlib.sha256(start := _MAGIC + json.dumps(header).encode() + b"\n")
    with replacing(path) as file:
        file.write(start)
        for block in chain([first], blocks):
            checksum.update(data := block.view(np.uint8).data)
            file.write(data)
        file.write(checksum.digest())


def read_header(
    path: str, file: BinaryIO, solve: Identity
) -> tuple[str, list[Measurement], ChosenWeight | None]:
    """The type of x, its history and any chosen weight. Leaves the file where x starts.

    Refuses a damaged file, and one of another solve.
    """
    header = _header(path, file)
    if header["version"] > VERSION:
        raise InputError(f"{path}: checkpoint version {header['version']} needs a newer dkz_mpi")
    if difference := _difference(header, solve):
        raise InputError(f"{path}: the checkpoint belongs to a different {difference}")
    if solve.min_norm and not header.get("min_norm", True):
        raise InputError(f"{path}: the checkpoint comes from --no-min-norm, so resume with that")
    history = [Measurement(*row) for row in header["history"]]
    return header["dtype"], history, _choice(header.get("choice"))


def _choice(fields: Any) -> ChosenWeight | None:
    if fields is None:
        return None
    trials, status = tuple(Trial(*row) for row in fields["trials"]), fields["status"]
    return ChosenWeight(**fields | {"trials": trials, "status": status and Status(status)})


def _header(path: str, file: BinaryIO) -> dict[str, Any]:
    """Verify the checksum, read the header, and leave the file where x starts."""
    if (start := file.read(len(_MAGIC))) != _MAGIC:
        raise InputError(f"{path}: is not a checkpoint, or is damaged; it will not be overwritten")
    checksum, left = hashlib.sha256(start), os.fstat(file.fileno()).st_size - len(start) - 32
    while left > 0 and (piece := file.read(min(left, 8 * _CHUNK))):
        checksum.update(piece)
        left -= len(piece)
    if file.read() != checksum.digest():
        raise InputError(
            f"{path}: the checkpoint is damaged (wrong checksum); delete it to restart"
        )
    file.seek(len(start))
    return dict(json.loads(file.readline()))


def _difference(header: Any, solve: Identity) -> str | None:
    """How the solve that wrote a checkpoint differs from this one, if it does."""
    differences = {
        "shape": "system, of {} x {}".format(*header["shape"]),
        "system": "system, with other entries in A or b",
        "x0": "solve, from another x0, or with --start given to only one",
        "bounds": "solve, with other bounds",
        "posed": "solve, with other weights, another penalty, or another choice of --real",
        "columns": f"solve, with {header.get('columns', 1)} right-hand sides",
    }
    header = {**Identity._field_defaults, **header}
    return next(
        (how for key, how in differences.items() if header[key] != getattr(solve, key)), None
    )
