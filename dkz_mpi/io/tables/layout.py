"""Find the header and the rows of a table in text, below its titles.

The last lines show which columns hold numbers. The first line that fits them is a row, and the
header is the line of names above it. Whatever lies below the header is data, but for comments and a
line of units, so a damaged row is refused later and never skipped.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import Routine, quoted
from dkz_mpi.io.selection import Selection
from dkz_mpi.io.tables.cells import (
    BOOLEANS,
    GAP,
    INTEGER,
    UNCOMPUTED,
    are_labels,
    counts,
    is_amount,
    is_name,
    is_number,
    name_key,
)
from dkz_mpi.io.tables.columns import PLACE
from dkz_mpi.io.tables.grid import TOP
from dkz_mpi.io.tables.separators import SAMPLE, TextLine, find_separator, split, usual_rows
from dkz_mpi.phrases import plural

_COMMENT = re.compile(r"\s*(?:[#%]|//)")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\s]*', re.I)  # a first line that Excel heeds
_VALUE = re.compile(r"\d|\b(?:true|false|inf|nan|na)\b", re.I)
_SETTLE = "pass --header yes or --header no"


@dataclass
class TextLayout:
    """Where a table lies in its lines. Cells outside its ``columns`` are empty."""

    separator: str | None
    header: list[str] | None
    header_line: int  # 0 if there is none
    rows: list[TextLine]
    columns: range = range(0)
    comments: list[TextLine] = field(default_factory=list)  # those below the header
    notes: list[str] = field(default_factory=list)


def is_comment(text: str) -> bool:
    """Whether a line is a comment. One that starts with a spreadsheet's #N/A is a row."""
    if not _COMMENT.match(text):
        return False
    first = re.split(r"[\s,;|]", text.strip(), maxsplit=1)[0]
    return not GAP.fullmatch(first) or not first.strip("#")


def _filled(cells: list[str]) -> range:
    """From the first cell that is not empty to the last."""
    places = [at for at, cell in enumerate(cells) if cell]
    return range(places[0], places[-1] + 1) if places else range(0)


class _RowPattern:
    """What the rows of a table look like, judging by its last lines."""

    def __init__(
        self, separator: str | None, lines: list[TextLine], marks: tuple[str, ...]
    ) -> None:
        self.separator, self._marks = separator, marks
        rows = usual_rows([line.text for line in lines[-SAMPLE:]], separator)
        rows = rows or [self.cells(lines[-1])]
        self.width = max(_filled(row).stop for row in rows)
        # Only in such columns is "true" a value. Elsewhere it is a name.
        below = rows[1:] or rows
        self._logical = {at for row in below for at, cell in enumerate(row) if cell in BOOLEANS}
        self.numeric = []
        for at, column in enumerate([*zip(*rows, strict=True)][: self.width]):
            filled = [cell for cell in column if not self.is_gap(cell)]
            if at in self._logical or sum(map(is_number, filled)) >= len(filled) / 2:
                self.numeric.append(at)

    def cells(self, line: TextLine) -> list[str]:
        return split(line.text, self.separator)

    def is_gap(self, cell: str) -> bool:
        return cell in self._marks or GAP.fullmatch(cell) is not None

    def values(self, cells: list[str]) -> list[int]:
        """The places of the cells that are values."""
        logical = [at for at in self._logical if at < len(cells) and cells[at] in BOOLEANS]
        return logical + [at for at, cell in enumerate(cells) if is_number(cell)]

    def _numbers_columns(self, cells: list[str]) -> bool:
        """Whether this is pandas' 0, 1, 2... beside an empty corner, or before the name of b."""
        if len(cells) == self.width - 1 and self.separator is None:
            return counts(cells, [0]) and len(cells) > 1
        numbered = [cell for cell in cells if cell and not is_name(cell)]
        is_b_named = len(numbered) > 1 and is_name(cells[-1]) and len(cells) - 1 in self.numeric
        return bool(numbered) and counts(numbered, [0]) and (not cells[0] or is_b_named)

    def is_row(self, cells: list[str]) -> bool:
        """Whether a line is surely a row: it has values, and no text, where the last ones have."""
        if len(cells) < self.width or self._numbers_columns(cells):
            return False
        values = set(self.values(cells))
        others = [cells[at] for at in self.numeric if at not in values]
        return len(values) >= min(2, len(self.numeric)) and all(map(self.is_gap, others))

    def has_names(self, cells: list[str]) -> bool:
        """Whether a line has no value, and has text over some of the numbers."""
        if self._numbers_columns(cells):
            return True
        over = cells if len(cells) < self.width else [cells[at] for at in self.numeric]
        is_damaged = self.values(cells) or any(map(is_amount, cells))
        return not is_damaged and any(is_name(cell) and not self.is_gap(cell) for cell in over)

    def is_header(self, cells: list[str]) -> bool:
        """Whether a line names the columns, and is no title that was padded with separators."""
        if len(cells) < self.width or (self.separator is None and len(cells) > self.width):
            return False
        least = max(self.width - 1, min(2, self.width))  # a last column may have no name
        return _filled(cells).stop >= least and self.has_names(cells)

    def is_units(self, cells: list[str]) -> bool:
        """Whether a line has text for the numbers, or only dashes."""
        return self.has_names(cells) or {*cells} - {""} == {"-"}

    def is_title(self, cells: list[str]) -> bool:
        """Whether a line above a table with no header is prose, rather than a damaged row."""
        if _filled(cells).stop == self.width and len(cells) >= self.width:
            return False
        if self.values(cells) and 0 not in self.numeric:
            return False
        is_rule = len(cells) < self.width and not re.search(r"\w", "".join(cells))
        words = [cell for cell in cells if not (self.is_gap(cell) or is_number(cell))]
        return is_rule or any(re.search(r"[^\W\d]{2}|^[^\W\d]", word) for word in words)


