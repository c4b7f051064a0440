"""The design matrix: how the columns of a table become those of A."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dkz_mpi.inputs.matrices import csr, index_dtype
from dkz_mpi.io.faults import escaped
from dkz_mpi.io.tables.table import RowGroup, Table
from dkz_mpi.system import Array, Matrix

INTERCEPT = "intercept"


class Design(NamedTuple):
    """``dummies`` number the levels that have a column, for each category in turn."""

    intercept: bool = False
    dummies: Sequence[Mapping[str, int]] = ()

    def names(self, columns: Sequence[str], is_category: Sequence[bool]) -> list[str]:
        """The names of the columns of A, from those of the table."""
        names, dummies = [INTERCEPT] if self.intercept else [], iter(self.dummies)
        for name, has_levels in zip(columns, is_category, strict=True):
            names += (
                [f"{name}={escaped(level)}" for level in next(dummies)] if has_levels else [name]
            )
        return names

    def slots(self, table: Table) -> int:
        """The most entries that a row of A can have."""
        return len(table.kept) + 1 if self.intercept else len(table.kept)

    def width(self, table: Table) -> int:
        """The number of columns of A."""
        return self.slots(table) + sum(len(levels) - 1 for levels in self.dummies)

    def rows(self, table: Table, group: RowGroup, rows: Array | slice) -> Matrix:
        """The rows of A for some rows of a group. They are sparse if there are categories."""
        numbers = table.values(group, [at for at in table.kept if at not in table.categories], rows)
        if not self.dummies:
            return np.insert(numbers, 0, 1, axis=1) if self.intercept else numbers
        # Each column of the table has one slot in every row, which is left out if it holds 0.
        shape, width = (len(numbers), self.slots(table)), self.width(table)
        data = np.ones(shape, numbers.dtype)
        indices = np.zeros(shape, index_dtype(width, data.size))
        first = 1 if self.intercept else 0
        column, plain, dummies = first, iter(numbers.T), iter(self.dummies)
        for slot, at in enumerate(table.kept, first):
            if at in table.categories:
                (codes, levels), numbered = group.categories[at], next(dummies)
                places = np.array([numbered.get(level, -1) for level in levels], int)[codes[rows]]
                data[:, slot], indices[:, slot] = places >= 0, column + places
                column += len(numbered)
            else:
                data[:, slot], indices[:, slot] = next(plain), column
                column += 1
        filled = data != 0
        return csr(data[filled], indices[filled], np.append(0, filled.sum(axis=1).cumsum()), width)
