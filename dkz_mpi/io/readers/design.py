"""The design matrix: how the columns of a checked table become those of A, b and the weights."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.io.faults import Routine
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.stored import InMemory
from dkz_mpi.io.tables.cells import text_hash
from dkz_mpi.io.tables.table import Table
from dkz_mpi.system import Array


class Design(NamedTuple):
    """The ``names`` of the columns of A, and which of them each column of the tables ``fills``.

    A column of numbers has its one under the level "". A reference level has none.
    """

    names: list[str]
    fills: Sequence[Mapping[str, int]]


def _matrix(table: Table, design: Design, rows: Array | slice) -> Any:
    """Some ``rows`` of A. They are sparse if there are categories, or columns that a site lacks."""
    flags, height = table.selection.flags, int(table.cells.complete.sum())
    numbers = table.values([at for at in table.kept if at not in table.categories])[rows]
    if flags.intercept:
        numbers = np.column_stack([np.ones(height), numbers])
    if not (flags.categories or flags.union_columns):
        return numbers
    from scipy.sparse import coo_array

    columns, entries = [0] if flags.intercept else [], []
    for at, place in zip(table.kept, table.places, strict=True):
        if at in table.categories:
            codes, levels = table.cells.categories[at]
            dummies = np.array([design.fills[place].get(level, -1) for level in levels], int)
            held = np.flatnonzero((j := dummies[codes[rows]]) >= 0)
            entries.append((np.ones(len(held)), held, j[held]))
        else:
            columns.append(design.fills[place][""])
    i, j = np.nonzero(numbers)
    entries.append((numbers[i, j], i, np.array(columns, int)[j]))
    values, i, j = map(np.concatenate, zip(*entries, strict=True))
    return coo_array((values, (i, j)), (height, len(design.names)))


def table_contents(table: Table, design: Design, rows_before: int) -> Contents:
    """The rows of a table that have no gap. All files have ``rows_before`` rows above them."""
    grid, selection, complete = table.grid, table.selection, table.cells.complete
    rows = slice(None) if complete.all() else np.flatnonzero(complete)
    contents = Contents(InMemory(grid.path, _matrix(table, design, rows)))
    contents.notes, carried = grid.placed_notes(), {}
    if selection.flags.drop_missing:
        carried["origins"] = rows_before + np.flatnonzero(complete)
    if table.clusters is not None:
        codes, labels = table.cells.categories[table.clusters]
        carried["clusters"] = np.array([*map(text_hash, labels)], np.int64)[codes[rows]]
    if (at := table.beside.get("weights")) is not None:
        weights = table.values([at])[rows]
        carried["weights"] = weights if weights.imag.any() else weights.real
    contents.carried = {role: InMemory(grid.path, column) for role, column in carried.items()}
    if (at := table.beside.get("b")) is not None:
        contents.b = InMemory(grid.path, table.values([at])[rows])
        note = f"{grid.path}: b is {grid.called(at)}"
        is_named = table.name(at) in (selection.b_column, selection.taken.get("b"))
        contents.notes.append(Routine(note) if is_named else note)
    return contents
