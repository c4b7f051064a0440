"""Cut a system into shards, one a site, without ever holding a whole shard."""

from __future__ import annotations

import os
import secrets
import tempfile
from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.inputs.matrices import index_dtype
from dkz_mpi.io.distribute.balance import counts_between, nearest_row
from dkz_mpi.io.distribute.design import apply_design
from dkz_mpi.io.distribute.opening import Remarks, columns_note
from dkz_mpi.io.distribute.sites import is_per_site, site_path
from dkz_mpi.io.faults import writing
from dkz_mpi.io.output.atomic import check_writable, replacing
from dkz_mpi.io.readers.contents import GUESS, Contents, Selection, TableFlags
from dkz_mpi.io.readers.detect import files_behind, open_file, reader_for, split_name
from dkz_mpi.io.readers.matrix_market import MatrixMarket
from dkz_mpi.io.readers.operands import (
    as_column,
    as_matrix,
    check_length,
    check_one_b,
    dense_columns,
    is_one_vector,
    open_vectors,
    select_matrix,
)
from dkz_mpi.io.readers.stored import TILE, Stored, finite_rows
from dkz_mpi.io.readers.text.decode import open_text
from dkz_mpi.io.shards.format import ORIGINS, Label, Member, Names, refuse_lone_shard, write_shard
from dkz_mpi.io.shards.partition import Arrangement, partitioned
from dkz_mpi.io.shards.sorting import sorted_on_disk
from dkz_mpi.memory import require_disk
from dkz_mpi.system import Array, even_counts

MOST_PARTS = 100_000
_EDGE_BYTES = 3  # the least that one of the edges takes in a label


class Shard(NamedTuple):
    """A file that was written, its rows of the whole, and how many entries they store."""

    path: str
    rows: range
    entries: int


def _open(selection: Selection, scratch: str) -> Contents:
    refuse_lone_shard(selection.path)
    with open_text(selection.path) as text:
        if reader_for(selection, text) == "matrix_market":
            file = MatrixMarket(text)
            if min(file.shape):
                return sorted_on_disk(file, scratch)
    return open_file(selection)


def _open_b(b: str, a: str, system: Contents, flags: TableFlags) -> Contents:
    rows = system.A.shape[0]
    found = open_vectors(
        b,
        length=rows,
        width=None,
        flags=flags.for_vectors(),
        decimal_commas=system.decimal_commas,
    )
    if is_one_vector([found.A.shape], rows):
        found = as_column(found)
    check_length(b, found.A.shape, a, system.A.shape)
    if found.A.shape[1] > 1:
        found.notes.append(f"{b}: has {found.A.shape[1]} right-hand sides")
    return found


def _runs(stored: Stored, rows: range) -> Iterator[Any]:
    """The checked rows, about a tile's worth of entries at a time."""
    start = rows.start
    while start < rows.stop:
        full = nearest_row(stored, stored.entries_before(start) + TILE)
        stop = min(max(full, start + 1), start + TILE, rows.stop)
        yield finite_rows(stored, start, stop)
        start = stop


def _count(stored: Stored, rows: range) -> int:
    return sum(run.size for run in _runs(stored, rows))


def _pointers(A: Stored, rows: range) -> Iterator[Array]:
    done = 0
    yield np.zeros(1, np.int64)
    for run in _runs(A, rows):
        yield run.indptr[1:].astype(np.int64) + done
        done += len(run.data)


def _members(system: Arrangement, shard: Shard) -> Iterator[Member]:
    (A, b, _, origins), (_, rows, entries) = system, shard
    shape = len(rows), A.shape[1]
    if A.sparse:
        index = np.dtype(index_dtype(shape[0] + 1, shape[1], entries))
        yield Member("format", (), np.dtype("S3"), [np.array(b"csr")])
        yield Member("shape", (2,), np.dtype(np.int64), [np.array(shape)])
        yield Member("data", (entries,), A.dtype, (run.data for run in _runs(A, rows)))
        yield Member("indices", (entries,), index, (run.indices for run in _runs(A, rows)))
        yield Member("indptr", (shape[0] + 1,), index, _pointers(A, rows))
    else:
        yield Member("A", shape, A.dtype, _runs(A, rows))
    if b is not None:
        sides = b.shape[1:] if b.shape[1] > 1 else ()
        runs = (dense_columns(run, b.where) for run in _runs(b, rows))
        yield Member("b", (len(rows), *sides), b.dtype, runs)
    if origins is not None:
        yield Member(ORIGINS, shape[:1], np.dtype(np.int64), [origins[rows.start : rows.stop]])


