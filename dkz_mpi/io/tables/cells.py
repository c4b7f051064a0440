"""What the text of one cell is: a number, a gap, a name, or the level of a category."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from hashlib import blake2b

from dkz_mpi.io.text.decode import plain
from dkz_mpi.io.text.numbers import parse_number, parse_real

# How R, SQL, pandas and spreadsheets mark a number that is absent or failed.
GAP = re.compile(r"|n/?a|<na>|null|none|missing|[-.?]+|#(?:N/?[AV]|[A-Z/0]+[!?]|#+)|\\N", re.I)
INTEGER = re.compile(r"[-+]?\d+")
WHOLE = re.compile(r"[-+]?\d+(?:[.,]0+)?")
BOOLEANS = {
    spelling: float(word == "true")
    for word in ("true", "false")
    for spelling in (word, word.title(), word.upper())
}
# A sheet's formula whose result was not saved is handed over in braces.
UNCOMPUTED = re.compile(r"\{(=.*)\}")
RECALCULATE = "is a formula with no saved result; recalculate the workbook, and save it"
# U+FFFD is what a currency sign has become, in a file that was once read in the wrong encoding.
_CURRENCY = r"[A-Z]{0,3}[$\xa2-\xa5\u20a0-\u20bf\ufffd]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|kr\.?"
_PREFIX = rf"[-+(]?(?:{_CURRENCY})|[<>~='\"\xb1\u2019\u2248\u2264\u2265]{{1,2}}"
_PREFIXED = re.compile(rf"(?:{_PREFIX}) *[-+(]?[.,]?\d[-+\d.,' eE]*[)\"kM]?")
_DATE = re.compile(r"(?:\d{4}(?:[-/]\d\d){1,2}|\d{4}-?Q\d|\d\d?([./])\d\d?\1\d{4})(?:[ T].*)?")
_GROUPED = {
    decimal: re.compile(
        rf"[-+]?[1-9]\d{{0,2}}([{other}' \u2019])\d{{3}}(?:\1\d{{3}})*(?:[{decimal}]\d*)?"
    )
    for decimal, other in (".,", ",.")
}
_EITHER_MARK = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# One site's frame may hold as floats, or as times, what another holds as integers or as dates.
_NEEDLESS_END = re.compile(r"(-?[0-9]+)[.,](?!000$)0+|([0-9]{4}-[0-9]{2}-[0-9]{2})[ T]00:00:00")


def number(cell: str, decimal: str) -> float | complex | None:
    """The value of a cell under this decimal mark, or None if it is not a number."""
    if decimal == "." and (value := parse_number(cell)) is not None:
        return value
    if grouped := _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    if decimal == ",":
        return None if "." in cell else parse_number(cell.replace(",", "."))
    return parse_number(cell)


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return number(cell, ".") is not None or number(cell, ",") is not None


def is_ambiguous(cell: str) -> bool:
    """Whether the mark in a cell, as in ``1,234``, may divide either decimals or thousands."""
    return _EITHER_MARK.fullmatch(cell) is not None


def is_amount(cell: str) -> bool:
    """Whether a cell such as ``$1``, ``<5`` or ``2.5kg`` is meant as a value, but is no number."""
    is_marked = _PREFIXED.fullmatch(cell) or UNCOMPUTED.fullmatch(cell)
    return bool(is_marked or re.match(r"-?\d+[.,]\d", cell))


def is_name(cell: str) -> bool:
    """Whether a cell is text, as opposed to a number, even a mistyped or a missing one."""
    begins_as_number = re.match(r"[-+(]?[.,]?\d", cell)
    return not (begins_as_number or is_number(cell) or GAP.fullmatch(cell) or is_amount(cell))


def are_labels(cells: Sequence[str]) -> bool:
    """Whether cells are names or dates, but for at most half that are such as ``3M`` or ``NA``."""
    odd = [cell for cell in cells if not (is_name(cell) or _DATE.fullmatch(cell))]
    has_values = any(map(is_number, odd)) or not BOOLEANS.keys().isdisjoint(cells)
    return 2 * len(odd) <= len(cells) > 0 and not has_values


def counts(cells: Sequence[str], firsts: Sequence[int] = (0, 1)) -> bool:
    """Whether the cells are 0, 1, 2... or 1, 2, 3..."""
    return any(all(cell == str(n) for n, cell in enumerate(cells, first)) for first in firsts)


def marked_numbers(marks: Sequence[str]) -> list[float]:
    """Those of the marks for gaps that are numbers, so that ``-999`` also matches ``-999.0``."""
    values = (parse_real(mark.replace(",", ".")) for mark in marks)
    return [value for value in values if value is not None]


def normal_form(text: str) -> str:
    """A text with single spaces, and with one Unicode form for each character."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", plain(text))
    return " ".join(text.split())


def name_key(name: str) -> str:
    """What two spellings of a column's name share. The mark of a comment does not count."""
    key = normal_form(name).casefold()
    return key.lstrip("#%/ ") or key


def level_name(cell: str) -> str:
    """The level that a cell of a category stands for. ``1`` and ``1.0`` are one level."""
    name = normal_form(cell)
    if name in BOOLEANS:
        return name.title()
    short = _NEEDLESS_END.fullmatch(name)
    return short[1] or short[2] if short else name


def in_order(levels: Iterable[str]) -> list[str]:
    """Numbers by their value, and then text by its code points, which no locale changes."""

    def place(level: str) -> tuple[float, str]:
        value = parse_real(level)
        return math.inf if value is None or math.isnan(value) else value, level

    return sorted(levels, key=place)


def text_hash(text: str) -> int:
    """A hash of 53 bits, which a double holds exactly."""
    return (
        int.from_bytes(blake2b(text.encode(errors="replace"), digest_size=8).digest(), "big") >> 11
    )


def twin_key(level: str) -> str:
    """What levels share that differ only in case, spacing, a full stop, or a number's spelling."""
    if re.fullmatch(r"-?[0-9]{1,15}(?:[.,][0-9]+)?", level):
        return repr(float(level.replace(",", ".")))
    return "".join(level.casefold().split()).rstrip(".")


def near_twins(levels: Iterable[str]) -> tuple[str, str] | None:
    """Two levels with the same `twin_key`."""
    seen: dict[str, str] = {}
    for level in levels:
        if (first := seen.setdefault(twin_key(level), level)) != level:
            return first, level
    return None
