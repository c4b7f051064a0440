"""A system in files, as a `Source` from which each rank loads its own rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.opening import Loading, align_widths, open_files, stack_vectors
from dkz_mpi.io.distribute.privacy import withholding
from dkz_mpi.io.distribute.sites import Sites, is_per_site, site_path
from dkz_mpi.io.distribute.stacked import StackedFiles
from dkz_mpi.io.faults import Routine, listing
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.detect import open_file, split_name
from dkz_mpi.io.readers.operands import (
    as_matrix,
    check_length,
    dense_columns,
    open_vectors,
    select_matrix,
)
from dkz_mpi.io.readers.shard_format import has_moved_rows, original_rows
from dkz_mpi.io.readers.triplets import refuse_triplet_cells
from dkz_mpi.io.selection import NO_FLAGS, RIGHT_SIDES, Allow, Selection, TableFlags
from dkz_mpi.io.tables.labels import agree
from dkz_mpi.memory import require_memory
from dkz_mpi.system import Array, FileSource, Matrix, Rows, row_sums

SOLVE_BYTES = 48  # about the least that a solve needs for each unknown, and for each equation
_WEIGHTS = "w", "weights", "row_weights"  # the names that their array may have


class SystemFiles(NamedTuple):
    """The files of a system. The other fields are as in a `Selection`."""

    a: str
    b: str | None = None
    weights: str | None = None
    b_column: str | None = None
    allow: Allow = Allow.FINITE
    row_bytes: int = 0


class SystemInFiles:
    """A `FileSource`, whose A is read by ``opener``. Making one is collective.

    ``b`` is None if the files have no right-hand side, and `load` then gives A·1.
    """

    def __init__(
        self,
        loading: Loading,
        given: SystemFiles,
        opener: Callable[[Selection], Contents] = open_file,
    ) -> None:
        self._loading, self._world, self._given = loading, loading.world, given
        world, sites, a = loading.world, loading.sites, given.a
        if given.b is not None and given.b_column is not None:
            raise InputError(
                f"both {given.b} and --b-column give b; drop one, or write "
                f"{given.b}:{given.b_column} for a column of B"
            )
        self._a = open_files(loading, a, partial(self._open, opener), sites.files or sites.total)
        files, self._labels = self._a.files, {a: self._a.row_labels}
        align_widths(world, files)
        self.A = StackedFiles(world, {number: found.A for number, found in files.items()})
        self.shape, self.column_names, self.side_names = (
            self.A.shape,
            self._a.columns,
            self._a.sides,
        )
        if not self.shape[0]:
            raise InputError(f"{a}: has no rows, so there is no system to solve")
        if self.column_names:
            loading.notes.append(Routine(f"{a}: the columns of A are {listing(self.column_names)}"))
        with world.together():
            moved = is_per_site(a) and 0 in files and has_moved_rows(self._path(0))
            for number, found in files.items():
                with withholding(site_path(a, number), found.is_private):
                    refuse_triplet_cells(found)
        self._moved = world.any(moved)
        self.has_dropped_rows = any(map(len, self._a.dropped.values()))
        self._weights = StackedFiles(world, {n: f.weights for n, f in files.items() if f.weights})
        self.b = self._right_sides()
        files.clear()  # so that fetching the rows lets go of the files

    def _open(self, opener: Callable[[Selection], Contents], path: str, number: int) -> Contents:
        given = self._given
        b, weights = (spec and site_path(spec, number) for spec in (given.b, given.weights))
        how = {"b_column": given.b_column, "allow": given.allow, "row_bytes": given.row_bytes}
        selection = select_matrix(path, b, weights, flags=self._loading.flags, **how)
        return as_matrix(opener(selection), selection, partial=is_per_site(given.a))

    @property
    def notes(self) -> list[str]:
        return [*dict.fromkeys(self._loading.notes)]

    @property
    def sides(self) -> int:
        return self.b.shape[1] if self.b else 1

    @cached_property
    def held(self) -> list[list[range]] | None:
        fixed = self.A if is_per_site(self._given.a) else self.b
        if not (fixed and (fixed is self.A or is_per_site(self._given.b or ""))):
            return None
        held: list[list[range]] = [[] for _ in range(self._world.size)]
        for span, readers in zip(fixed.spans, fixed.readers, strict=True):
            held[readers[0]] += [span] if span else []
        return held

    def _beside(self, spec: str, name: str) -> tuple[StackedFiles, list[str] | None]:
        """Open b or the weights, with an entry for each row of A. Returns them with their names."""
        a, pieces, rows, is_b = self._given.a, self.A.pieces, self.shape[0], name == "b"
        loading = self._loading._replace(flags=self._loading.flags.for_vectors())
        is_paired, conventions = is_per_site(spec) and is_per_site(a), self._a.conventions
        # A file for each shard can follow its rows, but one for all cannot be meant to.
        if self._moved and not is_paired:
            raise InputError(
                f"{spec}: does not fit the shards, whose rows --partition has moved or "
                "--drop-missing has thinned; give a file for each shard, made as "
                "v[numpy.load(shard)['row']], or give B to the split command"
            )

        def opener(path: str, number: int) -> Contents:
            return open_vectors(
                path,
                RIGHT_SIDES if is_b else _WEIGHTS,
                length=pieces[number].shape[0] if is_paired else rows,
                width=None if is_b else 1,
                allow=self._given.allow if is_b else Allow.FINITE,
                decimal="," if any(mark == "," for _, mark in conventions) else None,
                flags=loading.flags,
            )

        count = len(pieces) if is_paired else loading.sites.files
        found = open_files(loading, spec, opener, count, conventions)
        vectors = stack_vectors(self._world, found.files, rows, several=is_b)
        for own, of_a in zip(vectors.pieces, pieces, strict=False) if is_paired else []:
            check_length(own.where, own.shape, of_a.where, of_a.shape, name)
        check_length(spec, vectors.shape, a, self.shape, name)
        with self._world.together():
            for other, labels in self._labels.items() if not loading.flags.as_written else ():
                is_by_file = is_per_site(spec) and is_per_site(other)
                if not agree(labels, found.row_labels, is_by_file):
                    raise InputError(
                        f"{spec}: its row labels differ from those of {other}, or are in another "
                        "order; sort both alike, or pass --as-written to pair them as they stand"
                    )
        self._labels[spec] = found.row_labels
        return vectors, found.columns if len(found.columns or ()) == vectors.shape[1] else None

    def _right_sides(self) -> StackedFiles | None:
        """Those of B, or else those that A's files carry."""
        given, files = self._given, self._a.files
        b = StackedFiles(self._world, {n: found.b for n, found in files.items() if found.b})
        if given.b is not None and b.numbers != self.A.numbers:  # else B is a column of A's table
            b, self.side_names = self._beside(given.b, "b")
        elif b.pieces and b.numbers != self.A.numbers:
            lacking = self.A.pieces[min(set(self.A.numbers) - set(b.numbers))].where
            raise InputError(f"{lacking}: has no right-hand side, though {b.pieces[0].where} has")
        if b.shape[1] > 1:
            self._loading.notes.append(f"{given.b or given.a}: has {b.shape[1]} right-hand sides")
        return b if b.pieces else None

    def _path(self, number: int) -> str:
        return split_name(site_path(self._given.a, number))[0]

    def balance(self, parts: int) -> Sequence[int]:
        return self.A.balance(parts)

    def _right_side(self, block: Matrix) -> Array:
        b = dense_columns(block, self._given.b or self._given.a)
        if self._given.allow is Allow.MISSING and np.isinf(b).any():
            return np.where(np.isinf(b), np.nan, b)
        return b

    def load(self, ranges: Sequence[range]) -> list[Rows]:
        ranges = [rows for rows in ranges if rows]
        blocks = self.A.fetch(ranges)
        columns = self.b.fetch(ranges, self._given.allow) if self.b else None
        with self._world.together():
            sides = map(row_sums, blocks) if columns is None else map(self._right_side, columns)
            starts = [rows.start for rows in ranges]
            return [Rows(*fields) for fields in zip(starts, blocks, sides, strict=True)]

    def load_weights(self, spec: str, ranges: Sequence[range]) -> list[Array]:
        is_column = spec == self._given.weights and self._weights.numbers == self.A.numbers
        weights = self._weights if is_column else self._beside(spec, "the vector of weights")[0]
        blocks = weights.fetch([rows for rows in ranges if rows])
        with self._world.together():
            return [dense_columns(block, spec) for block in blocks]

    def rows_in_files(self, rows: Array) -> Array:
        # Each rank adds what it knows: the rows that it dropped, and those of its own files.
        found = np.zeros(len(rows), np.int64)
        with self._world.together():
            for number, span in enumerate(self.A.spans):
                inside = (rows >= span.start) & (rows < span.stop)
                kept = rows[inside] - span.start
                found[inside] = np.searchsorted(self._a.dropped.get(number, []), kept, "right")
                if self._world.rank == self.A.readers[number][0] and len(kept):
                    found[inside] += original_rows(self._path(number), kept)
        self._world.reduce(found)
        return found


