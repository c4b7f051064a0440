"""Refuse a row of totals under a header, by its label or by its values."""

from __future__ import annotations

import re

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import quoted
from dkz_mpi.io.tables.table import RowGroup, Table
from dkz_mpi.system import Array

_TOTAL = r"(?:(?:grand |sub-?)?totals?|sum|summe|gesamt)\b(?:[ :].*)?"
_TOTAL_LEVEL = re.compile(_TOTAL, re.I)
_TOTAL_LABEL = re.compile(rf"{_TOTAL}|(?:mean|average|all):?", re.I)


def _tally(values: Array) -> Array:
    """For each column: the sums of v, |v| and v², and the counts of nonzeros and of fractions."""
    terms = (np.positive, np.abs, np.square, lambda v: v != 0, lambda v: v != np.rint(v))
    return np.array([term(values).sum(axis=0) for term in terms], float)


def _equal(one: Array, other: Array) -> Array:
    """To single precision, in which a table may have been summed."""
    return np.asarray(abs(one - other) <= 1e-6 * abs(one))


def _is_total(row: Array, others: Array, is_last: bool) -> bool:
    """Whether a row sums up the rows whose `_tally` is ``others``."""
    total, size, squares, terms, fractions = others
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
    # Many tables begin v, 2v, 3v, or with the rows (1, 0), (0, 1), (1, 1) of an experiment.
    is_progression = _equal(9 * squares, 5 * total**2).all()
    is_experiment = np.sum(~np.isin(abs(row), (0, 1, 2, 3))) < 2
    return is_last or terms.max() > 2 or not (is_progression or is_experiment)


class TotalCheck:
    """Keeps the few rows of a table that may be totals. ``sums`` tallies the rows seen so far."""

    def __init__(self, table: Table) -> None:
        self._table, self._rows = table, sum(table.grid.counts)
        self.sums = _tally(np.empty((0, len(table.numeric))))
        self._suspects: list[tuple[int, Array, Array]] = []  # row, values, tally of those above

    def add(self, group: RowGroup, values: Array) -> None:
        """Suspects are exact sums of the rows above, the largest row, the first and the last."""
        for columns, words in ((group.labels, _TOTAL_LABEL), (group.categories, _TOTAL_LEVEL)):
            for column in columns.values():
                if found := column.find(words, group.kept):
                    raise self._refusal(group.start + found[0], f"is labelled {quoted(found[1])}")
        if not (self._table.grid.header and values.size) or self._table.selection.vector:
            return
        is_sum = values.any(axis=1)
        for entries, before in zip(values.T, self.sums[0], strict=True):
            if is_sum.any():
                is_sum &= _equal(entries, before + entries.cumsum() - entries)
        rows = {*np.flatnonzero(is_sum)[:10].tolist(), int(abs(values).sum(axis=1).argmax())}
        ends = [0, *range(self._rows)[-3:]]  # a sheet may end in a sum, a mean and a count
        rows.update(row - group.start for row in ends if 0 <= row - group.start < len(values))
        done = 0
        for row in sorted(rows):
            self.sums, done = self.sums + _tally(values[done:row]), row
            if group.kept[row]:
                self._suspects.append((group.start + row, values[row].copy(), self.sums))
        self.sums = self.sums + _tally(values[done:])

    def judge(self, above: Array, below: Array, other_files: Array) -> None:
        """Raise `InputError` if a suspect is a total.

        The arguments tally other ranks' rows: those of this file, and those of earlier files.
        """
        for row, values, own in self._suspects:
            is_last, rest = row == self._rows - 1, self.sums + below - _tally(values[None])
            if _is_total(values, own + above, is_last):
                raise self._refusal(row, "is the sum of the rows above it")
            if is_last and _is_total(values, own + above + other_files, False):
                raise self._refusal(row, "is the sum of the rows of all sites")
            if row == 0 and self._rows > 3 and _is_total(values, rest, False):
                raise self._refusal(row, "is the sum of the rows below it")

    def _refusal(self, row: int, reason: str) -> InputError:
        footer = self._rows - row + self._table.selection.flags.skip_footer
        remedy = f"pass --skip-footer {footer}" if row and self._rows - row <= 3 else "delete it"
        return InputError(
            f"{self._table.grid.place(row)}: {reason}, as a row of totals is; {remedy} if it is "
            "one, or pass --as-written if it is data"
        )