def _edges(A: Stored, parts: int) -> tuple[int, ...]:
    rows, entries = A.shape[0], A.entries_before(A.shape[0])
    counts = even_counts(rows, parts)
    if A.sparse and entries:
        cuts = [nearest_row(A, entries * part / parts) for part in range(1, parts)]
        counts = counts_between(cuts, rows)
    return 0, *accumulate(counts)


def _check_paths(paths: list[str], inputs: list[str]) -> None:
    for spec in inputs:
        if is_per_site(spec):
            raise InputError(f"{spec}: split takes one whole file, not one a site")
        if not os.path.exists(split_name(spec)[0]):
            raise InputError(f"{spec}: no such file")
    files = [split_name(spec)[0] for spec in inputs]
    read = {os.path.realpath(path) for file in files for path in (file, *files_behind(file))}
    for path in paths:
        if os.path.realpath(path) in read:
            raise InputError(f"{path}: a shard would overwrite the input")
        try:
            os.makedirs(folder := os.path.dirname(path) or ".", exist_ok=True)
        except OSError as error:
            raise InputError(f"{path}: its folder cannot be made: {error.strerror}") from error
        if path == paths[0]:  # each shard lists the edges of all
            require_disk(_EDGE_BYTES * len(paths) ** 2, folder, f"{len(paths):,} shards")
        check_writable(path)


def _write(system: Arrangement, names: Names, paths: list[str]) -> list[Shard]:
    (A, b, edges, _), set_id = system, secrets.token_hex(8)
    # Every entry is checked before the first shard of an earlier split is replaced.
    shards = [
        Shard(path, range(*span), _count(A, range(*span)))
        for path, span in zip(paths, pairwise(edges), strict=True)
    ]
    if b is not None:
        _count(b, range(A.shape[0]))
    for number, shard in enumerate(shards):
        with writing(shard.path), replacing(shard.path) as file:
            label = Label(set_id, number, edges, A.shape[1])
            write_shard(file, label, [*_members(system, shard)], names)
    return shards


def split_system(
    a: str,
    b: str | None,
    out: str,
    parts: int,
    *,
    b_column: str | None = None,
    flags: TableFlags = GUESS,
    partition: bool = False,
) -> tuple[list[Shard], list[str]]:
    """Write ``parts`` shards with about equal numbers of entries. Returns them, with notes.

    ``out`` has ``{rank}`` where a shard's number goes. Scratch files go beside the first shard.
    With ``partition``, rows that share columns are brought together, for which A is held whole.
    """
    check_one_b(b, b_column)
    if parts > MOST_PARTS:
        raise InputError(f"--parts is {parts:,}, and the limit is {MOST_PARTS:,}")
    if not is_per_site(out):
        raise InputError(f"{out}: the shards' name needs {{rank}}, as in 'shards/A.{{rank}}.npz'")
    paths = [site_path(out, number) for number in range(parts)]
    _check_paths(paths, [a] if b is None else [a, b])
    with tempfile.TemporaryDirectory(prefix=".split-", dir=os.path.dirname(paths[0]) or ".") as tmp:
        selection = select_matrix(a, b, b_column=b_column, flags=flags)
        found = as_matrix(_open(selection, tmp), selection)
        remarks = Remarks(alone := World())
        remarks.add(found.notes, found.warnings)
        apply_design(alone, a, {0: found}, flags, remarks)
        remarks.add(columns_note(a, found.columns))
        A, rhs, notes = found.A, found.b, remarks.notes
        if not A.shape[0]:
            raise InputError(f"{a}: has no rows, so there is no system to split")
        names = Names(found.columns, found.side_names)
        if b is not None and rhs is None:
            given = _open_b(b, a, found, flags)
            remarks.add(given.notes, given.warnings)
            rhs, names = given.A, Names(found.columns, given.columns)
        system = Arrangement(A, rhs, _edges(A, parts))
        if partition:
            system, note = partitioned(system)
            notes.append(note)
        shards = _write(system, names, paths)
    if rhs is None and system.origins is None:
        notes.append("the shards hold no right-hand side; give B when solving, or b = A·1 is used")
    elif rhs is None:
        notes.append(
            "the shards hold no right-hand side, so b = A·1 is used; for another, split again "
            "with B, since the rows have moved"
        )
    return shards, notes
