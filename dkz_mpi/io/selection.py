"""What a reader is asked for: a part of a file, and the user's flags for reading it."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from enum import Enum, auto
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

RIGHT_SIDES = ("b", "rhs", "B", "RHS")
Convention = tuple[str | None, str | None]  # a separator, and the decimal mark that a file proves


class Allow(Enum):
    """The values that an array may hold."""

    FINITE = auto()
    INFINITE = auto()  # too, as in bounds
    MISSING = auto()  # any value or none, as in a b whose rows may have no weight

    def refuses(self, values: Any) -> Any:
        """Which of these values may not be there."""
        if self is Allow.MISSING:
            return np.zeros(np.shape(values), bool)
        return np.isnan(values) if self is Allow.INFINITE else ~np.isfinite(values)


class TableFlags(NamedTuple):
    """The flags that say how to read a table. What is None is found from the file."""

    columns: tuple[str, ...] = ()
    drop_columns: tuple[str, ...] = ()
    header: bool | None = None
    triplets: bool = False
    intercept: bool = False
    categories: tuple[str, ...] = ()
    drop_missing: bool = False
    missing: tuple[str, ...] = ()
    skip_rows: int = 0
    skip_footer: int = 0
    comments: bool | None = None
    as_written: bool = False
    encoding: str | None = None
    decimal: str | None = None
    min_count: int | None = None
    union_columns: bool = False
    clusters: str | None = None

    @property
    def is_model(self) -> bool:
        """Whether A is made from the table, and is not just some of its columns."""
        return bool(self.intercept or self.categories or self.drop_missing or self.union_columns)

    @property
    def fewest_holders(self) -> int:
        """``--min-count``. Of two rows, whoever knows one learns the other from their sum."""
        return self.min_count or 3

    def for_vectors(self) -> TableFlags:
        """The flags that also reach B and the weights."""
        return self.for_unknowns()._replace(
            header=self.header,
            missing=self.missing,
            skip_footer=self.skip_footer,
            comments=self.comments,
            as_written=self.as_written,
            min_count=self.min_count,
        )

    def for_unknowns(self) -> TableFlags:
        """The flags for x0, bounds and penalties, in which a number such as 9999 is usual."""
        return TableFlags(
            as_written=True, encoding=self.encoding, decimal=self.decimal, min_count=1
        )


NO_FLAGS = TableFlags()


class Selection(NamedTuple):
    """What a reader is asked for. ``name`` picks a variable or a column of the file."""

    path: str
    name: str | None = None
    vector: bool = False  # or several side by side; False for A
    usual: tuple[str, ...] = ("A", "a")  # the names under which a file may hold the array
    length: int | None = None  # of the vector, where it is known; settles some ambiguous tables
    width: int | None = 1  # the columns that it may have in place of one; None for any number
    allow: Allow = Allow.FINITE  # in a vector, or in the b that comes with A
    conventions: Collection[Convention] = ()  # of A's files, for a vector that goes with them
    unknowns: Sequence[str] = ()  # the names that the entries of a vector have in A
    b_column: str | None = None
    b_given: bool = False  # whether there is a file B
    weights_given: bool = False
    taken: Mapping[str, str] = MappingProxyType({})  # what "b" and "weights" name in A's file
    flags: TableFlags = NO_FLAGS

    @property
    def follows_commas(self) -> bool:
        """Whether A's table has proved to have decimal commas."""
        return any(mark == "," for _, mark in self.conventions)

    @property
    def roles_elsewhere(self) -> list[str]:
        """Which of "b" and the "weights" are given, but are no column of A's table."""
        given = {"b": self.b_given, "weights": self.weights_given}
        return [role for role, is_given in given.items() if is_given and role not in self.taken]
