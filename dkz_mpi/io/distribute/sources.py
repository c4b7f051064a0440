"""A system in files, as a `Source` from which each rank loads its own rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.design import apply_design
from dkz_mpi.io.distribute.finding import find_file, find_site_files
from dkz_mpi.io.distribute.opening import (
    Files,
    Opener,
    Remarks,
    align_widths,
    columns_note,
    common_names,
    open_one_file,
    open_site_files,
    stack_vectors,
)
from dkz_mpi.io.distribute.sites import Sites, is_per_site, site_path
from dkz_mpi.io.distribute.stacked import StackedFiles
from dkz_mpi.io.readers.contents import GUESS, RIGHT_SIDES, Contents, TableFlags
from dkz_mpi.io.readers.detect import open_file, split_name
from dkz_mpi.io.readers.operands import (
    as_matrix,
    check_length,
    check_one_b,
    dense_columns,
    open_vectors,
    select_matrix,
)
from dkz_mpi.io.readers.stored import Allow
from dkz_mpi.io.shards.format import has_moved_rows
from dkz_mpi.memory import require_memory
from dkz_mpi.system import Array, FileSource, Matrix, Rows, row_sums

SOLVE_BYTES = 48  # about the least that a solve needs for each unknown, and for each equation
ONES_NOTE = "no right-hand side was given, so b = A·1, which x = (1, ..., 1) solves"


def _check_size(world: World, A: StackedFiles) -> None:
    """Refuse a system if even shares of the vectors of a solve would not fit on this host."""
    here, (rows, unknowns) = world.ranks_here, A.shape
    for count, noun in ((unknowns, "unknowns"), (rows, "equations")):
        share, what = SOLVE_BYTES * -(-count // world.size), f"the vectors for {count:,} {noun}"
        if world.size > 1:
            what = f"this host's share of {what}"
        require_memory(share, f"{A.pieces[0].where}: {what}", neighbours=share * (here - 1))


class _Request(NamedTuple):
    """The files of a system, and how to read them. ``allow`` is about b."""

    a: str
    b: str | None
    weights: str | None
    b_column: str | None
    allow: Allow
    flags: TableFlags


class _Operand(NamedTuple):
    """Something with an entry for each row of A."""

    name: str
    usual: tuple[str, ...]
    several: bool
    when_moved: str


_B = _Operand("b", RIGHT_SIDES, True, "give it to the split command as B")
_WEIGHTS = _Operand(
    "the vector of weights",
    ("w", "weights", "row_weights"),
    False,
    "give a file for each shard, made as weights[numpy.load(shard)['row']]",
)


class _FileSource:
    def __init__(self, world: World, request: _Request, sites: Sites) -> None:
        self._world, self._request, self._sites = world, request, sites
        self._remarks = Remarks(world, quiet=sites.total > world.size)  # said before ranks died
        self.notes = self._remarks.notes
        self.column_names: list[str] | None = None
        self.side_names: list[str] | None = None
        self._opened: tuple[StackedFiles, StackedFiles | None] | None = None
        self._weights: StackedFiles | None = None  # a column of A's table, until it is fetched
        A, rhs = self._open()
        self.sides = rhs.shape[1] if rhs else 1
        if self.sides > 1:
            self._remarks.add([f"{request.b or request.a}: has {self.sides} right-hand sides"])
        self.held: list[list[range]] | None = None
        fixed = A if is_per_site(request.a) else rhs if is_per_site(request.b or "") else None
        if fixed is not None:
            self.held = [[] for _ in range(world.size)]
            for span, readers in zip(fixed.spans, fixed.readers, strict=True):
                self.held[readers[0]] += [span] if span else []

    def _files(self, spec: str, opener: Opener, count: int | None = None) -> Files:
        """Open this rank's share of the files that ``spec`` names. Collective."""
        world, sites = self._world, self._sites
        if is_per_site(spec):
            numbers = find_site_files(world, spec, sites, count)
            return open_site_files(world, spec, numbers, opener, self._remarks)
        return open_one_file(world, spec, find_file(world, spec, sites), opener, self._remarks)

    def _names(self, spec: str, names: dict[int, list[str] | None]) -> list[str] | None:
        return common_names(self._world, spec, names, self._remarks)

    def _open_matrix(self, path: str, number: int) -> Contents:
        request = self._request
        b, weights = (spec and site_path(spec, number) for spec in (request.b, request.weights))
        selection = select_matrix(
            path,
            b,
            weights,
            b_column=request.b_column,
            allow=request.allow,
            flags=request.flags,
            row_bytes=SOLVE_BYTES * self._world.ranks_here // self._world.size,
        )
        return as_matrix(open_file(selection), selection, partial=is_per_site(request.a))

    def _beside(
        self, spec: str, operand: _Operand, **how: Any
    ) -> tuple[StackedFiles, list[str] | None]:
        """Open vectors with an entry for each row of A. Returns them with their names."""
        a, pieces = self._request.a, self._pieces
        rows, paired = self.shape[0], is_per_site(spec) and is_per_site(a)
        # A file for each shard can follow partitioned rows, but one for all cannot be meant to.
        if self._moved and not paired:
            raise InputError(
                f"{spec}: does not fit the shards, whose rows --partition has moved; "
                f"{operand.when_moved}"
            )

        def opener(path: str, number: int) -> Contents:
            length = pieces[number].shape[0] if paired and number < len(pieces) else rows
            return open_vectors(
                path,
                operand.usual,
                length=length,
                width=None if operand.several else 1,
                flags=self._request.flags.for_vectors(),
                decimal_commas=self._commas,
                **how,
            )

        files = self._files(spec, opener, len(pieces) if paired else None)
        found = stack_vectors(self._world, files, rows, several=operand.several)
        for own, of_a in zip(found.pieces, pieces, strict=False) if paired else []:
            check_length(own.where, own.shape, of_a.where, of_a.shape, operand.name)
        check_length(spec, found.shape, a, self.shape, operand.name)
        return found, self._names(spec, {number: file.columns for number, file in files.items()})

    def _carried_b(self, files: Files, A: StackedFiles) -> StackedFiles | None:
        b = StackedFiles(self._world, {n: found.b for n, found in files.items() if found.b})
        if not b.pieces:
            self._remarks.add([ONES_NOTE])
            return None
        if b.numbers != A.numbers:
            lacking = A.pieces[min(set(A.numbers) - set(b.numbers))].where
            raise InputError(f"{lacking}: has no right-hand side, though {b.pieces[0].where} has")
        names = {number: found.side_names for number, found in files.items()}
        self.side_names = self._names(self._request.a, names)
        return b

    def _open(self) -> tuple[StackedFiles, StackedFiles | None]:
        if self._opened is not None:
            return self._opened
        world, request, a = self._world, self._request, self._request.a
        files = self._files(a, self._open_matrix)
        apply_design(world, a, files, request.flags, self._remarks)
        align_widths(world, files)
        A = StackedFiles(world, {number: found.A for number, found in files.items()})
        if not A.shape[0]:
            raise InputError(f"{a}: the files have no rows, so there is no system to solve")
        with world.together():
            _check_size(world, A)
            moved = is_per_site(a) and 0 in files and has_moved_rows(split_name(site_path(a, 0))[0])
        found = files.values()
        facts = moved, any(f.decimal_commas for f in found), any(f.b is None for f in found)
        everyones = world.allgather((*facts, any(f.weights is None for f in found)))
        self._moved, self._commas, lacks_b, lacks_weights = map(any, zip(*everyones, strict=True))
        self.shape, self._pieces, self._has_weights = A.shape, A.pieces, not lacks_weights
        self.column_names = self._names(a, {n: found.columns for n, found in files.items()})
        self._remarks.add(columns_note(a, self.column_names))
        if self._has_weights:
            self._weights = StackedFiles(
                world, {n: f.weights for n, f in files.items() if f.weights}
            )
        b: StackedFiles | None
        if request.b is None or not lacks_b:  # B is then a column of A's table
            b = self._carried_b(files, A)
        else:
            b, self.side_names = self._beside(request.b, _B, allow=request.allow)
        self._opened = A, b
        return self._opened

    def balance(self, parts: int) -> Sequence[int]:
        return self._open()[0].balance(parts)

    def _right_side(self, block: Matrix) -> Array:
        b = dense_columns(block, self._request.b or self._request.a)
        if self._request.allow is Allow.MISSING and np.isinf(b).any():
            return np.where(np.isinf(b), np.nan, b)
        return b

    def load(self, ranges: Sequence[range]) -> list[Rows]:
        A, b = self._open()
        self._opened = None  # fetching lets go of the files, so a second load opens them again
        ranges = [rows for rows in ranges if rows]
        blocks = A.fetch(ranges)
        columns = b.fetch(ranges, self._request.allow) if b else None
        with self._world.together():
            sides = map(row_sums, blocks) if columns is None else map(self._right_side, columns)
            starts = [rows.start for rows in ranges]
            return [Rows(*fields) for fields in zip(starts, blocks, sides, strict=True)]

    def load_weights(self, spec: str, ranges: Sequence[range]) -> list[Array]:
        if spec == self._request.weights and self._has_weights:
            if self._weights is None:
                self._opened = None
                self._open()
            weights, self._weights = self._weights, None
        else:
            weights = self._beside(spec, _WEIGHTS)[0]
        assert weights is not None
        blocks = weights.fetch([rows for rows in ranges if rows])
        with self._world.together():
            return [dense_columns(block, spec) for block in blocks]


def open_system(
    world: World,
    a: str,
    b: str | None = None,
    *,
    b_column: str | None = None,
    flags: TableFlags = GUESS,
    row_weights: str | None = None,
    allow_nan_b: bool = False,
    site: int | None = None,
    sites: int | None = None,
) -> FileSource:
    """Open the system in the files ``a`` and ``b``. Collective; raises `InputError` on all ranks.

    ``{rank}`` in a path stands for a site's number, and ``file:name`` picks an array of a file.
    Without ``b``, the right-hand side is the ``b_column`` of A (a name, or ``last``), else the one
    that A's file carries, else A times ones. A column of A's table that ``b`` or ``row_weights``
    names is no part of A. With ``allow_nan_b``, whatever is missing or not finite in b is NaN.
    After ranks have died, ``site`` is this rank's original number and ``sites`` the original count.
    """
    check_one_b(b, b_column)
    living = world.allgather(world.rank if site is None else site)
    allow = Allow.MISSING if allow_nan_b else Allow.FINITE
    request = _Request(a, b, row_weights, b_column, allow, flags)
    return _FileSource(world, request, Sites(living, sites or world.size))
