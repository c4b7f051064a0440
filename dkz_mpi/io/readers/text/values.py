"""Turn the cells of a table into numbers, or say which cell is not one."""

from __future__ import annotations

import cmath
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import quoted
from dkz_mpi.io.readers.contents import Selection
from dkz_mpi.io.readers.gaps import DROP, marked_numbers
from dkz_mpi.io.readers.levels import level_name
from dkz_mpi.io.readers.stored import Allow
from dkz_mpi.io.readers.text.cells import BOOLEANS, MISSING, Dialect, is_ambiguous, is_number
from dkz_mpi.io.readers.text.decode import BLOCK
from dkz_mpi.io.readers.text.numbers import parse_real
from dkz_mpi.io.readers.text.outline import Line, Outline
from dkz_mpi.phrases import plural
from dkz_mpi.system import Array

Wanted = Mapping[int, Allow]  # columns in the order in which they are read, and what each may hold
_PREAMBLE = 100  # lines at the top, among which the table may really start
# Fewer than among numbers: "none", "missing" and "-" are as likely to be levels.
_NO_LEVEL = re.compile(r"|N/?A|n/a|NaN|nan|NaT|<NA>|NULL|\\N|#(?:N/A|[A-Z/0]+[!?])")


class Levels(dict[str, float]):
    """The number of each cell's level in ``names``, or NaN for a gap. It learns as it is asked."""

    def __init__(self, marks: tuple[str, ...]) -> None:
        self._marks, self._numbers = marks, marked_numbers(marks)
        self.names: dict[str, int] = {}

    def __missing__(self, cell: str) -> float:
        if cell[:1].isspace() and cell.lstrip().startswith('"'):
            raise ValueError("NumPy leaves the quotes on a cell that starts with a space")
        bare = cell.strip()
        is_marked = bare in self._marks or (self._numbers and parse_real(bare) in self._numbers)
        if is_marked or _NO_LEVEL.fullmatch(bare):
            return self.setdefault(cell, cmath.nan)
        return self.setdefault(cell, self.names.setdefault(level_name(bare), len(self.names)))


class _Numbers(dict[str, float | complex]):
    """The value of each cell, or NaN for a gap. Raises `ValueError` for text."""

    def __init__(self, dialect: Dialect, marks: tuple[str, ...]) -> None:
        self._dialect, self._marks, self._numbers = dialect, marks, marked_numbers(marks)

    def __missing__(self, cell: str) -> float | complex:
        bare = cell.strip()
        value = BOOLEANS[bare] if bare in BOOLEANS else self._dialect.number(bare)
        is_marked = bare in self._marks or value in self._numbers
        if is_marked or (value is None and (not bare or MISSING.fullmatch(bare))):
            value = cmath.nan
        if value is None:
            raise ValueError(cell)
        return self.setdefault(cell, value)


_Readers = Mapping[int, Levels | _Numbers]


def _marked(found: Outline, columns: Collection[int], mark: str) -> Iterator[tuple[int, str]]:
    """The numbers that have a point, or a comma, with their lines."""
    sign = '"' if found.dialect.delimiter == mark else mark
    for row in (row for row in found.rows if sign in row.text):
        for at, cell in enumerate(found.dialect.split(row.text)):
            if mark in cell and at in columns and is_number(cell):
                yield row.number, cell


def decimal_mark(path: str, found: Outline, columns: Collection[int]) -> str:
    """The decimal mark that these columns prove. ``1,234`` and ``1.234`` prove nothing."""
    comma = next(_marked(found, columns, ","), None)
    if comma is None:
        return "."
    doubtful, point = comma, next(_marked(found, columns, "."), None)
    if point is None and found.dialect.delimiter == ";" and is_ambiguous(comma[1]):
        return ","
    for _, cell in _marked(found, columns, ","):
        if not is_ambiguous(cell):
            mark = "," if Dialect(None).number(cell) is None else "."
            if point is None or mark == "." or "." in cell or not is_ambiguous(point[1]):
                return mark
            doubtful = point
    raise InputError(
        f"{path}, line {doubtful[0]}: the mark in {quoted(doubtful[1])} may divide decimals or "
        "thousands; save the numbers with decimal points and no grouping"
    )


def _with_numpy(texts: list[str], found: Outline, wanted: Wanted, readers: _Readers) -> Array:
    """NumPy's fast reader, which parses the columns that have no ``readers``."""
    # With usecols, NumPy would not notice a ragged row. Any quick function of a text will do.
    converters: dict[int | str, Any] = {at: len for at in range(found.width) if at not in wanted}
    converters.update((at, reader.__getitem__) for at, reader in readers.items())
    table = np.loadtxt(
        texts,
        delimiter=found.dialect.delimiter,
        comments=None,
        quotechar='"',
        converters=converters,
        encoding=None,
        ndmin=2,
    )
    if table.shape != (len(texts), found.width):
        raise ValueError("the rows have another shape")
    return table.take(list(wanted), axis=1)


