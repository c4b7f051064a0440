"""CSV, TSV and numbers divided by white space."""

from __future__ import annotations

import re
from collections.abc import Iterable

from dkz_mpi.errors import InputError
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.triplets import read_triplets, take_sizes
from dkz_mpi.io.selection import Selection
from dkz_mpi.io.tables.layout import find_layout, is_comment
from dkz_mpi.io.tables.marks import find_evidence, settle_mark
from dkz_mpi.io.tables.separators import TextLine
from dkz_mpi.io.tables.table import Table
from dkz_mpi.io.tables.text_grid import TextGrid
from dkz_mpi.io.text.decode import Text

_OPENS = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*$')
_CLOSES = re.compile(r'(?:[^"]|"")*"(?:[,;\t|]|$)')
_TALLEST_CELL = 20  # lines
_CELL_BYTES = 16  # a double, in its block and then in the whole
_BLANK = re.compile(r'(?!""$)[\s,;|"]*')  # pandas writes a gap that is alone on its line as ""


def _joined(lines: list[TextLine], has_comments: bool) -> list[TextLine]:
    """Put together the lines of a quoted cell that has line breaks in it."""
    joined, after = [], 0
    for at, line in enumerate(lines):
        if at < after:
            continue
        after = at + 1
        is_open = line.text.count('"') % 2 and _OPENS.search(line.text)
        if is_open and not (has_comments and is_comment(line.text)):
            for end, other in enumerate(lines[after : after + _TALLEST_CELL], after):
                if other.text.count('"') % 2:
                    if _CLOSES.match(other.text):
                        after = end + 1
                        text = " ".join(part.text for part in lines[at:after])
                        line = TextLine(line.number, text)
                    break
        joined.append(line)
    return joined


def read_lines(
    selection: Selection,
    blocks: Iterable[tuple[int, str]],
    separator: str | None = None,
    merged: Iterable[int] = (),
) -> Contents | Table:
    """The table in these runs of lines, each of which comes with the number of its first.

    Of a sheet, the ``separator`` is known, and so are the lines that have cells ``merged`` across.
    """
    path, flags, lines = selection.path, selection.flags, []
    for first, block in blocks:
        numbered = enumerate(block.split("\n"), first)
        lines += [TextLine(n, text) for n, text in numbered if n > flags.skip_rows and text]
    if any('"' in line.text for line in lines):
        lines = _joined(lines, flags.comments is not False)
    lines = [line for line in lines if not _BLANK.fullmatch(line.text)]
    if flags.skip_rows and not lines:
        raise InputError(f"{path}: has nothing below the lines of --skip-rows {flags.skip_rows}")
    sizes = None
    if flags.triplets:
        selection, sizes = take_sizes(selection, lines)
    layout = find_layout(selection, lines, separator)
    rows = layout.rows
    for line in merged:
        if line == layout.header_line or rows[0].number <= line <= rows[-1].number:
            raise InputError(f"{path}, line {line}: has cells merged across columns; unmerge them")
    table = Table(selection, grid := TextGrid(selection, layout))
    if flags.comments is None:
        grid.check_comments(layout.comments, table.numeric)
    evidence = find_evidence(rows, layout.separator, set(table.numeric))
    # B need not be written as A is, and the numbers of a sheet have no mark of their own.
    if flags.decimal and not (evidence.proven and (selection.vector or separator)):
        grid.decimal = flags.decimal
    else:
        grid.evidence = evidence
        if flags.triplets or not evidence.doubtful:  # else other sites' files may settle it
            grid.decimal = settle_mark(selection, evidence, ())
    if flags.triplets:
        return read_triplets(table, sizes)
    if not (grid.evidence and grid.evidence.doubtful):
        _ = table.cells  # frees the lines, which take several times the memory of their numbers
    return table


def read(selection: Selection, text: Text) -> Contents | Table:
    """Read a table to its end."""
    return read_lines(selection, text.held(_CELL_BYTES))