def open_system(
    world: World,
    a: str,
    b: str | None = None,
    *,
    b_column: str | None = None,
    b_ones: bool | None = False,
    flags: TableFlags = NO_FLAGS,
    row_weights: str | None = None,
    allow_nan_b: bool = False,
    sites: Sites | None = None,
) -> FileSource:
    """Open the system in the files ``a`` and ``b``. Collective; raises `InputError` on all ranks.

    ``{rank}`` in a path stands for a site's number, and ``file:name`` picks an array of a file.
    Without ``b``, the right-hand side is the ``b_column`` of A (a name, or ``last``), or else the
    one that A's file carries. With ``b_ones`` it is A·1, and with None that is so for a matrix
    that has neither a b nor names. A column of A's table that ``b`` or ``row_weights`` names is no
    part of A. With ``allow_nan_b``, whatever is missing or not finite in b is NaN.
    """
    allow, here = Allow.MISSING if allow_nan_b else Allow.FINITE, world.ranks_here
    given = SystemFiles(a, b, row_weights, b_column, allow, SOLVE_BYTES * here // world.size)
    loading = Loading.of(world, flags)
    source = SystemInFiles(loading._replace(sites=sites or loading.sites), given)
    with world.together():  # even shares of the vectors of a solve must fit on this host
        for count, noun in ((source.shape[1], "unknowns"), (source.shape[0], "equations")):
            share, what = SOLVE_BYTES * -(-count // world.size), f"the vectors for {count:,} {noun}"
            if world.size > 1:
                what = f"this host's share of {what}"
            require_memory(share, f"{a}: {what}", neighbours=share * (here - 1))
    if b_ones or (b_ones is None and not (source.b or source.column_names)):
        source.b = source.side_names = None
        loading.notes.append("b = A·1, which x = (1, ..., 1) solves")
    elif source.b is None:
        raise InputError(
            f"{a}: comes with no right-hand side; give a file B, such as FILE:NAME for an array of "
            "an archive, or pass --b-column for a column of A, or --b-ones for A·1"
        )
    return source
