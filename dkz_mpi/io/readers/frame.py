"""The chosen columns of a table in any format, and the rows of A that they make."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.inputs.matrices import csr, index_dtype, stack
from dkz_mpi.io.faults import escaped
from dkz_mpi.io.readers.gaps import Spread
from dkz_mpi.io.readers.stored import Stored
from dkz_mpi.system import Array, Matrix

INTERCEPT = "intercept"


class Factor(NamedTuple):
    """A column of categories: the level of row i is ``levels[codes[i]]``. All levels occur."""

    codes: Array
    levels: list[str]


class Frame(NamedTuple):
    """Consecutive rows of a table, less the ``dropped`` ones.

    ``beside`` has a column for b and one for the weights, if the table holds them. ``gaps`` counts
    the missing values of each column that had any. There is a ``spread`` if codes are looked for.
    """

    numbers: Array
    factors: list[Factor]
    beside: dict[str, Array]
    dropped: int
    gaps: dict[str, int]
    spread: Spread | None


class Table(NamedTuple):
    """A table whose rows come in groups, which have ``counts`` rows and are ``read`` by number.

    ``names`` and ``is_category`` describe the columns that go into A.
    """

    where: str
    names: list[str]
    is_category: list[bool]
    counts: Sequence[int]
    read: Callable[[int], Frame]
    dtype: np.dtype[Any]
    sliced: bool
    called: Callable[[int], str]  # a column of a frame's spread, as messages name it


@dataclass(frozen=True)
class Design:
    """How a table's columns become those of A. ``dummies`` number the levels that have a column."""

    intercept: bool = False
    dummies: Sequence[Mapping[str, int]] = field(default_factory=list)

    def names(self, table: Table) -> list[str]:
        """Of the columns of A."""
        names, dummies = [INTERCEPT] * self.intercept, iter(self.dummies)
        for name, is_category in zip(table.names, table.is_category, strict=True):
            names += (
                [f"{name}={escaped(level)}" for level in next(dummies)] if is_category else [name]
            )
        return names

    def width(self, table: Table) -> int:
        """The number of columns of A."""
        return self.intercept + table.is_category.count(False) + sum(map(len, self.dummies))

    def rows(self, table: Table, frame: Frame, part: slice) -> Matrix:
        """Some rows of A. They are sparse if there are categories."""
        numbers = frame.numbers[part]
        if not self.dummies:
            return np.insert(numbers, 0, 1, axis=1) if self.intercept else numbers
        # Each column of the table has one slot in every row, which is left out if it holds 0.
        shape, width = (len(numbers), self.intercept + len(table.names)), self.width(table)
        data = np.ones(shape, numbers.dtype)
        indices = np.zeros(shape, index_dtype(width, data.size))
        column, plain = int(self.intercept), iter(numbers.T)
        factors = zip(frame.factors, self.dummies, strict=True)
        for slot, is_category in enumerate(table.is_category, self.intercept):
            if is_category:
                (codes, levels), dummies = next(factors)
                places = np.array([dummies.get(level, -1) for level in levels], int)[codes[part]]
                data[:, slot], indices[:, slot] = places >= 0, column + places
                column += len(dummies)
            else:
                data[:, slot], indices[:, slot] = next(plain), column
                column += 1
        filled = data != 0
        return csr(data[filled], indices[filled], np.append(0, filled.sum(axis=1).cumsum()), width)


class TableRows(Stored):
    """The A that a ``design`` makes of a table, or else its column with that ``role``."""

    nan_means = "missing"

    def __init__(self, table: Table, design: Design | None = None, role: str | None = None) -> None:
        self._table, self._design, self._role = table, design or Design(), role
        self._edges = [0, *accumulate(table.counts)]
        self.where, self.dtype, self.sliced = table.where, table.dtype, table.sliced
        self.shape = self._edges[-1], 1 if role else self._design.width(table)
        self.sparse = bool(self._design.dummies)

    def entries_before(self, row: int) -> int:
        """For sparse rows it is a bound."""
        slots = self._design.intercept + len(self._table.names)
        return row * (slots if self.sparse else self.shape[1])

    def rows(self, start: int, stop: int) -> Matrix:
        edges, blocks = self._edges, list[Matrix]()
        for group in range(bisect_right(edges, start) - 1, len(edges) - 1):
            if edges[group] >= stop:
                break
            if self._table.counts[group]:
                frame = self._table.read(group)
                part = slice(max(start - edges[group], 0), stop - edges[group])
                if self._role:
                    blocks.append(frame.beside[self._role][part])
                else:
                    blocks.append(self._design.rows(self._table, frame, part))
        block: Matrix = stack(blocks) if blocks else np.empty((0, self.shape[1]), self.dtype)
        return block
