"""A table in any format as `Contents`: the rows of A, of b and of the weights that it holds."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from dkz_mpi.inputs.matrices import stack
from dkz_mpi.io.faults import Routine
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.stored import Stored
from dkz_mpi.io.tables.design import Design
from dkz_mpi.io.tables.table import Table
from dkz_mpi.system import Matrix


class TableRows(Stored):
    """The matrix that a `Design` makes of a table, or else the column with this number.

    ``counts`` are the rows that each group keeps.
    """

    def __init__(self, table: Table, counts: Sequence[int], what: Design | int) -> None:
        self._table, self._what, self._edges = table, what, [0, *accumulate(counts)]
        self.where, self.sliced = table.grid.path, table.grid.sliced
        self.dtype = np.dtype(complex if table.is_complex else float)
        self.shape = self._edges[-1], what.width(table) if isinstance(what, Design) else 1
        self.sparse = isinstance(what, Design) and bool(what.dummies)

    def entries_before(self, row: int) -> int:
        """For sparse rows it is a bound."""
        return row * (self._what.slots(self._table) if isinstance(self._what, Design) else 1)

    def rows(self, start: int, stop: int) -> Matrix:
        table, edges, blocks = self._table, self._edges, list[Matrix]()
        for number in range(bisect_right(edges, start) - 1, len(edges) - 1):
            if edges[number] >= stop:
                break
            if edges[number + 1] == edges[number]:
                continue
            group = table.group(number)
            part = slice(max(start - edges[number], 0), stop - edges[number])
            rows = part if group.kept.all() else np.flatnonzero(group.kept)[part]
            if isinstance(self._what, Design):
                blocks.append(self._what.rows(table, group, rows))
            else:
                column = table.values(group, [self._what], rows)
                is_weight = self._what == table.beside.get("weights")
                blocks.append(column.real.copy() if is_weight and not column.imag.any() else column)
        block: Matrix = stack(blocks) if blocks else np.empty((0, self.shape[1]), self.dtype)
        return block


def set_rows(contents: Contents, table: Table, counts: Sequence[int], design: Design) -> None:
    """Make A, b and the weights of ``contents`` the rows that a table keeps."""
    contents.A = TableRows(table, counts, design)
    beside = {role: TableRows(table, counts, column) for role, column in table.beside.items()}
    contents.b, contents.weights = beside.get("b"), beside.get("weights")


def table_contents(table: Table) -> Contents:
    """A table that has not been checked yet. Its A has no intercept and no dummies."""
    grid, selection = table.grid, table.selection
    contents = Contents(TableRows(table, grid.counts, Design()), table=table)
    set_rows(contents, table, grid.counts, Design())
    contents.notes = [type(note)(f"{grid.path}: {note}") for note in grid.notes]
    if grid.header:
        contents.columns = [table.name(column) for column in table.kept]
    if (b := table.beside.get("b")) is not None:
        contents.side_names = [table.name(b)] if grid.header else None
        note = f"{grid.path}: b is {grid.called(b)}"
        is_named = table.name(b) in (selection.b_column, selection.taken.get("b"))
        contents.notes.append(Routine(note) if is_named else note)
    return contents
