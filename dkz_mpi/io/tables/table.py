"""The chosen columns of a table in any format, parsed a group of rows at a time."""

from __future__ import annotations

import re
from itertools import accumulate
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


class RowGroup(NamedTuple):
    """Consecutive rows of a table from row ``start`` on. Those not ``kept`` have a gap.

    ``values`` has the table's numeric columns. A gap is NaN there, and the code -1 in a category.
    """

    start: int
    values: Array
    categories: dict[int, TextColumn]
    labels: dict[int, TextColumn]
    kept: Array


class Table:
    """A grid whose columns have their roles. ``kept`` are those of A or the vectors, in order."""

    def __init__(self, selection: Selection, grid: Grid) -> None:
        self.selection, self.grid = selection, grid
        self.kept, self.categories, self.beside, self.labels = choose_columns(selection, grid)
        self._slots = {column: slot for slot, column in enumerate(self.numeric)}
        self._starts = [0, *accumulate(grid.counts)]
        self._last: tuple[int, RowGroup] | None = None

    @property
    def numeric(self) -> list[int]:
        """The columns that are read as numbers: those of A, and then b and the weights."""
        return [at for at in self.kept if at not in self.categories] + [*self.beside.values()]

    @property
    def is_complex(self) -> bool:
        """Whether any number is. Only a text can have one, and that is a single group."""
        return self._last is not None and self._last[1].values.dtype.kind == "c"

    def name(self, column: int) -> str:
        """A column's name, fit to be printed."""
        return (
            escaped(self.grid.header[column] if self.grid.header else "") or f"column {column + 1}"
        )

    def values(self, group: RowGroup, columns: list[int], rows: Array | slice) -> Array:
        """Some rows of some numeric columns, as a new array."""
        return group.values[rows].take([self._slots[column] for column in columns], axis=1)

    def group(self, number: int) -> RowGroup:
        """A group of rows. The last one that was asked for is kept."""
        if self._last is None or self._last[0] != number:
            self._last = None
            self._last = number, self._read(number)
            self.grid.release()
        return self._last[1]

    def _levels(self, cells: TextColumn) -> TextColumn:
        """The levels of a category, with one spelling each."""
        marks, levels, codes = self.selection.flags.missing, dict[str, int](), []
        gaps = {"", *marks, *(level_name(repr(number)) for number in marked_numbers(marks))}
        for name in map(level_name, cells.texts):
            is_gap = name in gaps or (not self.grid.is_typed and _NO_LEVEL.fullmatch(name))
            codes.append(-1 if is_gap else levels.setdefault(name, len(levels)))
        return TextColumn(np.array(codes, np.int32)[cells.codes], [*levels])

    def _refusal(self, row: int, column: int, fault: str) -> InputError:
        return InputError(f"{self.grid.place(row)}, column {column + 1}: {fault}")

    def _check_gaps(self, group: RowGroup, column: int, values: Array) -> None:
        """Refuse what is not finite in a column, unless it may be there or its row is dropped."""
        selection, is_gap = self.selection, np.isnan(values)
        is_b = selection.vector or column == self.beside.get("b")
        is_bad = (selection.allow if is_b else Allow.FINITE).refuses(values)
        if selection.flags.drop_missing:
            group.kept[is_gap] = is_bad[is_gap] = False
        if is_bad.any():
            row, fault = group.start + int(is_bad.argmax()), "the value is infinite"
            if is_gap[is_bad.argmax()]:
                fault = self.grid.gap(row, column)
                if not (selection.vector or selection.flags.triplets):
                    fault += "; --drop-missing leaves out the rows with gaps"
            raise self._refusal(row, column, fault)

    def _read(self, number: int) -> RowGroup:
        start, columns = self._starts[number], [*self.categories, *self.labels]
        values, texts = self.grid.read(number, [*self._slots], columns)
        cells = dict(zip(columns, texts, strict=True))
        categories = {at: self._levels(cells.pop(at)) for at in self.categories}
        group = RowGroup(start, values, categories, cells, np.ones(len(values), bool))
        for slot in np.flatnonzero(~np.isfinite(values).all(axis=0)):
            self._check_gaps(group, [*self._slots][slot], values[:, slot])
        for column, levels in categories.items():
            self._check_gaps(group, column, np.where(levels.codes < 0, np.nan, 0))
        is_doubting = not (self.grid.is_typed or self.selection.flags.as_written)
        for column, levels in categories.items():
            if found := levels.find(UNCOMPUTED, group.kept):
                raise self._refusal(start + found[0], column, RECALCULATE)
            if is_doubting and (found := levels.find(_GAP_OR_LEVEL, group.kept)):
                fault = (
                    f"{quoted(found[1])} may be a gap or a level; pass --missing {found[1]} with "
                    "--drop-missing for a gap, or --as-written for a level"
                )
                raise self._refusal(start + found[0], column, fault)
        return group