def _asked_names(selection: Selection) -> set[str]:
    """The names, as opposed to the places, by which the user has asked for columns."""
    flags = selection.flags
    asked = [selection.name, selection.b_column, *selection.taken.values()]
    asked += [flags.clusters, *flags.categories]
    if not flags.union_columns:
        asked += [*flags.columns, *flags.drop_columns]
    return {name_key(name) for name in asked if name and not PLACE.fullmatch(name)}


def _lacks_corner(
    path: str, pattern: _RowPattern, line: TextLine, rows: list[TextLine], is_asked: bool
) -> bool:
    """Whether a line names all columns but a first one of row labels, as R's and pandas' do."""
    cells, firsts = pattern.cells(line), [pattern.cells(row)[0] for row in rows[:TOP]]
    is_short = len(cells) == pattern.width - 1 and all(cells) and len(set(firsts)) == len(firsts)
    if not (is_short and (is_asked or pattern.has_names(cells))):
        return False
    if are_labels(firsts):
        return True
    if not all(map(INTEGER.fullmatch, firsts)):
        return False
    is_quoted, is_indented = line.text[0] == rows[0].text[0] == '"', line.text[0] == " "
    if pattern.separator:  # its rows may be long for a comma in each number
        is_sure = counts(firsts) and (is_asked or len(cells) > 1)
    else:
        is_sure = is_asked or (counts(firsts) and is_indented)
    if is_sure or is_quoted:
        return True
    rises = firsts == sorted(firsts, key=float)
    if is_indented or (rises and len(line.text.split()) == len(cells)):
        raise InputError(
            f"{path}, line {line.number}: may be a title, or a header that leaves a first column "
            f"of labels unnamed; pass --skip-rows {line.number}, and --drop-columns 1 for labels"
        )
    return False


