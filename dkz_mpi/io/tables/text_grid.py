"""Parse the rows of a table in text with NumPy, or say which cell is not a number."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import cache
from itertools import count
from typing import Any

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import quoted
from dkz_mpi.io.selection import Selection
from dkz_mpi.io.tables.cells import (
    BOOLEANS,
    GAP,
    RECALCULATE,
    UNCOMPUTED,
    is_number,
    marked_numbers,
    number,
)
from dkz_mpi.io.tables.grid import TOP, Grid, TextColumn
from dkz_mpi.io.tables.layout import TextLayout
from dkz_mpi.io.tables.separators import SAMPLE, TextLine, split
from dkz_mpi.io.text.decode import BLOCK
from dkz_mpi.phrases import plural
from dkz_mpi.system import Array

_Codes = defaultdict[str, int]
_Converters = Mapping[int, Callable[[str], Any]]


def _empty(cell: str) -> float:
    if cell.strip():
        raise ValueError("a cell outside the table is not empty")
    return 0.0


def _numbering(codes: _Codes) -> Callable[[str], int]:
    """Gives each text its number in ``codes``, and a new text the next number."""

    @cache
    def code(cell: str) -> int:
        if cell[:1] == " " and cell.lstrip().startswith('"'):
            raise ValueError("NumPy leaves the quotes on a cell that starts with a space")
        return codes[cell.strip()]

    return code


class TextGrid(Grid):
    """The lines of a text."""

    def __init__(self, selection: Selection, layout: TextLayout) -> None:
        self.path, self.header, self.columns = selection.path, layout.header, layout.columns
        self.length, self.notes = len(layout.rows), layout.notes
        self.rows = range(self.length)
        self._selection, self._rows, self._separator = selection, layout.rows, layout.separator
        self._tops: dict[int, list[str]] = {}
        self._line_numbers = np.array([row.number for row in layout.rows])
        self.ends_in_separator = len(self._cells(layout.rows[0])) > self.columns.stop

    def _cells(self, line: TextLine) -> list[str]:
        return split(line.text, self._separator)

    def top(self, column: int) -> list[str]:
        if column not in self._tops:
            reach = 1000 * (column + 1)  # characters; the rest of a long line need not be split
            rows = (split(row.text[:reach], self._separator) for row in self._rows[:TOP])
            self._tops[column] = [cells[column] if column < len(cells) else "" for cells in rows]
        return self._tops[column]

    def release(self) -> None:
        self._rows = []

    def place(self, row: int) -> str:
        return f"{self.path}, line {self._line_numbers[row]}"

    def gap(self, row: int, column: int) -> str:
        cell = self._cells(self._rows[row])[column]
        if not cell:
            return "the cell is empty; write 0 if that is meant"
        if cell.lower().endswith("nan"):
            return "the value is NaN"
        return f"{quoted(cell)} marks a missing value"

    def check_comments(self, comments: Sequence[TextLine], numbers: Collection[int]) -> None:
        """Refuse a comment that may be a row whose label is such as ``#2``."""
        first = self.columns.start
        for line in comments:
            cells = self._cells(line)
            may_be_label = first not in numbers or (self.header and re.match(r"#\d", line.text))
            if may_be_label and not any(cells[self.columns.stop :]) and cells[self.columns[-1] :]:
                values = [cells[at] for at in numbers if at > first]
                filled = [cell for cell in values if not GAP.fullmatch(cell)]
                if filled and all(map(is_number, filled)):
                    raise InputError(
                        f"{self.path}, line {line.number}: {quoted(cells[0])} may begin a comment "
                        "or label a row; pass --comments yes, or --comments no"
                    )

    def _value(self, cell: str) -> float | complex:
        """The value of a cell, or NaN for a gap. Raises `ValueError` for text."""
        cell = cell.strip()
        if cell in self._selection.flags.missing:
            return math.nan
        value = BOOLEANS[cell] if cell in BOOLEANS else number(cell, self.decimal)
        if value is None and not GAP.fullmatch(cell):
            raise ValueError("a cell is not a number")
        return math.nan if value is None else value

    def _not_a_number(self, line: TextLine, column: int, cell: str) -> InputError:
        selection, advice = self._selection, list[str]()
        fault = f"{quoted(cell)} is not a number"
        if UNCOMPUTED.fullmatch(cell):
            fault = RECALCULATE
        elif is_number(cell):
            marks = "commas" if self.decimal == "," else "points"
            fault = f"{quoted(cell)} does not fit the decimal {marks} of the other cells"
        elif not selection.vector:
            advice = ["--drop-columns leaves a column out", "--categories makes dummies of it"]
            advice.append("--missing names a mark for gaps")
            if line is self._rows[0]:
                advice.append(f"--skip-rows {line.number} skips this line")
                advice.append("--header yes makes a header of the first line")
            elif line is self._rows[-1]:
                advice.append("--skip-footer 1 skips this line")
        where = f"{self.path}, line {line.number}, column {column + 1}"
        return InputError(f"{where}: {fault}; {', '.join(advice)}".removesuffix("; "))

    def _ragged(self, line: TextLine, cells: list[str]) -> InputError:
        first, at = self._rows[0].number, self._rows.index(line)
        fault = f"has {plural(len(cells), 'cell')}, but line {first} has {self.columns.stop}"
        if not any(map(is_number, cells)) or is_number(cells[0]) != is_number(self.top(0)[0]):
            fault = f"{quoted(line.text)} is not a row of numbers"
        advice = f"mend it if it is truncated, or pass --skip-footer {len(self._rows) - at}"
        if self.header is None and at < len(self._rows) / 2:
            advice = f"if the table starts here, pass --skip-rows {line.number - 1}"
        elif at < len(self._rows) - SAMPLE:
            advice = "mend or delete it"
        return InputError(f"{self.path}, line {line.number}: {fault}; {advice}")

    def _with_numpy(self, texts: list[str], wanted: list[int], converters: _Converters) -> Array:
        """NumPy's reader, which parses by itself the ``wanted`` columns with no converter."""
        # With usecols, NumPy would not notice a ragged row. Any quick function of a text will do.
        width, used = len(self._cells(self._rows[0])), set(wanted)
        others: dict[int | str, Any] = {
            at: len if at in self.columns else _empty for at in range(width) if at not in used
        }
        others.update(converters.items())
        table = np.loadtxt(
            texts,
            delimiter=self._separator,
            comments=None,
            quotechar='"',
            converters=others,
            encoding=None,
            ndmin=2,
        )
        if table.shape != (len(texts), width):
            raise ValueError("the rows have another shape")
        return table.take(wanted, axis=1)

    def _cell_by_cell(self, line: TextLine, converters: _Converters) -> list[float | complex]:
        cells, values = self._cells(line), []
        outside = cells[: self.columns.start] + cells[self.columns.stop :]
        if len(cells) < self.columns.stop or any(outside):
            raise self._ragged(line, cells)
        for column, convert in converters.items():
            try:
                values.append(convert(cells[column]))
            except ValueError:
                raise self._not_a_number(line, column, cells[column]) from None
        return values

    def _parse(
        self, rows: list[TextLine], numbers: Sequence[int], codes: dict[int, _Codes]
    ) -> Array:
        """Each of three ways is slower than the one before, and reads more or names the fault."""
        texts, wanted = [row.text for row in rows], [*numbers, *codes]
        coders = {at: _numbering(known) for at, known in codes.items()}
        converters: _Converters = {**dict.fromkeys(numbers, cache(self._value)), **coders}
        with suppress(ValueError, TypeError):
            if self.decimal == ".":
                return self._with_numpy(texts, wanted, coders)
            if not (coders or self._separator == "," or any("." in text for text in texts)):
                return self._with_numpy([text.replace(",", ".") for text in texts], wanted, {})
        with suppress(ValueError, TypeError):
            return self._with_numpy(texts, wanted, converters)
        return np.array([self._cell_by_cell(row, converters) for row in rows])

    def read(self, numbers: Sequence[int], texts: Sequence[int]) -> tuple[Array, list[TextColumn]]:
        codes = {at: _Codes(count().__next__) for at in texts}
        step = max(BLOCK // (len(self._rows[0].text) + 1), 1)
        blocks = (self._rows[start : start + step] for start in range(0, len(self._rows), step))
        table = np.concatenate([self._parse(rows, numbers, codes) for rows in blocks])
        values, coded = table[:, : len(numbers)], table[:, len(numbers) :].real.T
        if marks := marked_numbers(self._selection.flags.missing):
            values[np.isin(values, marks)] = np.nan
        columns = zip(coded, codes.values(), strict=True)
        return values, [TextColumn(some.astype(np.intp), [*known]) for some, known in columns]
