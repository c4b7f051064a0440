"""CSV, TSV and numbers divided by white space."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.readers.columns import Choice, choose_columns
from dkz_mpi.io.readers.contents import Contents, Selection
from dkz_mpi.io.readers.framing import as_contents, as_frame, wanted_columns
from dkz_mpi.io.readers.spill import scratch_file, spilled
from dkz_mpi.io.readers.stored import Allow
from dkz_mpi.io.readers.text.bare import scan
from dkz_mpi.io.readers.text.cells import Dialect
from dkz_mpi.io.readers.text.decode import Text, check_last_line
from dkz_mpi.io.readers.text.doubts import doubt_rows
from dkz_mpi.io.readers.text.header import outline
from dkz_mpi.io.readers.text.holding import held
from dkz_mpi.io.readers.text.labels import label_columns
from dkz_mpi.io.readers.text.outline import Line, Outline, is_comment
from dkz_mpi.io.readers.text.values import Levels, decimal_mark, parse_columns
from dkz_mpi.io.readers.triplets import as_triplets, doubt_dense, take_sizes
from dkz_mpi.phrases import plural
from dkz_mpi.system import Array

_OPENS = re.compile(r'(?:^|[,;\t|])"(?:[^"]|"")*$')
_CLOSES = re.compile(r'(?:[^"]|"")*"(?:[,;\t|]|$)')
_JSON = re.compile(r'\s*(?:\{\s*"|\[\s*(?:[\[{]|-?\d[-+\d.eE]*\s*[,\]]))')
_TALLEST_CELL = 20  # lines
_CELL_BYTES = 16  # a double, in its block and then in the whole
_BLANK = re.compile(r"[\s,;|]*")
_BLANK_OR_QUOTES = re.compile(r'[\s,;|"]*')  # pandas writes a missing value alone on a line as ""


def _has_gaps(selection: Selection) -> bool:
    """Whether an empty line may stand for missing values."""
    return selection.vector and selection.allow is Allow.MISSING


def _lines(selection: Selection, first: int, block: str) -> list[Line]:
    blank = _BLANK_OR_QUOTES if _has_gaps(selection) else _BLANK
    skipped = max(selection.flags.skip_rows - first + 1, 0)
    numbered = enumerate(block.split("\n")[skipped:], first + skipped)
    return [Line(number, line) for number, line in numbered if not blank.fullmatch(line)]


def _joined(lines: list[Line], has_comments: bool) -> list[Line]:
    """Put together the lines of a quoted cell that has line breaks in it."""
    joined, after = [], 0
    for at, line in enumerate(lines):
        if at < after:
            continue
        after = at + 1
        if (
            line.text.count('"') % 2
            and _OPENS.search(line.text)
            and not (has_comments and is_comment(line.text))
        ):
            for end, other in enumerate(lines[after : after + _TALLEST_CELL], after):
                if other.text.count('"') % 2:
                    if _CLOSES.match(other.text):
                        after = end + 1
                        line = Line(line.number, " ".join(part.text for part in lines[at:after]))
                    break
        joined.append(line)
    return joined


def _check_end(path: str, rows: list[Line], block: str) -> None:
    if not block.endswith("\n"):
        check_last_line([row.text for row in rows[-6:]], f"{path}, line {rows[-1].number}")


def _bare_values(selection: Selection, blocks: Iterable[tuple[int, str]]) -> Iterator[Array]:
    """The values of a table that has one number on each line and nothing else, in runs."""
    rows: list[Line] = []
    for first, block in blocks:
        above, rows = rows[-6:], _lines(selection, first, block)
        _check_end(selection.path, above + rows, block)
        found = Outline(Dialect(None), rows, 1, range(1))
        yield parse_columns(selection, found, {0: selection.allow}, {})


def _read(selection: Selection, text: Text) -> Contents:
    if selection.spill is None or selection.name is not None:
        return read_blocks(selection, held(text, text.blocks(), _CELL_BYTES))
    with scratch_file() as copy:
        is_bare, is_complex, blocks = scan(text, copy, selection.spill.most)
        if not is_bare:
            return read_blocks(selection, held(text, blocks, _CELL_BYTES))
        dtype, runs = np.dtype(complex if is_complex else float), _bare_values(selection, blocks)
        return Contents(spilled(selection.spill.file, selection.path, dtype, runs))


def read(selection: Selection, text: Text) -> Contents:
    """Read a table to its end."""
    try:
        return _read(selection, text)
    except InputError:
        # Only now, since a good table may have a line of JSON as its title.
        if _JSON.match(text.head) and not selection.flags.skip_rows:
            raise InputError(
                f"{selection.path}: is JSON, which is not read as a table; save it as CSV, "
                "or pass --skip-rows if a table follows"
            ) from None
        raise


def _with_gaps(values: Array, found: Outline, lines: list[Line], end: int, length: int) -> Array:
    """Read the empty lines before line ``end`` as NaN, if that gives just ``length`` rows."""
    above = len(lines) - len(found.rows)
    top = lines[above - 1].number + 1 if above else 1
    places = np.array([row.number for row in found.rows]) - top
    if not (places[0] >= 0 and len(values) < length <= end - top and places[-1] < length):
        return values
    spread = np.full((length, values.shape[1]), np.nan, values.dtype)
    spread[places] = values
    return spread


def _values(
    selection: Selection, found: Outline, choice: Choice, levels: dict[int, Levels]
) -> Array:
    wanted = wanted_columns(selection, choice)
    numeric = {*found.columns, *wanted} - choice.skipped - set(levels)
    mark = decimal_mark(selection.path, found, numeric)
    found.dialect = found.dialect._replace(decimal=mark)
    found.notes += ["read commas as decimal marks"] * (mark == ",")
    has_labels = found.columns.start in choice.labels
    doubt_rows(found, wanted.keys() - set(levels), has_labels, selection.flags.comments)
    return parse_columns(selection, found, wanted, levels)


def read_blocks(
    selection: Selection, blocks: Iterable[tuple[int, str]], dialect: Dialect | None = None
) -> Contents:
    """The table in these runs of lines, each of which comes with the number of its first."""
    path, flags, lines, first, block = selection.path, selection.flags, [], 1, ""
    for first, block in blocks:
        lines += _lines(selection, first, block)
    if flags.skip_rows and not lines:
        raise InputError(f"{path}: has nothing below the lines of --skip-rows {flags.skip_rows}")
    count, lines = len(lines), _joined(lines, flags.comments is not False)
    breaks, sizes = count - len(lines), None
    if flags.triplets:
        selection, sizes = take_sizes(selection, lines)
    found = outline(selection, lines, dialect)
    found.notes += [f"skipped {plural(flags.skip_rows, 'line')} at the top"] * bool(flags.skip_rows)
    _check_end(path, found.rows, block)
    choice = choose_columns(selection, found, label_columns)
    levels = {at: Levels(flags.missing) for at in choice.categories}
    values = _values(selection, found, choice, levels)
    if _has_gaps(selection) and selection.length is not None and not breaks:
        end = first + block.count("\n", 0, -1) + 1
        values = _with_gaps(values, found, lines, end, selection.length)
    if gaps := len(values) - len(found.rows):
        found.notes.append(f"read {plural(gaps, 'empty line')} as missing values")
    elif (gaps := found.rows[-1].number - found.rows[0].number + 1 - len(found.rows)) > breaks:
        skipped = plural(gaps - breaks, "empty line or comment", "empty lines or comments")
        found.notes.append(f"skipped {skipped}")
    names = {at: list(some.names) for at, some in levels.items()}
    frame = as_frame(selection, found, choice, values, names)
    doubt_dense(selection, found, choice, values)
    counts = [len(frame.numbers)]
    contents = as_contents(selection, found, choice, counts, lambda _: frame, values.dtype)
    if flags.triplets:
        as_triplets(contents, selection, found, sizes)
    return contents
