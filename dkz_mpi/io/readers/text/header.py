"""Find the header of a table. The hard case is one that is made of numbers."""

from __future__ import annotations

import math
import re
from itertools import dropwhile, pairwise

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import quoted
from dkz_mpi.io.notes import Routine
from dkz_mpi.io.readers.contents import Selection
from dkz_mpi.io.readers.text.cells import INTEGER, Dialect, counts, is_name, is_number, same_name
from dkz_mpi.io.readers.text.labels import is_key_name
from dkz_mpi.io.readers.text.outline import (
    LOOK,
    Line,
    Outline,
    filled_width,
    find_dialect,
    find_rows,
    is_comment,
)
from dkz_mpi.io.readers.text.preamble import (
    asked_names,
    is_units,
    named_line,
    title_lines,
    without_prose,
)
from dkz_mpi.phrases import plural

_YEAR = re.compile(r"(?:18|19|20|21)[0-9][0-9]")
_PERCENT = re.compile(r"%(?:[^\W\d]|[,;\t|])")  # begins a name, such as %fat
_WIDEST = 100  # cells of a row that decide whether it names the columns
_NEAR = 20  # lines above the rows, among which the header is
_SETTLE = "pass --header yes or --header no"


def _numbered_header(selection: Selection, found: Outline) -> bool:
    """Whether a first row of 0, 1, 2... is the header that pandas gives to unnamed columns."""
    first, *rest = found.rows
    cells = found.dialect.split(first.text)
    if not (rest and counts(cells, [0])):
        return False
    # Of several vectors side by side, the length says it. One under a header may be a row, though.
    is_row = len(rest) == 1 and len(cells) == selection.length
    if len(cells) > 1 and not is_row and selection.length in (len(rest), len(found.rows)):
        return selection.length == len(rest)
    where = f"{selection.path}, line {first.number}"
    square = len(cells) == len(found.rows) and not selection.flags.triplets
    below = [cell for row in rest[:LOOK] for cell in found.dialect.split(row.text)]
    if not any(map(INTEGER.fullmatch, below)):
        if len(cells) == 1 and selection.length is not None:
            return len(rest) == selection.length
        # What writes 2.0 below would not have written 0 above.
        floats = any(cell.endswith((".0", ",0")) for cell in below)
        is_header = floats or len(cells) > 2 or (len(cells) == 2 and not square)
        if is_header and not floats and not selection.vector:
            found.warnings.append(
                f"line {first.number} may be an equation, not a header; {_SETTLE}"
            )
        return is_header
    if len(cells) == 1 and len(rest) == selection.length:
        raise InputError(
            f"{where}: b has {len(found.rows)} entries, but A has {plural(len(rest), 'row')}; "
            "if this 0 is a header, delete it"
        )
    if len(cells) > 2 and not square:
        advice = "delete it if it is a header, or write 0.0 for the first 0 if not"
        raise InputError(
            f"{where}: {quoted(first.text)} may be column numbers or an equation; "
            f"{advice if selection.vector else _SETTLE}"
        )
    if (len(cells) > 2 or (len(cells) == 2 and not square)) and not selection.vector:
        found.warnings.append(
            f"line {first.number} was read as an equation, but may number the columns; {_SETTLE}"
        )
    return False


def _steps(cells: list[str]) -> list[float]:
    """From each real number in these cells to the next."""
    values = (Dialect(None).number(cell.replace(",", ".")) for cell in cells)
    return [b - a for a, b in pairwise(v for v in values if isinstance(v, float))]


def _is_even(steps: list[float]) -> bool:
    return len(steps) > 2 and steps[0] != 0 and all(math.isclose(s, steps[0]) for s in steps)


def _may_be_names(found: Outline) -> bool:
    """Whether the first row is unlike the others, as years or wavelengths over data would be."""
    rows = [found.dialect.split(row.text)[:_WIDEST] for row in found.rows[:_WIDEST]]
    numeric = [at for at, cell in enumerate(rows[0]) if cell and not is_name(cell)]
    first, *rest = [[cells[at] for at in numeric if at < len(cells)] for cells in rows]
    below, steps = [cell for cells in rest for cell in cells], _steps(first)
    if not below or len(set(first)) < len(first):
        return False
    if all(map(_YEAR.fullmatch, first)):
        return not all(map(_YEAR.fullmatch, rest[0]))
    if steps and min(steps) > 0 and all(map(INTEGER.fullmatch, first)):
        whole = sum(INTEGER.fullmatch(cell) is not None for cell in below)
        if 2 * whole < len(below):
            return True
    return _is_even(steps) and not _is_even(_steps(rest[0]))


def _lacks_corner(found: Outline, line: Line, cells: list[str]) -> bool:
    """Whether a header names every column but the labels, as R's do. It may also be a title."""
    if not 0 < len(cells) == filled_width(cells) == found.width - 1:
        return False
    row, firsts = found.rows[0].text.lstrip(), found.top(found.columns.start)
    quoted_labels = row.startswith('"') and row.count('"') == 2 and '"' in line.text
    counted = counts(firsts) and (found.width > 2 or line.text[0] in ' "')
    return quoted_labels or counted or all(map(is_name, firsts))


