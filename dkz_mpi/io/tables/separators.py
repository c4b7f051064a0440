"""Find what divides the cells of a table in text, and split its lines."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import quoted
from dkz_mpi.io.selection import Selection
from dkz_mpi.io.tables.cells import BOOLEANS, are_labels, is_number

SAMPLE = 20  # lines at the end of a table, which show what a row looks like
_LONGEST = 2000  # characters of a line that have a say
_SEPARATORS = ";\t|,"  # on a tie the first wins: 1,5;2,5 has decimal commas
_SPACED_WORD = re.compile(r'"([^"]*)"|(\S+)')
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) +([-+]) +(?=[\d.,eE+-]+(?:im|i|j)\b)")
_ONE_COMMA = re.compile(r"\s*[-+]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?\s*")


class TextLine(NamedTuple):
    """A line of a file, numbered from 1."""

    number: int
    text: str


def split(text: str, separator: str | None) -> list[str]:
    """The cells of a line, without quotes or padding. None separates at runs of white space."""
    if separator is None:
        if "i" in text or "j" in text:
            text = _SPACED_COMPLEX.sub(r"\1", text)
        if '"' not in text:
            return text.split()
        return [(inside or bare).strip() for inside, bare in _SPACED_WORD.findall(text)]
    cells = text.split(separator)
    if '"' in text:
        with suppress(csv.Error):
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def usual_rows(texts: Sequence[str], separator: str | None) -> list[list[str]]:
    """The cells of the lines that hold a number, and have the commonest width among those."""
    rows = [split(text, separator) for text in texts]
    rows = [row for row in rows if any(cell in BOOLEANS or is_number(cell) for cell in row)]
    widths = Counter(map(len, reversed(rows))).most_common(1)
    return [row for row in rows if len(row) == widths[0][0]]


def _score(rows: list[list[str]]) -> int:
    """How many digits these rows have within numbers, or 0 if they were not split at all."""
    cells = [cell for row in rows if len(row) > 1 for cell in row]
    digits = sum(sum(map(str.isdigit, cell)) for cell in cells if is_number(cell))
    return digits + sum(cell in BOOLEANS for cell in cells)


def _ambiguous_comma(path: str, line: TextLine) -> InputError:
    return InputError(
        f"{path}, line {line.number}: the comma in {quoted(line.text)} may divide columns or "
        "decimals; pass --decimal . for columns, or --decimal , for decimals"
    )


def _is_one_column(selection: Selection, lines: list[TextLine]) -> bool:
    """Whether lines such as ``1,5`` are one column with decimal commas, rather than two."""
    if not (lines and _ONE_COMMA.fullmatch(lines[-1].text)):
        return False
    first = next(at for at, line in enumerate(lines) if _ONE_COMMA.fullmatch(line.text))
    if not all(_ONE_COMMA.fullmatch(line.text) for line in lines[first:]):
        return False
    rows, above = lines[first:], lines[first - 1].text if first else ""
    has_b = selection.b_column is not None and not selection.flags.intercept
    is_by_place = not above and re.fullmatch(r"last|\d+", selection.name or "", re.I)
    if "," in above or has_b or is_by_place or (selection.vector and selection.width == 2):
        return False
    # Whole numbers in two columns have no -0, no leading zeros, and no line without a comma.
    is_proven = any(re.search(r"^[^,]*$|^\s*-0,|,0\d", line.text) for line in rows)
    if selection.flags.decimal and not (selection.vector and is_proven):
        return selection.flags.decimal == ","
    if selection.vector:
        if len(rows) == 1:
            return selection.length == 1
        if above or is_proven or selection.follows_commas:
            return True
    elif len(above.split()) != 1 and not any(re.search(r",0\d", line.text) for line in rows):
        return False
    raise _ambiguous_comma(selection.path, rows[0])


def find_separator(selection: Selection, lines: list[TextLine]) -> str | None:
    """The separator that makes numbers of most of the last lines. None of these is a comment."""
    texts = [line.text[:_LONGEST] for line in lines[-SAMPLE:]]
    rows = {separator: usual_rows(texts, separator) for separator in (*_SEPARATORS, None)}
    best = max(_SEPARATORS, key=lambda separator: _score(rows[separator]))
    if best == "," and _is_one_column(selection, lines):
        return None
    if not any(rows.values()):  # it will be refused, and the message should name a cell
        return next((mark for mark in _SEPARATORS if mark in "".join(texts[-1:])), None)
    if not _score(rows[best]) or 2 * len(rows[best]) < len(rows[None]):
        return None
    if _score(rows[None]) <= _score(rows[best]):
        return best
    # Spaces find more digits, but these may belong to labels such as "Run 7".
    words = [cell for row in rows[None] for cell in row if not is_number(cell)]
    if best == "\t":
        return best if words else None
    has_header = re.search(r"[^\W\d],[^\W\d]", " ".join(line.text[:200] for line in lines[:SAMPLE]))
    if any(best in word for word in words) or (best == "," and has_header):
        return best
    if len(rows[best]) == len(texts) and len(rows[best][0]) == 2:  # Run 7,5
        if selection.flags.decimal is None and are_labels([row[0] for row in rows[best]]):
            raise _ambiguous_comma(selection.path, lines[0])
        return best if selection.flags.decimal == "." else None
    return None
