"""Tables that list the entries of a sparse matrix: row, column, value."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import islice

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.readers.columns import Choice
from dkz_mpi.io.readers.contents import Contents, Selection
from dkz_mpi.io.readers.text.outline import Line, Outline, is_comment
from dkz_mpi.io.readers.triangles import Entries, assemble
from dkz_mpi.phrases import plural
from dkz_mpi.system import Array

_ROLES = r"i|rows?", r"j|col(?:umn)?s?", r"v|x|val(?:ue)?s?|data|entry"
_HEADER = re.compile(",".join(f"(?:{role})" for role in _ROLES), re.I)
_ROW, _COLUMN = re.compile(r"[ir]|row.*", re.I), re.compile(r"[jc]|col.*", re.I)
_SIZES = re.compile(r"[ \t]*(\d{1,16})[ \t,;|]+(\d{1,16})(?:[ \t,;|]+(\d{1,16}))?[ \t,;|]*")
_NUMBERS = re.compile(r'[ \t"]*\d')


def take_sizes(selection: Selection, lines: list[Line]) -> tuple[Selection, tuple[int, int] | None]:
    """Remove a first line of rows, columns and perhaps entries, if it cannot be an entry.

    Returns the shape that it gives, and the selection for the lines that are left.
    """
    flags = selection.flags
    top = [*islice((line for line in lines if not is_comment(line.text)), 3)]
    numeric = [line for line in top if _NUMBERS.match(line.text)]
    if (
        flags.header is False
        or len(numeric) < 2
        or not (sizes := _SIZES.fullmatch(numeric[0].text))
    ):
        return selection, None
    first, at = numeric[0], top.index(numeric[0])
    if sizes[3] is None:  # too short for an entry, unless the others are too
        is_sure = len(re.split(r"[\s,;|]+", numeric[1].text.strip(" \t,;|"))) > 2
    else:
        entries = sum(_NUMBERS.match(line.text) is not None for line in lines) - 1
        is_over_names = top[at + 1] != numeric[1]
        is_declared = flags.header and not any(
            len(re.split(r"[\s,;|]+", t.text)) > 2 for t in top[:at]
        )
        is_sure = int(sizes[3]) == entries and bool(is_over_names or is_declared)
    if not is_sure:
        return selection, None
    lines.remove(first)
    header = None if top[at + 1] != numeric[1] or at else False
    return selection._replace(flags=flags._replace(header=header)), (int(sizes[1]), int(sizes[2]))


def _order(names: Sequence[str]) -> list[int] | None:
    """Where the row, the column and the value are among three columns, if their names say."""
    places = [
        [at for at, name in enumerate(names) if role.fullmatch(name)] for role in (_ROW, _COLUMN)
    ]
    if any(len(some) != 1 for some in places):
        return [0, 1, 2] if list(names) == ["0", "1", "2"] else None
    (row,), (column,) = places
    return [row, column, 3 - row - column]


def _are_indices(numbers: Array) -> Array:
    real = numbers.real
    return np.asarray((numbers == np.floor(real)) & (real >= 0) & (real < 2**53))


def doubt_dense(selection: Selection, found: Outline, choice: Choice, values: Array) -> None:
    """Refuse a table that was read as dense if its header says otherwise. Warn if its cells do."""
    flags = selection.flags
    if selection.vector or flags.triplets or flags.columns or flags.is_model:
        return
    advice = "pass --triplets if so, or list its columns in --columns if not"
    if found.header and found.width < 5 and _HEADER.fullmatch(",".join(found.header[-3:])):
        raise InputError(f"{selection.path}: its header suggests a list of entries; {advice}")
    # A b with an entry for each line shows that the lines are equations.
    has_b = selection.b_given or selection.b_column is not None
    if has_b or values.shape[1] != 3 or len(values) < 4:  # 3 x 3 is too ordinary a system
        return
    order = _order([found.header[at] for at in choice.kept]) if found.header else [0, 1, 2]
    if order and _are_indices(places := values[:, order[:2]]).all():
        rows, columns = places.real.T
        is_spread = all(2 * len(np.unique(index)) >= index.max() for index in (rows, columns))
        if is_spread and 4 * len(np.unique(rows + 1j * columns)) >= len(values):
            found.warnings[:] = [f"was read as a dense matrix, but may list entries; {advice}"]


def as_triplets(
    contents: Contents, selection: Selection, found: Outline, sizes: tuple[int, int] | None = None
) -> None:
    """Replace the table in ``contents`` with the matrix whose entries it lists."""
    path, values = selection.path, np.asarray(contents.A.whole())
    if values.shape[1] != 3 or selection.taken or not len(values):
        raise InputError(
            f"{path}: has {plural(values.shape[1], 'column')} for A, but --triplets needs a table "
            "of just three: row, column, value; choose them with --columns"
        )
    if contents.columns and not selection.flags.columns:
        values = values[:, _order(contents.columns) or [0, 1, 2]]
    if not (good := _are_indices(values[:, :2]).all(axis=1)).all():
        raise InputError(
            f"{path}, {found.place(int(good.argmin()))}: the row and the column must "
            "be whole numbers, from 0 or 1 up to 2^53"
        )
    places = values[:, :2].real.astype(np.int64)
    is_count = found.rows and not sizes and values[0, 2] == len(values) - 1 > 0
    if is_count and (places[0] >= places).all() and selection.flags.header is not False:
        doubt = f"{path}, {found.place(0)}: may give the sizes or an entry; pass "
        if not found.header:
            raise InputError(f"{doubt}--header yes to skip it, or --header no")
        contents.warnings.append(
            f"{doubt}--skip-rows {found.rows[0].number} to skip it, or else move it down"
        )
    first = min(int(places.min()), 1)
    rows, columns = (places - first).T
    shape = int(rows.max()) + 1, int(columns.max()) + 1
    contents.A, notes = assemble(path, shape, Entries(rows, columns, values[:, 2]))
    contents.columns, contents.table, contents.first_index = None, None, first
    if sizes:
        contents.notes.append(f"{path}: skipped the line of sizes")
    if sizes and sizes != shape:
        contents.warnings.append(
            f"{path}: its sizes are {sizes[0]} x {sizes[1]}, but the highest indices make A "
            f"{shape[0]} x {shape[1]}; add an entry of 0 in the bottom right corner to widen it"
        )
    contents.notes += [f"{path}: read as triplets, with indices counted from {first}", *notes]
