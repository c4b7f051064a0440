"""A sheet of an .xlsx workbook, read as the CSV that it would be saved as, with all its digits.

openpyxl streams the rows. Quicker readers lay out the whole sheet first, so that one stray cell in
a far corner ends the process for want of memory.
"""

from __future__ import annotations

import csv
import io
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from functools import cache
from itertools import islice
from typing import Any

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import listing, reading
from dkz_mpi.io.readers.archives import check_members, choose_part
from dkz_mpi.io.readers.contents import Contents, Selection
from dkz_mpi.io.readers.extras import library
from dkz_mpi.io.readers.table import read_blocks
from dkz_mpi.io.readers.text.cells import Dialect
from dkz_mpi.io.readers.text.decode import plain
from dkz_mpi.memory import require_memory
from dkz_mpi.phrases import printable

MOST_ROWS = 1_048_576  # as in Excel
_LONGEST_CELL = 900  # characters that are kept of a text
_XML_BYTES = 5  # of memory for each byte of the parts that openpyxl holds whole
_ROW_BYTES, _CELL_BYTES = 250, 4  # beside the text of a row; for each of its cells, even if empty
_ADVICE = "save it as Parquet, of which each rank reads its own rows"


def _check_archive(path: str) -> None:
    with zipfile.ZipFile(path) as archive:
        check_members(path, archive, members := archive.infolist())
    held = sum(m.file_size for m in members if not m.filename.startswith("xl/worksheets/"))
    require_memory(_XML_BYTES * held, f"{path}: its texts and styles", _ADVICE)


def _cells(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some writers state too few rows
    for number, row in enumerate(sheet.iter_rows()):
        if number == MOST_ROWS:
            raise ValueError(f"a sheet has more rows than the limit of {MOST_ROWS:,}")
        yield row


def _rows(sheet: Any, computed: Callable[[], Any]) -> Iterator[list[Any]]:
    """The values of each row. A formula that was never computed stays text, and is no gap.

    The results are in another view of the sheet, which is ``computed`` only if there is a formula.
    """
    results, passed = None, 0
    for number, row in enumerate(_cells(sheet)):
        values = [cell.value for cell in row]
        if formulas := [at for at, cell in enumerate(row) if cell.data_type == "f"]:
            results = results or _cells(computed())
            stored, passed = next(islice(results, number - passed, None)), number + 1
            for at in formulas:
                if stored[at].value is not None or stored[at].data_type == "str":
                    values[at] = stored[at].value
        while values and values[-1] is None:
            values.pop()
        yield values


def _line(values: list[Any]) -> str:
    cells = [
        " ".join(value[:_LONGEST_CELL].splitlines()) if isinstance(value, str) else value
        for value in values
    ]
    csv.writer(line := io.StringIO(), lineterminator="").writerow(cells)
    return plain(line.getvalue()) if cells else ""


def _text(where: str, rows: Iterator[list[Any]]) -> str:
    """The rows as CSV, all as wide as the widest. Line numbers are those of the sheet."""
    lines, width, needed = list[tuple[str, int]](), 1, 0
    for values in rows:
        lines.append((line := _line(values), len(values)))
        width, needed = max(width, len(values)), needed + _ROW_BYTES + 4 * len(line)
        if len(lines) % 1024 == 0:
            what = f"{where}: its {width:,} columns up to row {len(lines):,}"
            require_memory(needed + _CELL_BYTES * width * len(lines), what, _ADVICE)
    return "".join(f"{line}{',' * (width - count) if count else ''}\n" for line, count in lines)


def _first_sheet(path: str, sheets: dict[str, Any], doubts: list[str]) -> str:
    """The first that is shown and has something in it."""
    shown = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
    filled = [
        name
        for name in shown or sheets
        if any(cell.value is not None for row in _cells(sheets[name]) for cell in row)
    ]
    if not filled:
        raise InputError(f"{path}: is empty")
    if len(filled) > 1:
        doubts.append(
            f"{path}: has the sheets {listing(filled)}, and the first was read; "
            f"name one, as in {path}:{printable(filled[0])}"
        )
    return filled[0]


def read(selection: Selection) -> Contents:
    """Read the wanted sheet of a workbook."""
    path, doubts = selection.path, list[str]()
    openpyxl = library("openpyxl", "tables", path, "Excel")
    with reading(path, "Excel"), warnings.catch_warnings(), ExitStack() as stack:
        warnings.simplefilter("ignore")  # of styles and extensions that it would lose on saving

        @cache
        def book(computed: bool) -> Any:
            file = stack.enter_context(open(path, "rb"))  # by a name, it would heed the ending
            how = {"read_only": True, "data_only": computed, "keep_links": False}
            return stack.enter_context(closing(openpyxl.load_workbook(file, **how)))

        _check_archive(path)
        sheets = {sheet.title: sheet for sheet in book(False).worksheets}
        name, inner = choose_part(
            selection, sheets, "sheet", lambda: _first_sheet(path, sheets, doubts)
        )
        text = _text(inner.path, _rows(sheets[name], lambda: book(True)[name]))
    # A sheet has no comments, unless the user says so.
    flags = inner.flags._replace(comments=bool(inner.flags.comments))
    try:
        contents = read_blocks(inner._replace(flags=flags), [(1, text)], Dialect(","))
    except InputError as error:
        if not doubts:
            raise
        others = listing([other for other in sheets if other != name])
        raise InputError(f"{error}; if the table is in {others}, write {path}:SHEET") from None
    contents.warnings += doubts
    return contents
