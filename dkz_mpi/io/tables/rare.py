"""Refuse a private table in which so few rows hold a column or a level that sums reveal them.

A solve sends AᴴA and Aᴴb. If column j is nonzero in row i alone, row j of AᴴA is a multiple of
row i of A. Beside a constant column, the same holds of a column that differs in one row.
"""

from __future__ import annotations

from collections import Counter

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import quoted
from dkz_mpi.io.tables.table import RowGroup, Table
from dkz_mpi.phrases import plural


class HolderCounts:
    """Counts the rows that hold each column and each level. Rows of weight 0 hold nothing."""

    def __init__(self, table: Table) -> None:
        self._table = table
        numeric = [at for at in table.numeric if at != table.beside.get("weights")]
        # The columns of a bare matrix, such as a network's, are held by few rows as a rule.
        self._columns = numeric if table.grid.header else []
        self._nonzeros = np.zeros(len(self._columns), int)
        self._values = {at: Counter[complex]() for at in self._columns}  # while there are two
        # The name of a level travels even if all its rows have the weight 0.
        self._levels = Counter[tuple[int, str, bool]]()

    def add(self, group: RowGroup) -> None:
        """Count in a group of rows."""
        table, rows = self._table, group.kept
        if "weights" in table.beside:
            rows = rows & (table.values(group, [table.beside["weights"]], slice(None))[:, 0] != 0)
        values = table.values(group, self._columns, rows)
        self._nonzeros += np.count_nonzero(values, axis=0)
        for at, column in zip(self._columns, values.T, strict=True):
            if len(self._values[at]) < 3:
                distinct, counts = np.unique(column, return_counts=True)
                self._values[at].update(dict(zip(distinct[:3], counts[:3].tolist(), strict=True)))
        for at, (codes, levels) in group.categories.items():
            for is_weighted, some in ((False, group.kept), (True, rows)):
                counts = np.bincount(codes[some], minlength=len(levels)).tolist()
                keys = ((at, level, is_weighted) for level in levels)
                self._levels.update(dict(zip(keys, counts, strict=True)))

    def check(self) -> None:
        """Raise `InputError` if fewer than ``--min-count`` rows hold a column or a level."""
        table, flags = self._table, self._table.selection.flags
        found = [(at, "", n) for at, n in zip(self._columns, self._nonzeros.tolist(), strict=True)]
        for (at, level, _), count in self._levels.items():
            found.append((at, f"the level {quoted(level)} of ", count))
        is_constant = (len(values) == 1 and 0 not in values for values in self._values.values())
        if flags.intercept or flags.categories or any(is_constant):
            two_valued = {at: values for at, values in self._values.items() if len(values) == 2}
            for at, values in two_valued.items():
                found.append((at, "one of the two values of ", min(values.values())))
        for column, what, count in found:
            if 0 < count < flags.min_count:
                raise InputError(
                    f"{table.grid.path}, column {column + 1}: {what}{quoted(table.name(column))} "
                    f"is held by only {plural(count, 'row')}, which the solve would reveal; merge "
                    f"or drop them, or pass --min-count {count} at this site"
                )
