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
import zipfile
from collections.abc import Iterable, Sequence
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

    def write(self, file: IO[bytes]) -> None:
        """Write it as .npy. ``numpy.save`` fails on pipes, and hides why a write failed."""
        header = {"descr": self.dtype.str, "fortran_order": False, "shape": self.shape}
        npy_format.write_array_header_1_0(file, header)
        for run in self.runs:
            file.write(np.asarray(run, self.dtype).tobytes())

    def add_to(self, archive: zipfile.ZipFile) -> None:
        """Write it into an .npz file."""
        with archive.open(f"{self.name}.npy", "w", force_zip64=True) as file:
            self.write(file)


def _json(archive: zipfile.ZipFile, member: str) -> Any:
    if archive.getinfo(member).file_size > LONGEST_LABEL:
        raise InputError(
            f"{archive.filename}: its {member} is longer than the limit of {LONGEST_LABEL:,} bytes"
        )
    with archive.open(member) as file:
        return json.loads(file.read(LONGEST_LABEL))


def label_of(archive: zipfile.ZipFile) -> ShardLabel | None:
    """The label of a shard, or None for any other archive."""
    if _LABEL not in archive.namelist():
        return None
    fields, path = _json(archive, _LABEL), archive.filename
    if whole(fields["version"], f"{path}: the version", 1) > VERSION:
        raise InputError(
            f"{path}: is a shard of version {fields['version']}, and this dkz_mpi reads up "
            f"to {VERSION}; upgrade it, or split the system again"
        )
    (rows, columns), edges = map(int, fields["shape"]), tuple(map(int, fields["edges"]))
    label = ShardLabel(str(fields["set"]), int(fields["index"]), edges, columns)
    if (label.shards, edges[-1]) != (fields["count"], rows) or label.shards < 1:
        raise ValueError("its label contradicts itself")
    return label


def read_label(path: str) -> ShardLabel | None:
    """The label of a shard, or None for any other file, or for a pipe."""
    if not (os.path.isfile(path) and zipfile.is_zipfile(path)):
        return None
    kind = ".npz" if path.lower().endswith(".npz") else "zip"
    with reading(path, kind), zipfile.ZipFile(path) as archive:
        return label_of(archive)


def read_names(archive: zipfile.ZipFile) -> ShardNames:
    """The names in a shard."""
    fields = _json(archive, _NAMES) if _NAMES in archive.namelist() else {}
    lists = (fields.get(key) for key in ShardNames._fields)
    return ShardNames(*([escaped(str(name)) for name in some] if some else None for some in lists))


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
        for member in members:
            member.add_to(archive)
