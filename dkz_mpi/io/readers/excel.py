"""A sheet of an .xlsx workbook, read as the CSV that it would be saved as, with all its digits.

openpyxl streams the rows. Quicker readers lay out the whole sheet first, so that one stray cell in
a far corner ends the process for want of memory.
"""

from __future__ import annotations

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from functools import cache
from itertools import islice
from typing import Any

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import library, reading
from dkz_mpi.io.readers.archives import check_members, choose_part
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.table import read_lines
from dkz_mpi.io.selection import Selection
from dkz_mpi.io.tables.cells import is_ambiguous, is_number
from dkz_mpi.io.tables.table import Table
from dkz_mpi.io.text.decode import plain
from dkz_mpi.memory import require_memory

MOST_ROWS = 1_048_576  # as in Excel
_XML_BYTES = 5  # of memory for each byte of the parts that openpyxl holds whole
_ROW_BYTES, _CELL_BYTES = 250, 4  # beside the text of a row; for each of its cells, even if empty
_ADVICE = "save it as Parquet, of which each rank reads its own rows"
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")

_Range = tuple[int, int, int, int]  # the first column and row, and the last, all from 1


def _check_archive(path: str, archive: zipfile.ZipFile) -> bytes:
    """Refuse what openpyxl would not read rightly. Returns the XML of the workbook's settings."""
    check_members(path, archive, members := archive.infolist())
    held = sum(m.file_size for m in members if not m.filename.startswith("xl/worksheets/"))
    require_memory(_XML_BYTES * held, f"{path}: its texts and styles", _ADVICE)
    settings = archive.read("xl/workbook.xml")
    if b"purl.oclc.org/ooxml/spreadsheetml" in settings:
        raise InputError(f"{path}: is in Strict Open XML; save it as a plain Excel workbook")
    return settings


def _merged_ranges(archive: zipfile.ZipFile, name: str) -> list[_Range]:
    """The merged cells of a sheet, which openpyxl passes over when it streams."""
    from openpyxl.reader.workbook import WorkbookParser  # type: ignore[import-untyped]
    from openpyxl.utils import range_boundaries  # type: ignore[import-untyped]

    (parser := WorkbookParser(archive, "xl/workbook.xml", keep_links=False)).parse()
    member = next(link.target for sheet, link in parser.find_sheets() if sheet.name == name)
    found, end = set(), b""
    with archive.open(member) as file:
        while block := file.read(1 << 20):
            found.update(_MERGED.findall(end + block))
            end = block[-100:]
    return sorted(range_boundaries(cells.decode()) for cells in found)


def _cells(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some writers state too few rows
    for number, row in enumerate(sheet.iter_rows()):
        if number == MOST_ROWS:
            raise ValueError(f"a sheet has more rows than the limit of {MOST_ROWS:,}")
        yield row


def _rows(sheet: Any, computed: Callable[[], Any], is_stale: bool) -> Iterator[list[Any]]:
    """The values of each row. A formula that was never computed stays text, in braces.

    The results are in another view of the sheet, which is ``computed`` only if there is a formula.
    A workbook that ``is_stale`` asks to be recalculated, and its writer put 0 for each result.
    """
    results, passed = None, 0
    for number, row in enumerate(_cells(sheet)):
        values = [cell.value for cell in row]
        if formulas := [at for at, cell in enumerate(row) if cell.data_type == "f"]:
            results = results or _cells(computed())
            stored, passed = next(islice(results, number - passed, None)), number + 1
            for at in formulas:
                result = stored[at].value
                is_absent = result is None and stored[at].data_type != "str"
                is_uncomputed = is_absent or (is_stale and result == 0)
                values[at] = f"{{={str(values[at]).lstrip('=')}}}" if is_uncomputed else result
        while values and values[-1] is None:
            values.pop()
        yield values


def _filled_down(rows: Iterator[list[Any]], merged: list[_Range]) -> Iterator[list[Any]]:
    """Give each row that a merged cell spans its value, unless the row is empty."""
    starts: dict[int, list[tuple[int, int]]] = {}
    for column, top, _, bottom in merged:
        starts.setdefault(top, []).append((column - 1, bottom))
    spanning: dict[int, tuple[int, Any]] = {}  # by column: the last row, and the value
    for number, values in enumerate(rows, 1):
        spanning = {at: span for at, span in spanning.items() if span[0] >= number}
        for at, (_, value) in spanning.items() if values else ():
            values += [None] * (at + 1 - len(values))
            values[at] = value
        for at, bottom in starts.get(number, ()):
            if at < len(values):
                spanning[at] = bottom, values[at]
        yield values


def _cell(value: Any) -> Any:
    if isinstance(value, float) and is_ambiguous(repr(value)):
        return f"{value!r}e0"  # which no one takes for thousands
    return " ".join(value.splitlines()) if isinstance(value, str) else value


def _line(values: list[Any]) -> str:
    csv.writer(line := io.StringIO(), lineterminator="").writerow(map(_cell, values))
    return plain(line.getvalue()) if values else ""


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


def _filled_sheets(sheets: dict[str, Any]) -> Iterator[str]:
    """Those that are shown and have a number or a formula, as notes and a cover have not."""
    shown = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
    for name in shown or sheets:
        cells = (cell for row in _cells(sheets[name]) for cell in row if cell.value is not None)
        if any(cell.data_type in "fb" or is_number(str(cell.value).strip()) for cell in cells):
            yield name


def read(selection: Selection) -> Contents | Table:
    """Read the wanted sheet of a workbook."""
    path = selection.path
    openpyxl = library("openpyxl", "tables", path, "Excel")
    with reading(path, "Excel"), warnings.catch_warnings(), ExitStack() as stack:
        warnings.simplefilter("ignore")  # of styles and extensions that it would lose on saving

        @cache
        def book(computed: bool) -> Any:
            file = stack.enter_context(open(path, "rb"))  # by a name, it would heed the ending
            how = {"read_only": True, "data_only": computed, "keep_links": False}
            return stack.enter_context(closing(openpyxl.load_workbook(file, **how)))

        archive = stack.enter_context(zipfile.ZipFile(path))
        is_stale = re.search(rb"fullCalcOnLoad=.(?:1|true)", _check_archive(path, archive))
        sheets = {sheet.title: sheet for sheet in book(False).worksheets}
        name, inner = choose_part(selection, sheets, "sheet", _filled_sheets(sheets))
        merged = _merged_ranges(archive, name)
        rows = _rows(sheets[name], lambda: book(True)[name], bool(is_stale))
        text = _text(inner.path, _filled_down(rows, merged))
    # A sheet has no comments, unless the user says so.
    flags = inner.flags._replace(comments=bool(inner.flags.comments))
    across = [top for left, top, right, _ in merged if right > left]
    return read_lines(inner._replace(flags=flags), [(1, text)], ",", across)
