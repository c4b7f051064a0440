"""The one check of every table, whatever its format, and of all sites' tables together.

Each rank refuses what it can see in its own rows, in a `TableCheck`. The ranks exchange their
`TableFacts`, and each then judges its doubtful cells by those of all.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import quoted, too_few_holders
from dkz_mpi.io.tables.cells import text_hash, twin_key
from dkz_mpi.io.tables.codes import check_codes, find_codes
from dkz_mpi.io.tables.grid import TOP
from dkz_mpi.io.tables.labels import FileLabels, check_labels, distinct_column
from dkz_mpi.io.tables.table import Table
from dkz_mpi.io.tables.totals import find_subtotal, find_total, is_total, telling_columns
from dkz_mpi.system import Array

_TOTAL = r"(?:(?:grand |sub-?)?totals?|sum|summe|gesamt)\b(?:[ :].*)?"
_TOTAL_LEVEL = re.compile(_TOTAL, re.I)
_TOTAL_LABEL = re.compile(rf"{_TOTAL}|(?:mean|average|all):?", re.I)


class TableFacts(NamedTuple):
    """All that a rank tells the others of its rows of one table.

    ``columns`` are the places of its numeric columns among those of all sites, with b and the
    weights counted from the end. Their ``sums`` are 0 if the table is private.
    """

    path: str
    columns: Array
    extent: Array
    sums: Array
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


def _total_refusal(table: Table, row: int, reason: str) -> InputError:
    grid, remedy = table.grid, "delete it"
    left = grid.length - grid.rows.start - row
    if left <= 3 and left < grid.length:
        remedy = f"pass --skip-footer {left + table.selection.flags.skip_footer}"
    return InputError(
        f"{grid.place(row)}: {reason}, as a row of totals is; {remedy} if it is one, or pass "
        "--as-written if it is data"
    )


def _check_total_labels(table: Table) -> None:
    """Refuse a row with a label or a level such as Total."""
    cells = table.cells
    for columns, words in ((cells.labels, _TOTAL_LABEL), (cells.categories, _TOTAL_LEVEL)):
        for column in columns.values():
            if found := column.find(words, cells.complete):
                raise _total_refusal(table, found[0], f"is labelled {quoted(found[1])}")


def _is_network(A: Array) -> bool:
    """Whether each row is one unknown, or the difference of two."""
    plus, minus = (A == 1).sum(axis=1), (A == -1).sum(axis=1)
    is_link = (np.maximum(plus, minus) == 1) & (plus + minus == np.count_nonzero(A, axis=1))
    return bool(is_link.all() and minus.any())


def _check_totals(table: Table, values: Array, earlier: Array, above: Array, below: Array) -> None:
    """Refuse a row that is the sum of rows above or below it.

    The others are sums of rows that other ranks have: in ``earlier`` files, and in this one.
    """
    A = values[:, : len(table.numeric) - len(table.beside)]
    if _is_network(A[:TOP]) and _is_network(A):  # where a row that closes a loop is such a sum
        return
    columns = telling_columns(values)
    values, earlier, above, below = (some[:, columns] for some in (values, earlier, above, below))
    rows, own = np.concatenate([above, values, below]), range(len(above), len(above) + len(values))
    last, found = len(values) - 1, {}
    if (row := find_total(rows, own)) is not None:
        found[row - own.start] = "the rows above it"
    if len(earlier) and not len(below) and is_total(rows[-1], np.r_[earlier, rows[:-1]], False):
        found[last] = "the rows of all sites"
    if not len(above) and len(rows) > 3 and is_total(rows[0], rows[1:], False):
        found[0] = "the rows below it"
    if run := find_subtotal(values):
        found.setdefault(run[0], f"the {abs(run[1])} rows {'above' if run[1] > 0 else 'below'} it")
    for row, terms in found.items():
        if table.cells.complete[row]:
            raise _total_refusal(table, row, f"is the sum of {terms}")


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
    for at in table.grouping:
        found += [(at, f"the level {quoted(k)}", n) for k, n in _level_counts(table, at).items()]
    for at, what, count in sorted(found, key=lambda held: held[2]):
        if 0 < count < table.selection.flags.fewest_holders:
            raise too_few_holders(f"{table.grid.path}, column {at + 1}", what, count)


class TableCheck:
    """Checks this rank's rows of a table, which lie below ``rows_before`` others of the system.

    ``distinct`` are the hashes of the labels that must not repeat. ``levels`` are those of the
    categories, each with the place of its column. ``clusters`` has two hashes of each cluster's
    label: of its `twin_key`, and of its spelling.
    """

    def __init__(self, table: Table, rows_before: int, is_private: bool) -> None:
        self._table, grid, selection, cells = table, table.grid, table.selection, table.cells
        row_labels, self.distinct = check_labels(table, rows_before)
        self._values = values = table.values(table.numeric).real
        if not np.isfinite(values).all():
            self._values = values = np.nan_to_num(values, posinf=0, neginf=0)
        if not selection.flags.as_written:
            _check_first_row(table, values)
            _check_total_labels(table)
        self._codes, extent = find_codes(table, values)
        if is_private and not selection.vector:
            _check_counts(table, values)
        self.levels, self.clusters, columns = set[tuple[int, str]](), set[tuple[int, int]](), []
        for at, place in zip(table.kept, table.places, strict=True):
            if at in table.categories:
                self.levels |= {(place, name) for name in _level_counts(table, at)}
            else:
                columns.append(place)
        if table.clusters is not None and not selection.flags.as_written:
            labels = _level_counts(table, table.clusters)
            self.clusters = {(text_hash(twin_key(label)), text_hash(label)) for label in labels}
        self.facts = TableFacts(
            grid.path,
            np.array([*columns, *range(-len(table.beside), 0)], int),
            extent,
            (values[:0] if is_private else values).sum(axis=0),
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
        last = max(facts.columns.max(initial=0) for facts in everyones.values())
        width = last + 3  # with room for b and the weights
        extent, (earlier, above, below) = np.zeros((2, width)), (list[Array]() for _ in range(3))
        for n, facts in everyones.items():
            extent[:, facts.columns] = np.maximum(extent[:, facts.columns], facts.extent)
            (sums := np.zeros(width))[facts.columns] = facts.sums
            if n < number and sums.any():
                (above if facts.path == own.path else earlier).append(sums[own.columns])
            elif n > number and sums.any() and facts.path == own.path:
                below.append(sums[own.columns])
        check_codes(table, self._codes, extent[:, own.columns])
        if table.grid.header and self._values.size and not table.selection.vector:
            others = (np.reshape(some, (-1, len(own.columns))) for some in (earlier, above, below))
            _check_totals(table, self._values, *others)
