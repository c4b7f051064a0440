"""The cells of a table: what divides them, and how their numbers are written."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

from dkz_mpi.io.readers.text.decode import plain
from dkz_mpi.io.readers.text.numbers import parse_number

# How R, SQL, pandas and spreadsheets mark a value that is absent or failed.
MISSING = re.compile(r"n/?a|<na>|null|none|missing|[-.?]+|#(?:N/?[AV]|[A-Z/0]+[!?]|#+)|\\N", re.I)
INTEGER = re.compile(r"[-+]?\d+")
BOOLEANS = {
    spelling: float(word == "true")
    for word in ("true", "false")
    for spelling in (word, word.title(), word.upper())
}
# U+FFFD is what a currency sign has become, in a file that was once read in the wrong encoding.
_CURRENCY = r"[A-Z]{0,3}[$\xa2-\xa5\u20a0-\u20bf\ufffd]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|kr\.?"
_DIGITS = r"[-+(]?[.,]?\d[-+\d.,' eE]*[)\"kM]?"
_AMOUNT = re.compile(rf"[-+(]?(?:{_CURRENCY}) *{_DIGITS}")
_MARKED = re.compile(rf"[<>~='\"\xb1\u2019\u2248\u2264\u2265]{{1,2}} *{_DIGITS}")
_DELIMITERS = ";\t|,"
_SPACED_WORD = re.compile(r'"([^"]*)"|(\S+)')
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) +([-+]) +(?=[\d.,eE+-]+(?:im|i|j)\b)")


def _grouped(mark: str, decimal: str) -> re.Pattern[str]:
    return re.compile(
        rf"[-+]?[1-9]\d{{0,2}}([{mark}' \u2019])\d{{3}}(?:\1\d{{3}})*(?:[{decimal}]\d*)?"
    )


_GROUPED = {".": _grouped(",", "."), ",": _grouped(".", ",")}
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


class Dialect(NamedTuple):
    """``delimiter`` is None for runs of white space."""

    delimiter: str | None
    decimal: str = "."

    def split(self, line: str) -> list[str]:
        """The cells of a line, without quotes or padding."""
        if self.delimiter is None:
            if "i" in line or "j" in line:
                line = _SPACED_COMPLEX.sub(r"\1", line)
            if '"' not in line:
                return line.split()
            return [(inside or bare).strip() for inside, bare in _SPACED_WORD.findall(line)]
        cells = line.split(self.delimiter)
        if '"' in line and max(map(len, cells)) < 1000:
            try:
                cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
            except csv.Error:
                return cells
        return [cell.strip() for cell in cells]

    def number(self, cell: str) -> float | complex | None:
        """The value of a cell, or None if it is not a number."""
        if self.decimal == "." and (value := parse_number(cell)) is not None:
            return value
        if grouped := _GROUPED[self.decimal].fullmatch(cell):
            cell = cell.replace(grouped[1], "")
        if self.decimal == ",":
            return None if "." in cell else parse_number(cell.replace(",", "."))
        return parse_number(cell)


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return any(Dialect(None, mark).number(cell) is not None for mark in ".,")


def is_name(cell: str) -> bool:
    """Whether a cell is text, as opposed to a number, even a mistyped or a missing one."""
    return bool(cell) and not (
        re.match(r"[-+(]?[.,]?\d", cell)
        or is_number(cell)
        or MISSING.fullmatch(cell)
        or _AMOUNT.fullmatch(cell)
    )


def is_label(cell: str) -> bool:
    """Whether a cell below the header is text that can be skipped, unlike ``True`` or ``<5``."""
    return is_name(cell) and cell not in BOOLEANS and not _MARKED.fullmatch(cell)


def is_lettered(cell: str) -> bool:
    """Whether a cell such as ``3M`` starts as a number does, but may be a label among others."""
    return cell[:1].isdigit() and any(map(str.isalpha, cell)) and not is_number(cell)


def same_name(typed: str, name: str) -> bool:
    """Whether two names differ at most in case, in lookalikes, or in the mark of a comment."""
    one, other = (unicodedata.normalize("NFC", plain(text)).lower() for text in (typed, name))
    return one == other or one.lstrip("#%/ ") == other.lstrip("#%/ ") != ""


def counts(cells: Sequence[str], firsts: Sequence[int] = (0, 1)) -> bool:
    """Whether the cells are 0, 1, 2... or 1, 2, 3..."""
    return any(all(cell == str(n) for n, cell in enumerate(cells, first)) for first in firsts)


def is_ambiguous(cell: str) -> bool:
    """Whether the mark in a cell, as in ``1,234``, may divide either decimals or thousands."""
    return _EITHER_WAY.fullmatch(cell) is not None


def _parts_labels(delimiter: str, lines: Sequence[str]) -> bool:
    """Whether cells such as ``Sample 1`` are whole, though spaces would find a number in them."""
    rows = [Dialect(delimiter).split(line[:2000]) for line in lines]
    rows = list(takewhile(lambda row: len(row) == len(rows[-1]) > 1, reversed(rows)))
    if not rows or not any(map(is_number, rows[0])):
        return False
    if delimiter == "," and not all(map(is_name, rows[-1][1:])):  # no header: decimal commas?
        return False
    texts = [cell for cell in rows[0] if cell and not is_number(cell)]
    return bool(texts) and not any(is_number(text.split()[0]) for text in texts)


def find_delimiter(lines: Sequence[str]) -> str | None:
    """The delimiter that makes numbers of most of the text of these lines."""

    def score(delimiter: str | None) -> int:
        rows = [Dialect(delimiter).split(line[:2000]) for line in lines]
        if delimiter and not any(sum(map(bool, row)) > 1 or row[1:] == [""] for row in rows):
            return -1
        cells = [cell for row in rows for cell in row]
        digits = sum(sum(map(str.isdigit, cell)) for cell in cells if is_number(cell))
        if delimiter is None and any(cell.endswith((",", ";")) for cell in cells):
            return 0
        # Splitting a damaged cell such as "about 4.5" finds a number, but makes its row longer.
        widths = {len(row) for row in rows if any(map(is_number, row))}
        return digits // 2 if delimiter is None and len(widths) > 1 else digits

    # On a tie the first wins: 1,5;2,5 has decimal commas, and 1,5 alone is two cells.
    best = max([*_DELIMITERS, None], key=score)
    return best or next((mark for mark in _DELIMITERS if _parts_labels(mark, lines)), None)