def _find_header(
    selection: Selection, pattern: _RowPattern, lines: list[TextLine], start: int
) -> tuple[int, list[str]] | None:
    """The place and the names of the header, if there is one. ``lines[start]`` is a row."""
    path, asked = selection.path, _asked_names(selection)
    for at in reversed(range(min(start + 1, len(lines) - 1, TOP))) if asked else ():
        cells = pattern.cells(lines[at])
        if asked <= set(map(name_key, cells)):
            if pattern.is_header(cells) or _filled(cells).stop == pattern.width:
                return at, cells
            if _lacks_corner(path, pattern, lines[at], lines[max(start, at + 1) :], True):
                return at, ["", *cells]
    headers: list[int] = []
    for at, cells in enumerate(map(pattern.cells, lines[: min(start, TOP)])):
        if pattern.is_header(cells):
            headers.append(at)
        elif headers and pattern.separator and sum(map(bool, cells)) >= pattern.width:
            break  # a damaged row
    if not headers or (pattern.separator is None and headers[-1] < start - 1):
        for at in range(start)[-2:]:  # pandas prints the name of its index on a line of its own
            if _lacks_corner(path, pattern, lines[at], lines[start:], False):
                return at, ["", *pattern.cells(lines[at])]
    if not headers:
        return None
    at = headers[-1]
    if at - 1 in headers and lines[at - 1].number + 1 == lines[at].number:
        # Of two lines, the upper has the names if it has them all, and the lower then has units.
        upper, lower = (pattern.cells(line)[1 : pattern.width] for line in lines[at - 1 : at + 1])
        is_bracketed = any(cell.startswith(("(", "[")) for cell in lower)
        names = [name for name, unit in zip(upper, lower, strict=True) if name or unit]
        if all(names) and len(set(names)) == len(names) > 0 and (pattern.separator or is_bracketed):
            at -= 1
    return at, pattern.cells(lines[at])


def _is_numbered(selection: Selection, pattern: _RowPattern, rows: list[TextLine]) -> bool:
    """Whether a first row of numbers is the header that pandas gives to unnamed columns."""
    cells, where = pattern.cells(rows[0]), f"{selection.path}, line {rows[0].number}"
    if len(rows) < 2 or not counts(cells, [0]) or selection.length == len(rows):
        return False
    below = [pattern.cells(row) for row in rows[1:TOP]]
    others = [cell for row in below for cell in row]
    if not any(map(INTEGER.fullmatch, others)):
        # What writes 2.0, or all the digits of a double, would not have written 0, 1, 2.
        if any(c.endswith((".0", ",0")) or (len(cells) > 2 and len(c) > 8) for c in others):
            return True
        if selection.length == len(rows) - 1:
            return True
    if selection.vector or len(cells) == 1:
        is_one_row = len(rows) == 2 and len(cells) == selection.length
        return len(cells) > 1 and (is_one_row or selection.length == len(rows) - 1)
    firsts = [int(row[0]) for row in below if re.fullmatch(r"[0-9]{1,9}", row[0])]
    if len(cells) == 2 and (len(rows) == 2 or (firsts and firsts == sorted(firsts))):
        return False  # the point (0, 1) of a line
    raise InputError(
        f"{where}: {quoted(rows[0].text)} may be column numbers or an equation; {_SETTLE}"
    )


def _without_header(
    selection: Selection, pattern: _RowPattern, rows: list[TextLine], comments: list[TextLine]
) -> TextLayout:
    """A table with no line of names. A comment or its first row may still be its header."""
    separator, declared, first = pattern.separator, selection.flags.header, rows[0]
    where = f"{selection.path}, line {first.number}"
    if selection.vector:  # B need not be written as A is, and its length says which it is
        declared = True if declared and len(rows) - 1 == selection.length else None
    above = [line for line in comments if line.number < first.number]
    names = split(above[-1].text.lstrip("#%/ "), separator) if above else []  # as NumPy writes it
    if not (_filled(names).stop == pattern.width and pattern.is_header(names)):
        names = []
    if names and declared and not selection.vector:
        raise InputError(
            f"{where}: --header yes may mean this line or the comment above it; pass "
            f"--skip-rows {first.number - 1} for this line, or drop --header for the comment"
        )
    if declared or (not names and _is_numbered(selection, pattern, rows)):
        return TextLayout(separator, pattern.cells(first), first.number, rows[1:])
    if names:
        return TextLayout(separator, names, above[-1].number, rows)
    margin = min(_filled(pattern.cells(row)).start for row in rows[:SAMPLE])
    if not pattern.cells(first)[margin] and not selection.vector:
        raise InputError(
            f"{where}, column {margin + 1}: the cell is empty, as the corner of a header is; "
            f"{_SETTLE}"
        )
    return TextLayout(separator, None, 0, rows)