def _take_header(path: str, found: Outline, line: Line, commented: bool = False) -> bool:
    """Make ``line`` the header if it has a cell for each column."""
    cells = found.dialect.split(line.text.lstrip("#%/ ") if commented else line.text)
    if not commented and _lacks_corner(found, line, cells):
        cells.insert(0, "")
    filled, delimited = filled_width(cells), found.dialect.delimiter and not commented
    # Names over empty cells: those are missing values, not padding.
    padded = len(found.dialect.split(found.rows[0].text))
    if delimited and found.width < filled <= padded and all(map(is_name, cells[1:filled])):
        found.width, found.columns = filled, range(found.columns.start, filled)
    names = cells[: found.width]
    title = found.width > 2 and not any(names[1:])
    if len(names) == found.width and not title and not any(cells[found.width :]):
        found.header = names
    elif delimited and sum(map(bool, cells)) > max(found.width - 2, 2):
        raise _misfit(path, found, line)
    return found.header is not None


def _misfit(path: str, found: Outline, line: Line) -> InputError:
    names = plural(filled_width(found.dialect.split(line.text)), "name")
    return InputError(
        f"{path}, line {line.number}: the header has {names}, "
        f"but line {found.rows[0].number} has {plural(found.width, 'number')}; "
        f"if it is no header, pass --skip-rows {line.number}"
    )


def _has_units(found: Outline, above: list[Line]) -> bool:
    """Whether the header has two lines, such as names and then units."""
    names = found.columns[1:]
    if len(above) < 2 or not (found.dialect.delimiter and names) or above[-2] in found.comments:
        return False
    upper, lower = (found.dialect.split(line.text)[names.start : names.stop] for line in above[-2:])
    return len(upper) == len(lower) == len(names) and all(upper)


def _begins_with_name(found: Outline, line: Line, above: list[Line]) -> bool:
    """Whether the ``%`` at the start of a line belongs to a name, and marks no comment."""
    if not (found.dialect.delimiter and _PERCENT.match(line.text)):
        return False
    cells = found.dialect.split(line.text)
    is_alone = sum(other.text.startswith("%") for other in above) == 1
    is_first = not any(_fits(found, other) for other in above if other.number < line.number)
    is_name_row = filled_width(cells) == found.width and not any(map(is_number, cells))
    return is_alone and is_first and is_name_row and not is_key_name(cells[0][1:])


def _fits(found: Outline, line: Line) -> bool:
    """Whether a line of a delimited table is no comment, and is as wide as the rows."""
    is_wide = filled_width(found.dialect.split(line.text)) == found.width > 1
    return bool(found.dialect.delimiter) and is_wide and line not in found.comments


def _is_short(found: Outline, line: Line) -> bool:
    """Whether a line has a name for each column but the first, whose cells all differ."""
    cells, firsts = found.dialect.split(line.text), found.top(found.columns.start)
    if len(cells) != found.width - 1 or line in found.comments or len(set(firsts)) < len(firsts):
        return False
    is_word = len(line.text.split()) == 1 and all(map(INTEGER.fullmatch, firsts))
    return any(map(is_name, cells)) and (found.width > 2 or is_word)


def _note_titles(found: Outline, titles: list[Line]) -> None:
    if titles:
        count = plural(len(titles), "line")
        found.notes.append(f"skipped {count} above the table, from {quoted(titles[0].text)}")


def _is_remark(found: Outline, line: Line) -> bool:
    """Whether a comment cannot name the columns, since it has numbers or another width."""
    cells = found.dialect.split(line.text.lstrip("#%/ "))
    return line in found.comments and (len(cells) != found.width or any(map(is_number, cells)))


def _read_above(selection: Selection, found: Outline, above: list[Line], marked: set[Line]) -> int:
    """Take the header from the lines above the rows, and note the others. Returns its line."""
    near, number = above[-_NEAR:], 0
    found.comments = [line for line in near if line in marked]
    if selection.flags.comments is None:
        found.comments = [c for c in found.comments if not _begins_with_name(found, c, near)]
    marked = marked - set(near) | set(found.comments)
    upper = list(dropwhile(lambda line: _is_remark(found, line), reversed(near)))
    if upper and _fits(found, upper[0]):
        above = above[: above.index(upper[0]) + 1]
    if _has_units(found, above):
        found.notes.append(f"skipped line {above.pop().number}, a second line of the header")
    if above and _take_header(selection.path, found, above[-1], above[-1] in marked):
        number, mark = above[-1].number, above.pop() in marked
        note = f"line {number} is the header"
        found.notes.append(f"{note}, less its comment mark" if mark else Routine(note))
    else:  # pandas prints the name of its index on a line of its own
        found.short_header = next((line for line in above[-2:] if _is_short(found, line)), None)
    _note_titles(found, [line for line in above if line not in marked])
    return number


