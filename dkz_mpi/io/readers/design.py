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

Dummies = Sequence[Mapping[str, int]]  # for each category in turn, the column of each level


def _matrix(table: Table, dummies: Dummies) -> Any:
    """A, with all the rows of the table. It is sparse if there are categories."""
    rows, blocks, columns_of = len(table.grid.rows), list[Any](), iter(dummies)
    if table.selection.flags.intercept or not table.kept:
        blocks.append(np.ones((rows, int(table.selection.flags.intercept))))
    if not dummies:
        return (
            np.hstack([*blocks, table.values(table.kept)]) if blocks else table.values(table.kept)
        )
    from scipy import sparse

    for is_category, run in groupby(table.kept, table.categories.__contains__):
        if not is_category:
            blocks.append(table.values([*run]))
            continue
        for at in run:
            (codes, levels), columns = table.cells.categories[at], next(columns_of)
            places = np.array([*(columns.get(level, -1) for level in levels), -1])[codes]
            held = np.flatnonzero(places >= 0)
            entries = np.ones(len(held)), (held, places[held])
            blocks.append(sparse.coo_array(entries, (rows, len(columns))))
    return sparse.hstack([sparse.csr_array(block) for block in blocks], "csr")


def table_contents(table: Table, dummies: Dummies = ()) -> Contents:
    """The rows of a table that have no gap."""
    grid, selection, complete = table.grid, table.selection, table.cells.complete
    rows = slice(None) if complete.all() else np.flatnonzero(complete)
    A = _matrix(table, dummies)
    contents = Contents(InMemory(grid.path, A if complete.all() else A[rows]))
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
