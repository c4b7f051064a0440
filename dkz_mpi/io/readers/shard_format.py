"""The shard format: an .npz file with some rows of a system, and a label that says which.

It is not compressed, and its checksums are verified on loading. Its members are:

- ``shard.json``: ``version``; ``set``, a random id of the split; ``index``; ``count``; ``shape`` of
  the whole A; ``edges``, the first row of each shard and then the number of rows.
- ``data``, ``indices``, ``indptr``, ``shape``, ``format``: sparse rows, as SciPy saves CSR.
- ``A``: dense rows, in place of those.
- ``b``: these rows of b, if there is one; a matrix if there are several.
- ``row``: each row's original number from 0, if rows were partitioned or dropped.
- ``names.json``: ``columns`` and ``sides``, if a header named those of A or of B.
"""

from __future__ import annotations

import json
import os
import re
import zipfile
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from dkz_mpi.errors import InputError
from dkz_mpi.inputs.values import whole
from dkz_mpi.io.faults import escaped, reading
from dkz_mpi.system import Array

# Version 2 adds several right-hand sides, of which a reader of version 1 would take the first.
# Other shards are still written as version 1.
VERSION = 2
# The rows' numbers before they were partitioned. Beside CSR arrays, every reader of version 1
# passes over this name, where it would suggest any other as b.
ORIGINS = "row"
_LABEL, _NAMES = "shard.json", "names.json"
LONGEST_LABEL = 100_000_000  # bytes
_EDGES = re.compile(rb'"edges"\s*:')


class ShardLabel(NamedTuple):
    """Shard ``index`` has rows ``edges[index]`` up to ``edges[index + 1]`` of the whole."""

    set_id: str
    index: int  # type: ignore[assignment]
    edges: tuple[int, ...]
    columns: int

    @property
    def shards(self) -> int:
        return len(self.edges) - 1


class ShardNames(NamedTuple):
    """What a table's header called the columns of A, and the right-hand sides."""

    columns: list[str] | None = None
    sides: list[str] | None = None


class Member(NamedTuple):
    """An array to write, given as consecutive runs of its entries."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    runs: Iterable[Array]


@lru_cache(maxsize=1)
def _edges(text: bytes) -> tuple[int, ...]:
    """Every shard repeats the edges of all, so a rank that has many shards parses them once."""
    return tuple(map(int, json.loads(text)))


def _text(archive: zipfile.ZipFile, member: str) -> bytes:
    if archive.getinfo(member).file_size > LONGEST_LABEL:
        raise InputError(
            f"{archive.filename}: its {member} is longer than the limit of {LONGEST_LABEL:,} bytes"
        )
    with archive.open(member) as file:
        return file.read(LONGEST_LABEL)


def read_label(path: str) -> ShardLabel | None:
    """The label of a shard, or None for any other file."""
    with (
        reading(path, ".npz" if path.lower().endswith(".npz") else "zip"),
        open(path, "rb") as file,
    ):
        if file.read(4) != b"PK\3\4":
            return None
        with zipfile.ZipFile(file) as archive:
            if _LABEL not in archive.namelist():
                return None
            text = _text(archive, _LABEL)
        key = _EDGES.search(text)
        start, stop = (key.end(), text.index(b"]", key.end()) + 1) if key else (0, 0)
        fields = json.loads(text[:start] + b"[]" + text[stop:] if key else text)
        if whole(fields["version"], f"{path}: the version", 1) > VERSION:
            raise InputError(
                f"{path}: is a shard of version {fields['version']}, and this dkz_mpi reads up "
                f"to {VERSION}; upgrade it, or split the system again"
            )
        rows, columns = map(int, fields["shape"])
        label = ShardLabel(
            str(fields["set"]), int(fields["index"]), _edges(text[start:stop]), columns
        )
        if (label.shards, label.edges[-1]) != (fields["count"], rows) or label.shards < 1:
            raise ValueError("its label contradicts itself")
        return label


def read_names(archive: zipfile.ZipFile) -> ShardNames | None:
    """The names in a shard, or None for any other archive."""
    members = archive.namelist()
    if _LABEL not in members:
        return None
    fields = json.loads(_text(archive, _NAMES)) if _NAMES in members else {}
    lists = (fields.get(key) for key in ShardNames._fields)
    return ShardNames(*([escaped(str(name)) for name in some] if some else None for some in lists))


def has_moved_rows(path: str) -> bool:
    """Whether a file is a shard whose rows do not follow each other in the original."""
    if not os.path.isfile(path) or read_label(path) is None:
        return False
    with reading(path, ".npz"), zipfile.ZipFile(path) as archive:
        return f"{ORIGINS}.npy" in archive.namelist()


def original_rows(path: str, rows: Array) -> Array:
    """The numbers that some rows of a shard had before the split. Other files keep theirs."""
    if has_moved_rows(path):
        with reading(path, ".npz"), np.load(path) as arrays:
            return np.asarray(arrays[ORIGINS][rows])
    label = read_label(path) if os.path.isfile(path) else None
    return rows + label.edges[label.index] if label else rows


def refuse_lone_shard(path: str) -> None:
    """Raise `InputError` if a file that stands for a whole system is one shard of several."""
    label = read_label(path) if os.path.isfile(path) else None
    if label and label.shards > 1:
        raise InputError(
            f"{path}: is only shard {label.index} of {label.shards}; "
            "write {rank} in place of its number"
        )


def write_shard(
    file: IO[bytes], label: ShardLabel, members: Sequence[Member], names: ShardNames | None = None
) -> None:
    """Write a shard, holding one run of one array at a time."""
    has_sides = any(member.name == "b" and len(member.shape) > 1 for member in members)
    fields = {
        "version": 2 if has_sides else 1,
        "set": label.set_id,
        "index": label.index,
        "count": label.shards,
        "shape": [label.edges[-1], label.columns],
        "edges": label.edges,
    }
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_LABEL), json.dumps(fields))
        if names and any(names):
            archive.writestr(zipfile.ZipInfo(_NAMES), json.dumps(names._asdict()))
        for name, shape, dtype, runs in members:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
                npy_format.write_array_header_1_0(member, header)
                for run in runs:
                    member.write(np.ascontiguousarray(run, dtype).tobytes())
