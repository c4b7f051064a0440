"""What a reader is asked for, and what it finds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import IO, NamedTuple

from dkz_mpi.io.readers.frame import Table
from dkz_mpi.io.readers.stored import Allow, Stored

RIGHT_SIDES = ("b", "rhs", "B", "RHS")


class TableFlags(NamedTuple):
    """The user's word on how to read the table of A. What is None is to be guessed."""

    columns: tuple[str, ...] = ()
    drop_columns: tuple[str, ...] = ()
    header: bool | None = None
    triplets: bool = False
    intercept: bool = False
    categories: tuple[str, ...] = ()
    drop_missing: bool = False
    missing: tuple[str, ...] = ()
    skip_rows: int = 0
    comments: bool | None = None

    @property
    def is_model(self) -> bool:
        """Whether A is made from the table, and is not just some of its columns."""
        return bool(self.intercept or self.categories or self.drop_missing)

    def for_vectors(self) -> TableFlags:
        """Those that also reach B and the weights."""
        return TableFlags(header=self.header, missing=self.missing, comments=self.comments)


GUESS = TableFlags()


class Spill(NamedTuple):
    """A file in which to keep a vector that was text, and the ``most`` entries it can have."""

    file: IO[bytes]
    most: int


class Selection(NamedTuple):
    """What a reader is asked for. ``name`` picks a variable or a column of the file."""

    path: str
    name: str | None = None
    vector: bool = False  # or several side by side; False for A
    usual: tuple[str, ...] = ("A", "a")  # the names under which a file may hold the array
    length: int | None = None  # of the vector, where it is known; settles some ambiguous tables
    width: int | None = 1  # the columns that it may have in place of one; None for any number
    allow: Allow = Allow.FINITE  # in a vector, or in the b that comes with A
    decimal_commas: bool = False  # whether the file of A had them
    spill: Spill | None = None
    b_column: str | None = None
    b_given: bool = False  # whether there is a file B
    weights_given: bool = False
    taken: Mapping[str, str] = MappingProxyType({})  # what "b" and "weights" name in A's file
    flags: TableFlags = GUESS
    row_bytes: int = 0  # what this host will need for each row of A, once it is read


@dataclass
class Contents:
    """The matrix or vector that was selected, and what came with it."""

    A: Stored
    b: Stored | None = None
    notes: list[str] = field(default_factory=list)
    columns: list[str] | None = None  # the names of those of ``A``, fit to be printed
    side_names: list[str] | None = None  # the same for ``b``
    decimal_commas: bool = False
    table: Table | None = None  # if so, the columns that are not part of A are gone already
    weights: Stored | None = None  # the column of that table that the weights name
    reader: tuple[int, int] = (1, 0)  # how many ranks have the file open, and which this is
    first_index: int | None = None  # 0 or 1, if the highest index is all that gives the width
    every_side: bool = False  # whether all columns of ``b`` are meant, and not just the first
    warnings: list[str] = field(default_factory=list)  # where the file may mean something else
