"""Tables that list the entries of a sparse matrix: row, column, value."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.triangles import Entries, assemble, checked_indices
from dkz_mpi.io.selection import Selection
from dkz_mpi.io.tables.grid import TOP
from dkz_mpi.io.tables.layout import is_comment
from dkz_mpi.io.tables.separators import TextLine
from dkz_mpi.io.tables.table import Table
from dkz_mpi.phrases import plural

_ROW = re.compile(r"[ir]|rows?(?:[-_ .]?(?:i|id|idx|ind|index))?", re.I)
_COLUMN = re.compile(r"[jc]|col(?:umn)?s?(?:[-_ .]?(?:j|id|idx|ind|index))?", re.I)
_VALUE = re.compile(r"v|x|val(?:ue)?s?|data|entry", re.I)
_SIZES = re.compile(r"[ \t]*(\d{1,16})[ \t,;|]+(\d{1,16})(?:[ \t,;|]+(\d{1,16}))?[ \t,;|]*")
_NUMBERS = re.compile(r'[ \t"]*\d')


def take_sizes(
    selection: Selection, lines: list[TextLine]
) -> tuple[Selection, tuple[int, int] | None]:
    """Remove a first line of rows, columns and perhaps entries, unless it may be an entry.

    Returns the selection for the lines that are left, and the shape that the line gives.
    """
    flags, uncommented = selection.flags, [line for line in lines if not is_comment(line.text)]
    numeric = [line for line in uncommented if _NUMBERS.match(line.text)]
    sizes = _SIZES.fullmatch(numeric[0].text) if len(numeric) > 1 else None
    if not sizes or flags.header is False or sizes.groups() == ("0", "1", "2"):
        return selection, None
    at, entries = uncommented.index(numeric[0]), len(numeric) - 1 - flags.skip_footer
    is_over_names = uncommented[at + 1] != numeric[1]
    if sizes[3] is None:  # too short for an entry, unless the others are too
        is_sure = len(re.split(r"[\s,;|]+", numeric[1].text.strip(" \t,;|"))) > 2
    else:
        is_sure = is_over_names or bool(flags.header and (not at or int(sizes[3]) == entries))
    if not is_sure:
        return selection, None
    if int(sizes[3] or entries) != entries:
        raise InputError(
            f"{selection.path}, line {numeric[0].number}: announces {sizes[3]} entries, "
            f"but there are {entries}; is the file truncated?"
        )
    lines.remove(numeric[0])
    header = None if is_over_names or at else False
    return selection._replace(flags=flags._replace(header=header)), (int(sizes[1]), int(sizes[2]))


def _order(names: Sequence[str]) -> list[int] | None:
    """Where the row, the column and the value are among three columns, if their names say."""
    rows, columns = (
        [at for at in range(3) if role.fullmatch(names[at])] for role in (_ROW, _COLUMN)
    )
    if len(rows) == len(columns) == 1:
        return [*rows, *columns, 3 - rows[0] - columns[0]]
    return None


def refuse_triplets(table: Table) -> None:
    """Refuse a table that may list entries, by its header or by two columns like indices.

    A b with an entry for each line shows that the lines are equations.
    """
    selection, grid, header = table.selection, table.grid, table.grid.header or []
    if selection.vector or selection.flags.columns or selection.flags.is_model:
        return
    order = _order(header[-3:]) if len(header) in (3, 4) else None  # an index may come first
    is_list = bool(order and _VALUE.fullmatch(header[-3:][order[2]]))
    if len(table.kept) == 3 < len(grid.rows) and not (selection.b_given or "b" in table.beside):
        order = order if header and header[-3:] != ["0", "1", "2"] else [0, 1, 2]
        places = table.values(table.kept)[:TOP, (order or [])[:2]]
        are_indices = order and (places == np.floor(abs(places))).all()
        is_list |= bool(are_indices and 2 * len(np.unique(places, axis=0)) > len(places))
    if is_list:
        raise InputError(
            f"{grid.path}: may be a list of entries; pass --triplets if so, or list its columns in "
            "--columns if not"
        )


def read_triplets(table: Table, sizes: tuple[int, int] | None = None) -> Contents:
    """The matrix whose entries a table lists. Without ``sizes``, the highest indices give them."""
    flags, grid, values = table.selection.flags, table.grid, table.values(table.kept)
    if values.shape[1] != 3 or table.beside or not len(values):
        raise InputError(
            f"{grid.path}: has {plural(values.shape[1], 'column')} for A, but --triplets needs a "
            "table of just three: row, column, value; choose them with --columns"
        )
    if grid.header and not flags.columns:
        values = values[:, _order([*map(table.name, table.kept)]) or [0, 1, 2]]
    places, count = values[:, :2].real, values[0, 2].real
    is_settled = sizes or grid.is_typed or flags.as_written or flags.header is False
    is_count = count == len(values) - 1 or (count % 1 == 0 and count >= len(values) > 3)
    if (
        not is_settled
        and is_count
        and len(values) > 1
        and ((places >= 0) & (places <= places[0])).all()
    ):
        raise InputError(
            f"{grid.place(0)}: may give the sizes or an entry; pass --header yes for the sizes, "
            "or --as-written for an entry"
        )
    first = 0 if places.min() < 1 else 1
    highest = places.max(axis=0).clip(first, 2**53)
    shape = sizes or (int(highest[0]) + 1 - first, int(highest[1]) + 1 - first)
    places = np.where(values[:, :2].imag, np.nan, places)
    rows, columns = checked_indices(places.T, shape, first, grid.place)
    A, notes = assemble(grid.path, shape, Entries(rows, columns, values[:, 2]))
    notes.insert(0, f"{grid.path}: read as triplets, with indices counted from {first}")
    return Contents(A, notes=grid.placed_notes() + notes, first_index=first)
