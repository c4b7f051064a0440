"""A system in files, as a `Source` from which each rank loads its own rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.agreement import Agreed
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
from dkz_mpi.io.readers.triplets import refuse_triplet_cells
from dkz_mpi.io.selection import NO_FLAGS, RIGHT_SIDES, Allow, Selection, TableFlags
from dkz_mpi.io.shards.format import has_moved_rows, original_rows
from dkz_mpi.io.tables import labels
from dkz_mpi.memory import require_memory
from dkz_mpi.system import Array, FileSource, Matrix, Rows, row_sums

SOLVE_BYTES = 48  # about the least that a solve needs for each unknown, and for each equation


class SystemFiles(NamedTuple):
    """The files of a system. ``allow`` says what b may hold."""

    a: str
    b: str | None = None
    weights: str | None = None
    b_column: str | None = None
    allow: Allow = Allow.FINITE


class Operand(NamedTuple):
    """Something with an entry for each row of A, and the names that its array may have."""

    name: str
    usual: tuple[str, ...]
    several: bool


B = Operand("b", RIGHT_SIDES, True)
_WEIGHTS = Operand("the vector of weights", ("w", "weights", "row_weights"), False)


def _check_size(world: World, A: StackedFiles) -> None:
    """Refuse a system if even shares of the vectors of a solve would not fit on this host."""
    here, (rows, unknowns) = world.ranks_here, A.shape
    for count, noun in ((unknowns, "unknowns"), (rows, "equations")):
        share, what = SOLVE_BYTES * -(-count // world.size), f"the vectors for {count:,} {noun}"
        if world.size > 1:
            what = f"this host's share of {what}"
        require_memory(share, f"{A.pieces[0].where}: {what}", neighbours=share * (here - 1))


def open_matrix(
    loading: Loading, given: SystemFiles, opener: Callable[[Selection], Contents] = open_file
) -> Agreed:
    """Open the files of A, with the b and the weights that they hold. Collective."""
    world, sites, a = loading.world, loading.sites, given.a
    if given.b is not None and given.b_column is not None:
        raise InputError(
            f"both {given.b} and --b-column give b; drop one, or write {given.b}:{given.b_column} "
            "for a column of B"
        )

    def open_one(path: str, number: int) -> Contents:
        b, weights = (spec and site_path(spec, number) for spec in (given.b, given.weights))
        how = {"b_column": given.b_column, "allow": given.allow, "flags": loading.flags}
        row_bytes = SOLVE_BYTES * world.ranks_here // world.size if opener is open_file else 0
        selection = select_matrix(path, b, weights, row_bytes=row_bytes, **how)
        return as_matrix(opener(selection), selection, partial=is_per_site(a))

    found = open_files(loading, a, open_one, sites.files or sites.total)
    with world.together():  # a b with an entry for each line shows that the lines are equations
        flags = loading.flags
        for number, file in found.files.items():
            if file.table and not (file.b or given.b or flags.columns or flags.is_model):
                with withholding(site_path(a, number), file.is_private):
                    refuse_triplet_cells(file)
    if found.columns:
        loading.notes.append(Routine(f"{a}: the columns of A are {listing(found.columns)}"))
    return found


def open_beside(
    loading: Loading, spec: str, operand: Operand, given: SystemFiles, a: Agreed, rows: list[int]
) -> Agreed:
    """Open vectors with an entry for each row of A, whose files have so many ``rows``. Collective.

    If both have row labels, these must agree.
    """
    flags, is_paired = loading.flags.for_vectors(), is_per_site(spec) and is_per_site(given.a)
    how = {
        "width": None if operand.several else 1,
        "allow": given.allow if operand is B else Allow.FINITE,
        "decimal": "," if any(mark == "," for _, mark in a.conventions) else None,
    }

    def opener(path: str, number: int) -> Contents:
        length = rows[number] if is_paired else sum(rows)
        return open_vectors(path, operand.usual, length=length, flags=flags, **how)

    count = len(rows) if is_paired else loading.sites.files
    return open_files(loading._replace(flags=flags), spec, opener, count, a.conventions)


def check_labels(loading: Loading, a: tuple[str, Agreed], other: tuple[str, Agreed]) -> None:
    """Refuse two of A, B and the weights, each given with its path, if their row labels differ."""
    (one, ours), (two, theirs) = ((spec, found.row_labels) for spec, found in (a, other))
    pairs = [(one, two, labels.combined([*ours.values()]), labels.combined([*theirs.values()]))]
    if is_per_site(one) and is_per_site(two):
        pairs = [(site_path(one, n), site_path(two, n), ours[n], theirs.get(n, {})) for n in ours]
    for one, two, *pair in pairs:
        if not (loading.flags.as_written or labels.agree(*pair)):
            raise InputError(
                f"{two}: its row labels differ from those of {one}, or are in another order; sort "
                "both alike, or pass --as-written to pair the rows as they stand"
            )


class _SystemInFiles:
    """A `FileSource`. ``b_ones`` is as in `open_system`."""

    def __init__(self, loading: Loading, given: SystemFiles, b_ones: bool | None) -> None:
        self._loading, self._world, self._given = loading, loading.world, given
        self._a = open_matrix(loading, given)
        world, files, self._labelled = loading.world, self._a.files, [(given.a, self._a)]
        align_widths(world, files)
        self._A = A = StackedFiles(world, {number: found.A for number, found in files.items()})
        if not A.shape[0]:
            raise InputError(f"{given.a}: the files have no rows, so there is no system to solve")
        with world.together():
            _check_size(world, A)
            moved = is_per_site(given.a) and 0 in files and has_moved_rows(self._path(0))
        self._moved, self.shape, self.column_names = world.any(moved), A.shape, self._a.columns
        self._weights = StackedFiles(world, {n: f.weights for n, f in files.items() if f.weights})
        self._b = rhs = self._right_sides(b_ones)
        files.clear()  # so that fetching the rows lets go of the files
        self.sides = rhs.shape[1] if rhs else 1
        if self.sides > 1:
            loading.notes.append(f"{given.b or given.a}: has {self.sides} right-hand sides")
        self.held: list[list[range]] | None = None
        fixed = A if is_per_site(given.a) else rhs if is_per_site(given.b or "") else None
        if fixed is not None:
            self.held = [[] for _ in range(self._world.size)]
            for span, readers in zip(fixed.spans, fixed.readers, strict=True):
                self.held[readers[0]] += [span] if span else []

    @property
    def notes(self) -> list[str]:
        return [*dict.fromkeys(self._loading.notes)]

    def _beside(self, spec: str, operand: Operand) -> tuple[StackedFiles, Agreed]:
        a, pieces, rows = self._given.a, self._A.pieces, self.shape[0]
        is_paired = is_per_site(spec) and is_per_site(a)
        # A file for each shard can follow its rows, but one for all cannot be meant to.
        if self._moved and not is_paired:
            raise InputError(
                f"{spec}: does not fit the shards, whose rows --partition has moved or "
                f"--drop-missing has thinned; give a file for each shard, made as "
                "v[numpy.load(shard)['row']], or give B to the split command"
            )
        counts = [piece.shape[0] for piece in pieces]
        found = open_beside(self._loading, spec, operand, self._given, self._a, counts)
        vectors = stack_vectors(self._world, found.files, rows, several=operand.several)
        for own, of_a in zip(vectors.pieces, pieces, strict=True) if is_paired else []:
            check_length(own.where, own.shape, of_a.where, of_a.shape, operand.name)
        check_length(spec, vectors.shape, a, self.shape, operand.name)
        for labelled in self._labelled:
            check_labels(self._loading, labelled, (spec, found))
        self._labelled.append((spec, found))
        return vectors, found

    def _right_sides(self, b_ones: bool | None) -> StackedFiles | None:
        """Those of B, or else those that A's files carry. None stands for A·1."""
        given, files, A = self._given, self._a.files, self._A
        b = StackedFiles(self._world, {n: found.b for n, found in files.items() if found.b})
        self.side_names = None if b_ones else self._a.sides
        if given.b is not None and b.numbers != A.numbers:  # else B is a column of A's table
            b, found = self._beside(given.b, B)
            self.side_names = found.columns if len(found.columns or ()) == b.shape[1] else None
        elif b_ones or (not b.pieces and b_ones is None and not self.column_names):
            self._loading.notes.append("b = A·1, which x = (1, ..., 1) solves")
            return None
        elif not b.pieces:
            raise InputError(
                f"{given.a}: comes with no right-hand side; give a file B, such as FILE:NAME for "
                "an array of an archive, or pass --b-column for a column of A, or --b-ones for A·1"
            )
        elif b.numbers != A.numbers:
            lacking = A.pieces[min(set(A.numbers) - set(b.numbers))].where
            raise InputError(f"{lacking}: has no right-hand side, though {b.pieces[0].where} has")
        return b

    def _path(self, number: int) -> str:
        return split_name(site_path(self._given.a, number))[0]

    def balance(self, parts: int) -> Sequence[int]:
        return self._A.balance(parts)

    def _right_side(self, block: Matrix) -> Array:
        b = dense_columns(block, self._given.b or self._given.a)
        if self._given.allow is Allow.MISSING and np.isinf(b).any():
            return np.where(np.isinf(b), np.nan, b)
        return b

    def load(self, ranges: Sequence[range]) -> list[Rows]:
        ranges = [rows for rows in ranges if rows]
        blocks = self._A.fetch(ranges)
        columns = self._b.fetch(ranges, self._given.allow) if self._b else None
        with self._world.together():
            sides = map(row_sums, blocks) if columns is None else map(self._right_side, columns)
            starts = [rows.start for rows in ranges]
            return [Rows(*fields) for fields in zip(starts, blocks, sides, strict=True)]

    def load_weights(self, spec: str, ranges: Sequence[range]) -> list[Array]:
        is_column = spec == self._given.weights and self._weights.numbers == self._A.numbers
        weights = self._weights if is_column else self._beside(spec, _WEIGHTS)[0]
        blocks = weights.fetch([rows for rows in ranges if rows])
        with self._world.together():
            return [dense_columns(block, spec) for block in blocks]

    def rows_in_files(self, rows: Array) -> Array:
        # Each rank adds what it knows: the rows that it dropped, and those of its own files.
        found = np.zeros(len(rows), np.int64)
        with self._world.together():
            for number, (span, readers) in enumerate(
                zip(self._A.spans, self._A.readers, strict=True)
            ):
                if self._world.rank not in readers:
                    continue
                inside = (rows >= span.start) & (rows < span.stop)
                kept = rows[inside] - span.start
                found[inside] = np.searchsorted(self._a.dropped.get(number, []), kept, "right")
                if self._world.rank == readers[0] and len(kept):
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
    given = SystemFiles(a, b, row_weights, b_column, Allow.MISSING if allow_nan_b else Allow.FINITE)
    loading = Loading.of(world, flags)
    return _SystemInFiles(loading._replace(sites=sites or loading.sites), given, b_ones)