def _under_first_row(path: str, found: Outline) -> Outline:
    """The table whose header is what seemed to be its first row."""
    under = find_rows(path, found.dialect, found.rows[1:], at_once=True)
    if not _take_header(path, under, found.rows[0]):
        raise _misfit(path, under, found.rows[0])
    under.notes.append(Routine(f"line {found.rows[0].number} is the header"))
    return under


def _guess_header(selection: Selection, found: Outline, is_named: bool) -> None:
    """Take a first row of numbers as the header, or warn that it may be one."""
    first = found.rows[0]
    if found.header is None and _numbered_header(selection, found):
        found.header, found.rows = found.dialect.split(first.text), found.rows[1:]
        found.notes.append(f"line {first.number} is a header of column numbers")
    elif not (is_named or selection.vector or found.warnings) and _may_be_names(found):
        found.warnings.append(
            f"line {first.number} was read as an equation, but may name the columns; {_SETTLE}"
        )


def _guessed(
    selection: Selection, dialect: Dialect, everything: list[Line], lines: list[Line]
) -> tuple[Outline, int]:
    """The table that the cells suggest, and the line of its header if that is above the rows."""
    path, declared = selection.path, selection.flags.header
    at_once = declared is False and not selection.vector
    found = find_rows(path, dialect, lines, at_once=at_once)
    start = len(lines) - len(found.rows)
    if not at_once and (titles := title_lines(dialect, lines, start)):
        found = find_rows(path, dialect, lines[start + titles :], at_once=False)
    above = everything[: everything.index(found.rows[0])]
    marked = set(above) - set(lines[: len(lines) - len(found.rows)])
    number = _read_above(selection, found, above, marked)
    # A comment with a word for each column may be a header, but is no proof of one.
    is_named = found.header is not None and found.rows[0] != lines[0]
    if selection.vector:  # B need not be written as A is, and its length says which it is
        declared = True if declared and len(found.rows) - 1 == selection.length else None
    if declared is None:
        _guess_header(selection, found, is_named)
    elif (
        declared and not is_named and (selection.vector or not found.header or _may_be_names(found))
    ):
        found = _under_first_row(path, found)
    return found, number


def _named(selection: Selection, dialect: Dialect, lines: list[Line]) -> tuple[Outline, int] | None:
    """The table under the line that has the names which the user gave, and that line."""
    names = asked_names(selection)
    if not (names and lines and selection.flags.header is not False):
        return None
    if (match := named_line(names, dialect, lines)) is None:
        return None
    dialect, at = match
    header, rows = lines[at], lines[at + 1 :]
    has_units = is_units(dialect, rows, selection.flags.missing)
    found = find_rows(selection.path, dialect, rows[has_units:], at_once=True)
    cells, padded = dialect.split(header.text), len(dialect.split(found.rows[0].text))
    if len(cells) == found.width - 1:
        cells.insert(0, "")
    if not found.width <= len(cells) or filled_width(cells) > padded:
        raise _misfit(selection.path, found, header)
    found.width = max(found.width, filled_width(cells))
    found.header, found.columns = cells[: found.width], range(found.columns.start, found.width)
    found.notes += [f"skipped line {rows[0].number}, a second line of the header"] * has_units
    found.notes.append(Routine(f"line {header.number} is the header"))
    _note_titles(found, lines[:at])
    return found, header.number


def _found(
    selection: Selection, dialect: Dialect, everything: list[Line], lines: list[Line]
) -> tuple[Outline, int]:
    """Gaps and text make rows hard to tell from titles. The user's names then go before a guess."""
    flags = selection.flags
    if (flags.is_model or flags.missing) and (named := _named(selection, dialect, lines)):
        return named
    try:
        found, number = _guessed(selection, dialect, everything, lines)
    except InputError:
        if named := _named(selection, dialect, lines):
            return named
        raise
    header = found.header or []
    lacks = any(
        not any(same_name(name, cell) for cell in header) for name in asked_names(selection)
    )
    return (lacks and _named(selection, dialect, lines)) or (found, number)


def outline(
    selection: Selection, everything: list[Line], dialect: Dialect | None = None
) -> Outline:
    """Where the header and the rows are in these lines, none of which is blank."""
    comments = (
        [] if selection.flags.comments is False else [c for c in everything if is_comment(c.text)]
    )
    numbers = {line.number for line in comments}
    lines = [line for line in everything if line.number not in numbers] if comments else everything
    dialect = dialect or find_dialect(selection, lines, without_prose(lines))
    try:
        found, number = _found(selection, dialect, everything, lines)
    except InputError as error:
        if len(comments) > 1 >= len(lines):
            raise InputError(f"{error}; pass --comments no if rows begin with # or %") from None
        raise
    found.comments = [line for line in comments if line.number > number]
    margin = found.columns.start
    if found.header and any(found.header[:margin]):  # a name over missing values
        found.columns = range(found.header.index(next(filter(None, found.header))), found.width)
    elif margin:
        found.notes.append(f"ignored the empty cells before column {margin + 1}")
    if len(found.dialect.split(found.rows[0].text)) > found.width:
        found.notes.append(f"ignored the empty cells after column {found.width}")
    return found
