"""Refuse a row of totals under a header, by its label or by its values."""

from __future__ import annotations

import re
from functools import partial

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import quoted
from dkz_mpi.io.tables.grid import TOP
from dkz_mpi.io.tables.table import Table
from dkz_mpi.system import Array

_TOTAL = r"(?:(?:grand |sub-?)?totals?|sum|summe|gesamt)\b(?:[ :].*)?"
_TOTAL_LEVEL = re.compile(_TOTAL, re.I)
_TOTAL_LABEL = re.compile(rf"{_TOTAL}|(?:mean|average|all):?", re.I)
LONGEST_GROUP = 12  # rows that a subtotal is looked for under: the months of a year
_SHUFFLES = 500  # orders of the rows, of which none may show such sums by chance


def tally(values: Array) -> Array:
    """For each column: the sums of v and |v|, and the counts of nonzeros and of fractions."""
    total = np.zeros((4, values.shape[1]))
    for v in np.array_split(values, values.size // 2**16 + 1):  # keeps the temporaries small
        total += [term.sum(axis=0) for term in (v, abs(v), v != 0, v != np.rint(v))]
    return total


def _equal(one: Array, other: Array) -> Array:
    """To single precision, in which a table may have been summed."""
    return np.asarray(abs(one - other) <= 1e-6 * abs(one))


def _is_total(row: Array, others: Array, is_last: bool) -> bool:
    """Whether a row sums up the rows whose `tally` is ``others``."""
    total, size, terms, fractions = others
    grows = (terms > 1) & _equal(size, abs(total))  # the terms have one sign
    # A total may be rounded, and may hold a mean or a year in some columns. But then enough
    # columns must agree that could hardly do so by chance.
    is_close = abs(row - total) <= np.where(fractions > 0, 0.005, 1e-6) * abs(row)
    if np.sum(is_close & (terms > 2) & (grows | (fractions > 0))) >= max(2, len(row) / 2):
        return True
    is_network = (size == terms).all() and not grows.any()  # its rows of ±1 close loops
    if not _equal(row, total).all() or terms.max() < 2 or is_network:
        return False
    if len(row) == 1:
        return bool(is_last and terms[0] > 2 and grows[0])
    return is_last or terms.max() > 2


def _sums_of_runs(keys: Array, length: int, rounding: float) -> Array:
    """The places i at which keys[i] = keys[i - length] + ... + keys[i - 1], up to rounding."""
    sums = np.convolve(keys[:-1], np.ones(length), "valid")
    return length + np.flatnonzero(abs(keys[length:] - sums) < rounding * abs(sums))


def _is_designed(terms: Array, after: Array) -> bool:
    """Whether rows are those of an experiment, though the one ``after`` them is their sum.

    So they are if they add up only to 1, 2 or 3, or in one column alone, or if a column is v, 2v,
    3v and then more.
    """
    is_added = np.count_nonzero(terms, axis=0) > 1
    if np.isin(abs(after[0, is_added]), (0, 1, 2, 3)).all() or np.count_nonzero(after[0]) < 2:
        return True
    is_series = (terms[0] != 0) & _equal(terms[1], 2 * terms[0]) & (abs(after[-1]) > abs(after[0]))
    return len(terms) == 2 and bool(is_series.any())


def find_subtotal(values: Array) -> tuple[int, int] | None:
    """The first row that is the sum of some rows right above it, and how many those are.

    Among small whole numbers that happens by chance. So a sum counts only if no other row equals
    it, and by a permutation test: in many shuffles, other rows are never such sums half as often.
    """
    random = np.random.default_rng(0)
    sizes = np.maximum(values.max(axis=0, initial=0), -values.min(axis=0, initial=0))
    # One random combination of its entries stands for a row. Rows of zeros add nothing.
    keys = values @ (random.uniform(1, 2, len(sizes)) / np.where(sizes, sizes, 1))
    keys = keys[rows := np.flatnonzero(keys)]
    top = values[:TOP]
    is_single = (top == top.astype(np.float32)).all() and (top != np.rint(top)).any()
    sums_of_runs = partial(_sums_of_runs, rounding=1e-6 if is_single else 1e-12)
    for length in range(2, min(LONGEST_GROUP + 1, len(keys))):
        if not len(found := sums_of_runs(keys, length)):
            continue
        is_other = ~np.isin(np.arange(len(keys)), found)
        found = found[~np.isin(keys[found], keys[is_other])]
        orders = (random.permutation(len(keys)) for _ in range(_SHUFFLES))
        by_chance = (is_other[order[sums_of_runs(keys[order], length)]].sum() for order in orders)
        if len(found) and all(2 * count < len(found) for count in by_chance):
            for at in found.tolist():
                if not _is_designed(values[rows[at - length : at]], values[rows[at : at + 2]]):
                    return int(rows[at]), length
    return None


def _refusal(table: Table, row: int, reason: str) -> InputError:
    grid, remedy = table.grid, "delete it"
    left = grid.length - grid.rows.start - row
    if left <= 3 and left < grid.length:
        remedy = f"pass --skip-footer {left + table.selection.flags.skip_footer}"
    return InputError(
        f"{grid.place(row)}: {reason}, as a row of totals is; {remedy} if it is one, or pass "
        "--as-written if it is data"
    )


def check_total_labels(table: Table) -> None:
    """Refuse a row with a label or a level such as Total."""
    cells = table.cells
    for columns, words in ((cells.labels, _TOTAL_LABEL), (cells.categories, _TOTAL_LEVEL)):
        for column in columns.values():
            if found := column.find(words, cells.complete):
                raise _refusal(table, found[0], f"is labelled {quoted(found[1])}")


def check_totals(table: Table, values: Array, others: list[Array], last_rows: Array) -> None:
    """Refuse a row that sums the rows above it, or a first row that sums those below.

    ``others`` tally the rows of other ranks: of this file above and below, and of earlier files.
    ``last_rows`` are those of this file that stand right above the ``values``.
    """
    (above, below, earlier), (first, length) = others, (table.grid.rows.start, table.grid.length)
    # Suspects are exact sums of all the rows above, the largest row, the first and the last.
    is_sum = values.any(axis=1)
    for entries, before in zip(values.T, above[0], strict=True):
        if is_sum.any():
            is_sum &= _equal(entries, before + entries.cumsum() - entries)
    rows = {
        *np.flatnonzero(is_sum)[:10].tolist(),
        int(np.einsum("ij,ij->i", values, values).argmax()),
    }
    ends = [0, *range(length)[-3:]]  # a sheet may end in a sum, a mean and a count
    done = 0
    for row in sorted(rows | {end - first for end in ends if end in table.grid.rows}):
        above, done, is_last = above + tally(values[done:row]), row, first + row == length - 1
        if not table.cells.complete[row]:
            continue
        if _is_total(values[row], above, is_last):
            raise _refusal(table, row, "is the sum of the rows above it")
        if is_last and _is_total(values[row], above + earlier, False):
            raise _refusal(table, row, "is the sum of the rows of all sites")
        if first + row == 0 and _is_total(values[0], tally(values[1:]) + below, False):
            raise _refusal(table, row, "is the sum of the rows below it")
    run = np.concatenate([last_rows, values]) if len(last_rows) else values
    if values.shape[1] > 1 and (found := find_subtotal(run)):
        row = found[0] - len(last_rows)
        if row >= 0 and table.cells.complete[row]:
            raise _refusal(table, row, f"is the sum of the {found[1]} rows above it")
