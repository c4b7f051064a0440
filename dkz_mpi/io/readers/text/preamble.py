"""Tell the lines above a table from its rows, where they could pass for rows."""

from __future__ import annotations

import re
from itertools import takewhile

from dkz_mpi.io.readers.contents import Selection
from dkz_mpi.io.readers.text.cells import MISSING, Dialect, is_name, is_number, same_name
from dkz_mpi.io.readers.text.outline import Line, filled_width

_TALLEST = 100  # lines above a header that are looked at
_PLACE = re.compile(r"(?:[0-9]+-)?(?:[0-9]+|last)", re.I)
WORD = re.compile(r"[^\W\d_]{3}")


def without_prose(lines: list[Line]) -> list[Line]:
    """Leave out titles such as ``Survey of 2024``, in which spaces would find a number."""
    if not lines or WORD.search(lines[-1].text[:2000]):
        return lines
    top = list(takewhile(lambda line: WORD.search(line.text[:2000]), lines[:_TALLEST]))
    has_number = re.compile(r"(?<!\S)\d[-\d.,/:]* | \d[-\d.,/:]*(?!\S)").search
    return [line for line in top if not has_number(line.text[:2000])] + lines[len(top) :]


def _is_row(cells: list[str], last: list[str]) -> bool:
    """Whether a line is as wide as the ``last`` row, with no text where that has numbers."""
    pairs = zip(cells, last, strict=False)
    return len(cells) >= filled_width(last) >= filled_width(cells) > len(last) // 2 and all(
        not cell or is_number(cell) or MISSING.fullmatch(cell)
        for cell, below in pairs
        if is_number(below)
    )


def title_lines(dialect: Dialect, lines: list[Line], start: int) -> int:
    """How many lines from ``start`` on are titles, though the first begins with a number."""
    last = dialect.split(lines[-1].text)
    width = filled_width(last)
    for at, line in enumerate(lines[start : start + _TALLEST][: len(lines) - start - 1]):
        cells = dialect.split(line.text)
        if _is_row(cells, last):
            alone = [dialect.split(title.text) for title in lines[start : start + at]]
            is_prose = all(filled_width(one) == 1 and WORD.search(one[0]) for one in alone)
            return at if is_prose and width > 1 and not any(is_number(c[0]) for c in alone) else 0
        if filled_width(cells) == width and all(is_name(cell) for cell in cells if cell):
            return at if start == 0 or not _is_header(dialect, lines[start - 1], width) else 0
    return 0


def _is_header(dialect: Dialect, line: Line, width: int) -> bool:
    return filled_width(dialect.split(line.text)) == width


def asked_names(selection: Selection) -> list[str]:
    """The names, as opposed to the places, by which the user has asked for columns."""
    flags = selection.flags
    asked = [selection.name, selection.b_column, *selection.taken.values()]
    asked += [*flags.columns, *flags.drop_columns, *flags.categories]
    return [name for name in asked if name and not _PLACE.fullmatch(name)]


def named_line(names: list[str], dialect: Dialect, lines: list[Line]) -> tuple[Dialect, int] | None:
    """The header that has all these ``names``, and what divides it. No row may be above it."""
    for each in dict.fromkeys([dialect, *map(Dialect, ",;\t|")]):
        last = each.split(lines[-1].text)
        for at, line in enumerate(lines[:_TALLEST][: len(lines) - 1]):
            cells = each.split(line.text)
            is_wide = len(last) - 1 <= len(cells) and 2 * sum(map(bool, cells)) >= filled_width(
                last
            )
            if is_wide and all(any(same_name(name, cell) for cell in cells) for name in names):
                return each, at
            if any(map(is_number, cells)) and _is_row(cells, last):
                break
    return None


def is_units(dialect: Dialect, lines: list[Line], marks: tuple[str, ...]) -> bool:
    """Whether the first line has no number, and has text where the last line has numbers."""
    cells, last = dialect.split(lines[0].text), dialect.split(lines[-1].text)
    over = [cell for cell, below in zip(cells, last, strict=False) if is_number(below)]
    texts = (cell for cell in over if cell not in marks and cell.lower() not in ("true", "false"))
    return not any(map(is_number, cells)) and any(map(is_name, texts))
