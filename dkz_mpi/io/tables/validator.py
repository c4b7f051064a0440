"""The one check of every table, whatever its format, and of all sites' tables together.

Each rank refuses what it can see in its own rows, in a `TableCheck`. The ranks exchange their
`TableFacts`, and each then judges its doubtful cells by those of all.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import quoted
from dkz_mpi.io.tables.codes import check_codes, find_codes
from dkz_mpi.io.tables.grid import TOP
from dkz_mpi.io.tables.labels import FileLabels, check_labels, distinct_column
from dkz_mpi.io.tables.table import Table
from dkz_mpi.io.tables.totals import LONGEST_GROUP, check_total_labels, check_totals, tally
from dkz_mpi.system import Array


class TableFacts(NamedTuple):
    """All that a rank tells the others of its rows of one table.

    ``sums`` is a `tally`, and 0 if the table is private. Only ranks that share one file tell their
    ``last_rows``.
    """

    path: str
    extent: Array
    sums: Array
    last_rows: Array
    row_labels: FileLabels
    dropped: int
    gaps: dict[str, int]


def _is_like_names(first: Array, below: Array) -> bool:
    """Whether a row is unlike those below it, as years or wavelengths over a table would be."""
    is_whole, steps = first == np.rint(first), np.diff(first)
    is_year = is_whole & (first >= 1800) & (first < 2200)
    if (years := is_year.sum()) >= max(2, len(first) / 2):
        is_unlike = np.mean(abs(below[:, is_year] - 2000) < 400) < 0.5
        is_spread = years > 2 and np.ptp(below[0, is_year]) > 10 * years
        return bool((is_unlike or is_spread) and np.ptp(first[is_year]) <= 10 * years)
    if len(first) < 3 or not ((steps > 0).all() or (steps < 0).all()):
        return False
    if (abs(first) > 3 * abs(below).max(axis=0)).all():
        return bool(is_whole.all() or np.allclose(steps, steps[0]))
    is_over_fractions = len(below) > 1 and np.mean(below != np.rint(below)) > 0.8
    return bool(is_whole.all() and steps[0] > 0 and is_over_fractions)


def _check_first_row(table: Table, values: Array) -> None:
    selection, top = table.selection, values[:TOP, np.argsort(table.numeric)]
    is_settled = selection.vector or selection.flags.header is False or table.grid.rows.start
    if not is_settled and len(top) > 1 and _is_like_names(top[0], top[1:]):
        raise InputError(
            f"{table.grid.place(0)}: may name the columns or be an equation; pass --header yes, "
            "with --skip-rows for any lines above it, or pass --as-written if it is an equation"
        )


def _level_counts(table: Table, column: int) -> dict[str, int]:
    """The levels of a category that some row holds, and how many rows each."""
    codes, names = table.cells.categories[column]
    counts = np.bincount(codes[table.cells.complete], minlength=len(names)).tolist()
    return {name: count for name, count in zip(names, counts, strict=True) if count}


def _check_counts(table: Table, values: Array) -> None:
    """Refuse a level or a named column that so few rows hold that what leaves a site shows them."""
    nonzeros = np.count_nonzero(values[table.cells.complete], axis=0).tolist()
    named = zip(table.numeric, nonzeros, strict=True) if table.grid.header else ()
    found = [(at, quoted(table.name(at)), count) for at, count in named]
    for at in table.categories:
        found += [(at, f"the level {quoted(k)}", n) for k, n in _level_counts(table, at).items()]
    for at, what, count in found:
        if 0 < count < table.selection.flags.min_count:
            raise InputError(
                f"{table.grid.path}, column {at + 1}: {what} is held by only {count} of the rows; "
                f"merge or drop them, or pass --min-count {count} at this site"
            )


class TableCheck:
    """Checks this rank's rows of a table, which lie below ``rows_before`` others of the system.

    ``distinct`` are the hashes of the labels that must not repeat.
    """

    def __init__(self, table: Table, rows_before: int, is_private: bool) -> None:
        self._table, grid, selection, cells = table, table.grid, table.selection, table.cells
        row_labels, self.distinct = check_labels(table, rows_before)
        self._values = values = table.values(table.numeric).real
        if not np.isfinite(values).all():
            self._values = values = np.nan_to_num(values, posinf=0, neginf=0)
        if not selection.flags.as_written:
            _check_first_row(table, values)
            check_total_labels(table)
        self._codes, extent = find_codes(table, values)
        if is_private and not selection.vector:
            _check_counts(table, values)
        categories = [at for at in table.kept if at in table.categories]
        self.levels = {
            (k, name) for k, at in enumerate(categories) for name in _level_counts(table, at)
        }
        """Those of each category, with its number among them."""
        self.facts = TableFacts(
            grid.path,
            extent,
            tally(values[:0] if is_private else values),
            values[-LONGEST_GROUP:] if grid.rows.stop < grid.length else values[:0],
            row_labels if selection.vector or selection.roles_elsewhere else {},
            int(np.sum(~cells.complete)),
            cells.gaps,
        )

    def judge(self, number: int, everyones: Mapping[int, TableFacts], repeated: Array) -> None:
        """Refuse what is doubtful beside the facts of all, among which these have this ``number``.

        ``repeated`` are hashes of labels that occur twice in the system.
        """
        table, own = self._table, self.facts
        if np.isin(self.distinct, repeated).any():
            at = distinct_column(table)
            raise InputError(
                f"{own.path}: {table.grid.called(at)} has labels that repeat, so it may be "
                f"a category; pass --categories {at + 1} or --drop-columns {at + 1}"
            )
        if table.selection.flags.as_written:
            return
        alike = {n: f for n, f in everyones.items() if f.extent.shape == own.extent.shape}
        check_codes(table, self._codes, np.max([f.extent for f in alike.values()], axis=0))
        if table.grid.header and self._values.size and not table.selection.vector:
            above = [f for n, f in alike.items() if n < number and f.path == own.path]
            below = [f for n, f in alike.items() if n > number and f.path == own.path]
            earlier = [f for n, f in alike.items() if n < number and f.path != own.path]
            sums = [sum((f.sums for f in some), 0 * own.sums) for some in (above, below, earlier)]
            last_rows = np.concatenate([self._values[:0], *(f.last_rows for f in above)])
            check_totals(table, self._values, sums, last_rows)