def _quickly(
    selection: Selection, rows: list[Line], found: Outline, wanted: Wanted, readers: _Readers
) -> Array | None:
    """The values of real cells in even rows, or None where they need a closer look."""
    texts, (delimiter, decimal), block = [row.text for row in rows], found.dialect, None
    levels = {at: reader for at, reader in readers.items() if isinstance(reader, Levels)}
    with suppress(ValueError, TypeError):
        if decimal == ".":
            block = _with_numpy(texts, found, wanted, levels)
        elif not (levels or delimiter == "," or any("." in text for text in texts)):
            block = _with_numpy([text.replace(",", ".") for text in texts], found, wanted, {})
    if block is None:
        try:
            block = _with_numpy(texts, found, wanted, readers)
        except (ValueError, TypeError):
            return None
    elif marks := marked_numbers(selection.flags.missing):
        numbers = block[:, : len(wanted) - len(levels)]
        numbers[np.isin(numbers, marks)] = np.nan
    if np.isfinite(block).all():
        return block
    allowed = zip(wanted.values(), block.T, strict=True)
    return None if any(allow.refuses(column).any() for allow, column in allowed) else block


def _gap(cell: str) -> str:
    if not cell:
        return "the cell is empty; write 0 if that is meant"
    return (
        "the value is NaN"
        if cell.lower().endswith("nan")
        else f"{quoted(cell)} marks a missing value"
    )


def _fault(
    selection: Selection, found: Outline, row: Line, cell: str, value: complex | None
) -> str:
    """What is wrong with a cell, and the flags that settle it."""
    is_a = not (selection.vector or selection.flags.triplets)
    if value is not None:
        return _gap(cell) + f"; {DROP}" * is_a if cmath.isnan(value) else "the value is infinite"
    if is_number(cell):
        marks = "commas" if found.dialect.decimal == "," else "points"
        return f"{quoted(cell)} does not fit the decimal {marks} of the other cells"
    fault = f"{quoted(cell)} is not a number"
    if not selection.vector:
        fault += "; --drop-columns leaves a column out"
        fault += ", --categories makes dummies of it, --missing names a mark for gaps" * is_a
        if row is found.rows[0] and found.header is None:
            fault += f", --skip-rows {row.number} skips this line, --header yes makes it a header"
    return fault


def _ragged(selection: Selection, row: Line, cells: list[str], found: Outline) -> InputError:
    path, first = selection.path, found.rows[0]
    where, skip = f"{path}, line {row.number}", ""
    if found.header is None and row in found.rows[:_PREAMBLE] and not selection.vector:
        skip = f"; if the table starts here, pass --skip-rows {row.number - 1}"
    if not any(map(is_number, cells)) and not MISSING.fullmatch(cells[0]):
        return InputError(f"{where}: {quoted(row.text)} is not a row of numbers; remove it{skip}")
    if len(found.dialect.split(first.text)) == len(cells) > found.width:
        return InputError(f"{path}, line {first.number}, column {found.width + 1}: {_gap('')}")
    cut = "; is the file truncated?" * (row is found.rows[-1] and len(cells) < found.width)
    return InputError(
        f"{where}: has {plural(len(cells), 'cell')}, but line {first.number} has {found.width}"
        + (cut or skip)
    )


def _row(
    selection: Selection, row: Line, found: Outline, wanted: Wanted, readers: _Readers
) -> list[float | complex]:
    cells, values = found.dialect.split(row.text), []
    if len(cells) < found.width or any(cells[found.width :]):
        raise _ragged(selection, row, cells, found)
    for column, allow in wanted.items():
        try:
            value = readers[column][cells[column].strip()]
        except ValueError:
            value = None
        if value is None or not (cmath.isfinite(value) or not allow.refuses(value)):
            fault = _fault(selection, found, row, cells[column], value)
            raise InputError(f"{selection.path}, line {row.number}, column {column + 1}: {fault}")
        values.append(value)
    return values


def parse_columns(
    selection: Selection, found: Outline, wanted: Wanted, levels: Mapping[int, Levels]
) -> Array:
    """The values of some columns. Those with ``levels`` come last, as the numbers of those."""
    step, blocks = max(BLOCK // len(found.rows[0].text), 1), []
    for start in range(0, len(found.rows), step):
        rows = found.rows[start : start + step]
        numbers = _Numbers(found.dialect, selection.flags.missing)
        readers = {at: levels.get(at, numbers) for at in wanted}
        block = _quickly(selection, rows, found, wanted, readers)
        if block is None:
            block = np.array([_row(selection, row, found, wanted, readers) for row in rows])
        blocks.append(block)
    return np.concatenate(blocks)
