"""The design matrix: how the columns of a checked table become those of A, b and the weights."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from dkz_mpi.io.faults import Routine
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.stored import InMemory
from dkz_mpi.io.tables.table import Table
from dkz_mpi.system import Array

Dummies = Sequence[Mapping[str, int]]  # for each category in turn, the column of each level


def _matrix(table: Table, dummies: Dummies, rows: Array | slice) -> Any:
    """Some ``rows`` of A. They are sparse if there are categories."""
    height, columns_of = int(table.cells.complete.sum()), iter(dummies)
    blocks: list[Any] = [np.ones((height, 1))] if table.selection.flags.intercept else []
    if not dummies:
        numbers = table.values(table.kept)[rows]
        return np.hstack([*blocks, numbers]) if blocks else numbers
    from scipy import sparse

    for is_category, run in groupby(table.kept, table.categories.__contains__):
        if not is_category:
            blocks.append(table.values([*run])[rows])
            continue
        for at in run:
            (codes, levels), columns = table.cells.categories[at], next(columns_of)
            places = np.array([columns.get(level, -1) for level in levels], int)[codes[rows]]
            held = np.flatnonzero(places >= 0)
            entries = np.ones(len(held)), (held, places[held])
            blocks.append(sparse.coo_array(entries, (height, len(columns))))
    blocks = [sparse.csc_array(block) for block in blocks]
    return sparse.hstack(blocks, "csc")


def table_contents(table: Table, dummies: Dummies = ()) -> Contents:
    """The rows of a table that have no gap."""
    grid, selection, complete = table.grid, table.selection, table.cells.complete
    rows = slice(None) if complete.all() else np.flatnonzero(complete)
    contents = Contents(InMemory(grid.path, _matrix(table, dummies, rows)))
    contents.origins = grid.rows.start + (0 if isinstance(rows, slice) else rows)
    contents.notes = grid.placed_notes()
    if (at := table.beside.get("weights")) is not None:
        weights = table.values([at])[rows]
        contents.weights = InMemory(grid.path, weights if weights.imag.any() else weights.real)
    if (at := table.beside.get("b")) is not None:
        contents.b = InMemory(grid.path, table.values([at])[rows])
        note = f"{grid.path}: b is {grid.called(at)}"
        is_named = table.name(at) in (selection.b_column, selection.taken.get("b"))
        contents.notes.append(Routine(note) if is_named else note)
    return contents