def _divide(
    selection: Selection, pattern: _RowPattern, lines: list[TextLine], comments: list[TextLine]
) -> TextLayout:
    """Divide lines into titles, a header, units and rows."""
    path = selection.path
    if selection.flags.header is False and not selection.vector:
        return TextLayout(pattern.separator, None, 0, lines)
    is_row = (pattern.is_row(pattern.cells(line)) for line in lines)
    start = next((at for at, found in enumerate(is_row) if found), len(lines) - 1)
    if header := _find_header(selection, pattern, lines, start):
        top, names = header
        layout = TextLayout(pattern.separator, names, lines[top].number, lines[top + 1 :])
        if len(layout.rows) > 1 and pattern.is_units(pattern.cells(layout.rows[0])):
            layout.notes.append(f"skipped line {layout.rows.pop(0).number}, a line of units")
    else:
        is_title = (pattern.is_title(pattern.cells(line)) for line in lines[:start])
        top = next((at for at, found in enumerate(is_title) if not found), start)
        last = pattern.cells(lines[top - 1]) if top else []
        if pattern.separator and len(last) == pattern.width - 1 > 1 and all(map(is_name, last)):
            raise _misfit(path, lines[top - 1].number, len(last), lines[top], pattern.width)
        layout = _without_header(selection, pattern, lines[top:], comments)
    numbers = [line for line in lines[:top] if all(map(is_number, pattern.cells(line)))]
    if len(numbers) > 1:
        raise InputError(
            f"{path}, line {numbers[0].number}: begins rows of numbers above the table; "
            f"if they are no part of it, pass --skip-rows {lines[top].number - 1}"
        )
    if top:
        layout.notes.append(f"skipped {plural(top, 'line')} above the table")
    return layout


def _misfit(path: str, header_line: int, names: int, row: TextLine, width: int) -> InputError:
    return InputError(
        f"{path}, line {header_line}: the header has {plural(names, 'name')}, but line "
        f"{row.number} has {plural(width, 'cell')}; if it is no header, pass "
        f"--skip-rows {header_line}"
    )


def _find_columns(path: str, layout: TextLayout) -> range:
    """The columns from the first to the last that has a name, or a cell in the first rows."""
    first, *rows = (split(row.text, layout.separator) for row in layout.rows[:SAMPLE])
    spans = [_filled(row) for row in (first, *rows) if len(row) == len(first) and any(row)]
    if (header := layout.header) is not None:
        spans.append(named := _filled(header))
        if named.stop > len(first) or len(header) < _filled(first).stop:
            raise _misfit(path, layout.header_line, named.stop, layout.rows[0], len(first))
    spans = spans or [range(len(first))]
    return range(min(span.start for span in spans), max(span.stop for span in spans))


def find_layout(
    selection: Selection, lines: list[TextLine], separator: str | None = None
) -> TextLayout:
    """The layout of a table in these lines, none of which is blank."""
    path, flags = selection.path, selection.flags
    if lines and (hint := _SEPARATOR_LINE.fullmatch(lines[0].text)):
        separator, lines = hint[1], lines[1:]
    comments = [line for line in lines if flags.comments is not False and is_comment(line.text)]
    if lines and comments == lines[:1] and re.match(r"%[^\s%]+[,;\t|]|%[,;\t|]", lines[0].text):
        comments = []  # it begins with a name such as %fat
    if comments:
        lines = [line for line in lines if not is_comment(line.text)]
    if flags.skip_footer and not selection.vector:
        lines = lines[: -flags.skip_footer]
    separator = separator or find_separator(selection, lines)
    if not lines or not any(_VALUE.search(line.text) for line in lines[-TOP:]):
        advice = "; pass --comments no if rows begin with # or %" if len(comments) > 1 else ""
        raise InputError(f"{path}: has no rows of numbers{advice}")
    layout = _divide(selection, _RowPattern(separator, lines, flags.missing), lines, comments)
    if selection.length == len(layout.rows) - flags.skip_footer:  # B need not have A's footer
        layout.rows = layout.rows[: selection.length]
    if not layout.rows:
        raise InputError(f"{path}: has no rows of numbers")
    layout.columns = _find_columns(path, layout)
    if layout.header is not None:
        names = [UNCOMPUTED.sub(r"\1", name) for name in layout.header]  # such as =1+1
        layout.header = (names + [""] * layout.columns.stop)[: layout.columns.stop]
        layout.notes.append(Routine(f"line {layout.header_line} is the header"))
    layout.comments = [line for line in comments if line.number > layout.header_line]
    return layout
