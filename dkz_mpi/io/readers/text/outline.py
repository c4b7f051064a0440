"""Find the rows of a table, below its titles and its header."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import quoted
from dkz_mpi.io.readers.contents import Selection
from dkz_mpi.io.readers.text.cells import (
    BOOLEANS,
    MISSING,
    Dialect,
    counts,
    find_delimiter,
    is_name,
    is_number,
)

_SAMPLE = 20  # lines from each end that decide the delimiter and the width
LOOK = 1000  # rows that decide whether a row or a column holds labels
_COMMENT = re.compile(r"\s*(?:[#%]|//)")
_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\s]*', re.I)  # a first line that Excel heeds


class Line(NamedTuple):
    number: int
    text: str


@dataclass
class Outline:
    """``rows`` hold ``width`` cells each, of which all but the ``columns`` are empty.

    ``comments`` are those below the header. ``short_header`` is a line that was taken for a title,
    but would be a header if the first column were labels. A binary table has no ``rows``.
    """

    dialect: Dialect
    rows: list[Line]
    width: int
    columns: range
    header: list[str] | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    comments: list[Line] = field(default_factory=list)
    short_header: Line | None = None

    def top(self, column: int) -> list[str]:
        """The cells at the top of a column."""
        reach, split = None if column else 400, self.dialect.split
        return ["".join(split(row.text[:reach])[column : column + 1]) for row in self.rows[:LOOK]]

    def place(self, row: int) -> str:
        """A row, as messages name it."""
        return f"line {self.rows[row].number}" if self.rows else f"row {row + 1}"

    def called(self, column: int) -> str:
        """A column, as messages name it."""
        name = self.header and self.header[column]
        return f"column {column + 1}" + (f" ({quoted(name)})" if name else "")


def is_comment(text: str) -> bool:
    """Whether a line is a comment. One that starts with a spreadsheet's #N/A is a row."""
    return bool(_COMMENT.match(text)) and not MISSING.fullmatch(
        re.split(r"[\s,;|]", text.strip(), maxsplit=1)[0]
    )


def filled_width(cells: list[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return next((at + 1 for at in reversed(range(len(cells))) if cells[at]), 0)


class _Model:
    """What a row looks like, judging by the last ones."""

    def __init__(self, dialect: Dialect, lines: list[Line]) -> None:
        rows = [cells for line in lines[-_SAMPLE:] if any(cells := dialect.split(line.text))]
        rows = [cells for cells in rows if any(map(is_number, cells[:50]))] or rows
        # Only over such columns is "true" a value. Elsewhere it is a name.
        self._logical = {
            at for row in rows[1:] or rows for at, cell in enumerate(row) if cell in BOOLEANS
        }
        self.rows = rows = [self._as_numbers(cells) for cells in rows]
        self.width = Counter(map(filled_width, reversed(rows))).most_common(1)[0][0] if rows else 0
        firsts = (next(filter(None, cells)) for cells in rows[-2:])
        self._labelled = self.width > 1 and all(map(is_name, firsts))
        last = rows[-1] if rows else []
        self._remarked = not is_number("".join(last[self.width - 1 : self.width]))
        self._numeric = []  # the columns of numbers, in a table that is mostly text
        if last and not self._is_numbers(last):
            self._numeric = [at for at, cell in enumerate(last) if is_number(cell)]

    def _as_numbers(self, cells: list[str]) -> list[str]:
        if not self._logical:
            return cells
        return ["1.0" if at in self._logical and c in BOOLEANS else c for at, c in enumerate(cells)]

    def _is_numbers(self, cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell]
        if is_name(filled[0]) and not self._labelled and filled_width(cells) != self.width:
            return False  # a title, such as "Run 7"
        values = filled[self._labelled :]
        if len(filled) == self.width and values and is_number(values[0]):
            return True
        if 2 * sum(map(is_name, values)) > len(values) or not values:
            return False
        # A row of units may have a dash for a pure number.
        return not (any(map(is_name, values)) and not any(map(is_number, values)) and "-" in values)

    def is_data(self, cells: list[str]) -> bool:
        """Whether a line is a row of numbers, even a damaged one, and so must never be skipped."""
        cells = self._as_numbers(cells)
        filled = [cell for cell in cells if cell]
        if not cells[0] and counts([cell for cell in filled if not is_name(cell)], [0]):
            return False  # pandas numbers the columns, and leaves the corner empty
        if len(cells) == self.width - 1 and counts(cells, [0]):
            return False  # the same, where spaces divide the cells
        named_last = len(filled) > 2 and is_name(filled[-1]) and not self._remarked
        if named_last and counts(filled[:-1], [0]):
            return False  # the same, after df["b"] = b
        if self._numeric and len(cells) > self._numeric[-1] and len(filled) > 1:
            return not all(is_name(cells[at]) for at in self._numeric)
        return self._is_numbers(cells)


def _decimal_commas(selection: Selection, lines: list[Line]) -> bool:
    """Whether lines such as ``1,5`` are one column of a vector rather than two."""
    if not selection.vector or selection.width == 2:
        return False
    rows = [line for line in lines if re.match(r"\s*[-+]?\d", line.text)]
    one_comma = re.compile(r"\s*[-+]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?\s*")
    if not (rows and all(one_comma.fullmatch(line.text) for line in rows)):
        return False
    above = lines[: lines.index(rows[0])]
    if "," in above[-1].text if above else re.fullmatch(r"last|\d+", selection.name or "", re.I):
        return False
    if len(rows) == 1:
        return selection.length == 1
    # Whole numbers in two columns have no -0, no leading zeros, and no line without a comma.
    proof = re.compile(r"^[^,]*$|^\s*-0,|,0\d|,\d{6}")
    if not (above or selection.decimal_commas or any(proof.search(line.text) for line in rows)):
        raise InputError(
            f"{selection.path}, line {rows[0].number}: {quoted(rows[0].text)} may be two columns, "
            "or one number with a decimal comma; add a header, or use decimal points"
        )
    return True


def find_dialect(selection: Selection, lines: list[Line], telling: list[Line]) -> Dialect:
    """What divides the cells of these lines, none of which is blank or a comment.

    Only the ``telling`` ones among them have a say.
    """
    if hint := lines and _SEPARATOR.fullmatch(lines[0].text):
        return Dialect(hint[1])
    sample = telling[:_SAMPLE] + telling[_SAMPLE:][-_SAMPLE:]
    delimiter = find_delimiter([line.text for line in sample])
    if delimiter == "," and _decimal_commas(selection, lines):
        return Dialect(None)
    return Dialect(delimiter)


def find_rows(path: str, dialect: Dialect, lines: list[Line], *, at_once: bool) -> Outline:
    """The lines from the first row of numbers on. ``at_once`` says that the first line is one."""
    model = _Model(dialect, lines)
    for start, line in enumerate(lines):
        if not any(cells := dialect.split(line.text)) or _SEPARATOR.fullmatch(line.text):
            continue
        if at_once or model.is_data(cells):
            own = filled_width(cells)
            width = model.width if len(cells) >= model.width >= own else own
            # A sheet whose table starts at column C has two empty cells on every line.
            margin = min(row.index(next(filter(None, row))) for row in [cells, *model.rows])
            return Outline(dialect, lines[start:], width, range(margin, width))
    shown = f"; line {lines[-1].number} is {quoted(lines[-1].text)}" if lines else ""
    raise InputError(f"{path}: has no rows of numbers{shown}")
