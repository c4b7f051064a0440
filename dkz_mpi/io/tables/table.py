"""The chosen columns of a table in any format: their roles, their values and their gaps."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import escaped, quoted
from dkz_mpi.io.selection import Allow, Selection
from dkz_mpi.io.tables.cells import RECALCULATE, UNCOMPUTED, level_name, marked_numbers
from dkz_mpi.io.tables.columns import choose_columns
from dkz_mpi.io.tables.grid import Grid, TextColumn
from dkz_mpi.system import Array

# Fewer than among numbers: "none", "missing" and "-" are as likely to be levels.
_NO_LEVEL = re.compile(r"NaN|nan|NaT|<NA>|\\N|#(?:N/A|[A-Z/0]+[!?])")
_GAP_OR_LEVEL = re.compile(r"N/?A|n/a|NULL|null")  # NA is also North America, and Namibia


class TableCells(NamedTuple):
    """``values`` has the numeric columns. A gap is NaN there, and the code -1 in a category.

    The labels of clusters count among the ``categories``.
    ``complete`` marks the rows that stay, and ``gaps`` counts those that go by column.
    """

    values: Array
    categories: dict[int, TextColumn]
    labels: dict[int, TextColumn]
    complete: Array
    gaps: dict[str, int]


class Table:
    """A grid whose columns have the roles of a `ColumnChoice`.

    ``places`` says where each ``kept`` column stands among the columns of all sites.
    """

    def __init__(self, selection: Selection, grid: Grid) -> None:
        self.selection, self.grid = selection, grid
        choice = choose_columns(selection, grid)
        self.kept, self.categories, self.beside, self.labels, self.clusters, self.lacking = choice
        self.places: Sequence[int] = range(len(self.kept))
        self.grouping = sorted(at for at in {*self.categories, self.clusters} if at is not None)
        self._slots = {column: slot for slot, column in enumerate(self.numeric)}

    @property
    def numeric(self) -> list[int]:
        """The columns that are read as numbers: those of A, and then b and the weights."""
        return [at for at in self.kept if at not in self.categories] + [*self.beside.values()]

    def name(self, column: int) -> str:
        """A column's name, fit to be printed."""
        name = self.grid.header[column] if self.grid.header else ""
        return escaped(name) or f"column {column + 1}"

    def values(self, columns: list[int]) -> Array:
        """Some numeric columns. It is a copy, unless they are all, as they were read."""
        if columns == [*self._slots]:
            return self.cells.values
        return self.cells.values.take([self._slots[column] for column in columns], axis=1)

    def refusal(self, row: int, column: int, fault: str) -> InputError:
        """The error for a ``fault`` in one cell."""
        return InputError(f"{self.grid.place(row)}, column {column + 1}: {fault}")

    @cached_property
    def cells(self) -> TableCells:
        """Parse the columns, and refuse gaps unless their rows are to be dropped."""
        columns = [at for at in [*self.grouping, *self.labels] if at not in self._slots]
        values, texts = self.grid.read([*self._slots], columns)
        labels = dict(zip(columns, texts, strict=True))
        if self.clusters in self._slots:  # a column such as the year is then read both ways
            (labels[self.clusters],) = self.grid.read([], [self.clusters])[1]
        categories = {at: self._levels(labels.pop(at)) for at in self.grouping}
        cells = TableCells(values, categories, labels, np.ones(len(values), bool), {})
        for slot in np.flatnonzero(~np.isfinite(values).all(axis=0)):
            self._check_gaps(cells, [*self._slots][slot], values[:, slot])
        for column, levels in categories.items():
            self._check_gaps(cells, column, np.where(levels.codes < 0, np.nan, 0))
        is_doubting = not (self.grid.is_typed or self.selection.flags.as_written)
        for column, levels in categories.items():
            if found := levels.find(UNCOMPUTED, cells.complete):
                raise self.refusal(found[0], column, RECALCULATE)
            if is_doubting and (found := levels.find(_GAP_OR_LEVEL, cells.complete)):
                fault = (
                    f"{quoted(found[1])} may be a gap or a level; pass --missing {found[1]} with "
                    "--drop-missing for a gap, or --as-written for a level"
                )
                raise self.refusal(found[0], column, fault)
        self.grid.release()
        return cells

    def _levels(self, cells: TextColumn) -> TextColumn:
        """The levels of a category, with one spelling each."""
        marks, levels, codes = self.selection.flags.missing, dict[str, int](), []
        gaps = {"", *marks, *(level_name(repr(number)) for number in marked_numbers(marks))}
        for name in map(level_name, cells.texts):
            is_gap = name in gaps or (not self.grid.is_typed and _NO_LEVEL.fullmatch(name))
            codes.append(-1 if is_gap else levels.setdefault(name, len(levels)))
        return TextColumn(np.array(codes, np.int32)[cells.codes], [*levels])

    def _check_gaps(self, cells: TableCells, column: int, values: Array) -> None:
        """Refuse what is not finite in a column, unless it may be there or its row is dropped."""
        selection, is_gap = self.selection, np.isnan(values)
        is_b = selection.vector or column == self.beside.get("b")
        is_bad = (selection.allow if is_b else Allow.FINITE).refuses(values)
        if selection.flags.drop_missing and is_gap.any():
            cells.complete[is_gap] = is_bad[is_gap] = False
            cells.gaps[self.name(column)] = int(is_gap.sum())
        if is_bad.any():
            row, fault = int(is_bad.argmax()), "the value is infinite"
            if is_gap[row]:
                fault = self.grid.gap(row, column)
                if not (selection.vector or selection.flags.triplets):
                    fault += "; --drop-missing leaves out the rows with gaps"
            raise self.refusal(row, column, fault)
