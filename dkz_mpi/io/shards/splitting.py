"""Cut a system into shards, one a site, without ever holding a whole shard."""

from __future__ import annotations

import os
import secrets
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.inputs.matrices import index_dtype
from dkz_mpi.io.distribute.opening import Loading
from dkz_mpi.io.distribute.sites import is_per_site, site_path
from dkz_mpi.io.distribute.sources import SystemInFiles
from dkz_mpi.io.distribute.stacked import StackedFiles
from dkz_mpi.io.faults import writing
from dkz_mpi.io.output.atomic import check_writable, replacing
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.detect import files_behind, open_file, reader_for, split_name
from dkz_mpi.io.readers.matrix_market import MatrixMarket
from dkz_mpi.io.readers.operands import dense_columns
from dkz_mpi.io.readers.shard_format import ORIGINS, Member, ShardLabel, ShardNames, write_shard
from dkz_mpi.io.readers.stored import TILE, InMemory, Stored, finite_rows
from dkz_mpi.io.selection import NO_FLAGS, Selection, TableFlags
from dkz_mpi.io.shards.sorting import sorted_on_disk
from dkz_mpi.io.tables.table import Table
from dkz_mpi.io.text.decode import open_text
from dkz_mpi.memory import require_disk, require_memory
from dkz_mpi.system import Array

MOST_PARTS = 100_000
_EDGE_BYTES = 3  # the least that one of the edges takes in a label
# To partition. Most is for the coarser graphs of METIS: random patterns need this, and grids half.
_ENTRY_BYTES, _ROW_BYTES = 300, 100


class _Arrangement(NamedTuple):
    """A system as it is cut at ``edges``. If rows have moved, ``origins`` has their old numbers."""

    A: Stored
    b: Stored | None
    edges: tuple[int, ...]
    origins: Array | None


class Shard(NamedTuple):
    """A file that was written, its rows of the whole, and how many entries they store."""

    path: str
    rows: range
    entries: int


def _open(scratch: str, selection: Selection) -> Contents | Table:
    """Open A. Matrix Market is sorted by rows on the disk, so that it need not fit in memory."""
    with open_text(selection.path, selection.flags.encoding) as text:
        if reader_for(selection, text) == "matrix_market":
            file = MatrixMarket(text)
            if min(file.shape):
                return sorted_on_disk(file, scratch)
    return open_file(selection)


def _edges(A: Stored, parts: int) -> tuple[int, ...]:
    return 0, *accumulate(StackedFiles(World(), {0: A}).balance(parts))


def _partitioned(given: _Arrangement) -> tuple[_Arrangement, str]:
    """An arrangement with a thinner halo, or else the ``given`` one. Returns it with a note."""
    from dkz_mpi.io.shards.partition import halo, row_order

    (A, b, edges, origins), (rows, _), parts = given, given.A.shape, len(given.edges) - 1
    if not A.sparse:
        return given, f"{A.where}: is dense, so --partition has nothing to gain; no row has moved"
    require_memory(
        _ENTRY_BYTES * A.entries_before(rows) + _ROW_BYTES * rows,
        f"{A.where}: partitioning {rows} rows with {A.entries_before(rows)} entries",
        "split it on a larger machine, or without --partition",
    )
    matrix: Any = finite_rows(A, 0, rows)
    sides: Any = b and finite_rows(b, 0, rows)
    note = f"the halo is {(before := halo(matrix, edges)):,} in the given order, and"
    if before and rows > parts:
        A = InMemory(A.where, matrix[order := row_order(matrix, parts)])
        if (after := halo(A.whole(), edges := _edges(A, parts))) < before:
            b = b and InMemory(b.where, sides[order])
            origins = order if origins is None else origins[order]
            return _Arrangement(A, b, edges, origins), f"{note} {after:,} partitioned"
    return given, f"{note} partitioning finds none thinner; no row has moved"


def _runs(stored: Stored, rows: range) -> Iterator[Any]:
    """The checked rows, about a tile's worth of entries at a time."""
    start = rows.start
    while start < rows.stop:
        full = stored.nearest_row(stored.entries_before(start) + TILE)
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


def _members(system: _Arrangement, shard: Shard) -> Iterator[Member]:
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


def _write(system: _Arrangement, names: ShardNames, paths: list[str]) -> list[Shard]:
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
            label = ShardLabel(set_id, number, edges, A.shape[1])
            write_shard(file, label, [*_members(system, shard)], names)
    return shards


def split_system(
    a: str,
    b: str | None,
    out: str,
    parts: int,
    *,
    b_column: str | None = None,
    flags: TableFlags = NO_FLAGS,
    partition: bool = False,
) -> tuple[list[Shard], list[str]]:
    """Write ``parts`` shards with about equal numbers of entries. Returns them, with notes.

    ``out`` has ``{rank}`` where a shard's number goes. Scratch files go beside the first shard.
    With ``partition``, rows that share columns are brought together, for which A is held whole.
    """
    if parts > MOST_PARTS:
        raise InputError(f"--parts is {parts:,}, and the limit is {MOST_PARTS:,}")
    if not is_per_site(out):
        raise InputError(f"{out}: the shards' name needs {{rank}}, as in 'shards/A.{{rank}}.npz'")
    paths = [site_path(out, number) for number in range(parts)]
    _check_paths(paths, [a] if b is None else [a, b])
    loading = Loading.of(World(), flags)
    with tempfile.TemporaryDirectory(prefix=".split-", dir=os.path.dirname(paths[0]) or ".") as tmp:
        source = SystemInFiles(loading, a, b, None, partial(_open, tmp), b_column=b_column)
        A, moved = source.A.mine[0], None
        if "origins" in source.carried:
            origins = dense_columns(source.carried["origins"].mine[0].whole(), a).astype(np.int64)
            moved = origins if (origins != np.arange(len(origins))).any() else None
        system = _Arrangement(A, source.b.mine[0] if source.b else None, _edges(A, parts), moved)
        if partition:
            system, note = _partitioned(system)
            loading.notes.append(note)
        shards = _write(system, ShardNames(source.column_names, source.side_names), paths)
    if system.b is None:
        remedy = "give B when solving" if system.origins is None else "split again with B"
        loading.notes.append(f"the shards hold no right-hand side; {remedy}, or pass --b-ones")
    return shards, loading.notes
