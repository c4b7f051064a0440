"""Decide which columns of a table make A, which is b, and which only label the rows."""

from __future__ import annotations

import re
import shlex
from collections import Counter
from collections.abc import Collection, Sequence
from enum import Enum, auto
from typing import NamedTuple

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import Routine, listing, quoted
from dkz_mpi.io.selection import Selection
from dkz_mpi.io.tables.cells import GAP, WHOLE, are_labels, counts, is_number, name_key
from dkz_mpi.io.tables.grid import Grid
from dkz_mpi.phrases import printable

PLACE = re.compile(r"(?:[0-9]+-)?(?:[0-9]+|last)", re.I)  # columns that are given by no name
_NUMBER = re.compile(r"[0-9]{1,9}")
_RANGE = re.compile(r"([0-9]{1,9})-([0-9]{1,9}|last)")
# What pandas, R and Spark call a column that had no name.
_MACHINE_NAME = re.compile(
    r"|Unnamed: \d+(?:\.\d+)*|\.\.\.\d+|_c\d+|level_\d+|__index_level_\d+__|(?i:_?row\.?names?)"
)
_ID = re.compile(r"id|index|idx|row|#|n[or]\.?", re.I)
_THING = r"patient|user|subject|customer|record|case|sample|serial|order|account|row|obs|zip"
_KEY = re.compile(
    rf"(?i:key|uu?id|id[-_. ].*|.*[-_. ](?:id|key|n[or]\.?)|(?:{_THING})[-_. ]?(?:id|num|number))"
    r"|.*[a-z]I[dD]|X\.\d+"
)


class LabelKind(Enum):
    """Why a column may only label the rows, and so what must hold before it is skipped."""

    INDEX = auto()  # it has no name of the user's
    COUNTER = auto()  # it is an id, and must count the rows
    DISTINCT = auto()  # it is a first column of text, and must not repeat
    KEY = auto()  # it is named like patient_id, and the user must say
    UNNAMED = auto()  # it has no name, but numbers unlike an index, and the user must say
    LEFT_OUT = auto()  # it is not wanted, and serves only to compare the rows of two files


class ColumnChoice(NamedTuple):
    """Columns of a table, counted from 0. The ``kept`` ones make the matrix or the vector.

    ``categories`` are among those. ``beside`` has the columns of "b" and of the "weights".
    ``lacking`` are names that the flags list, and that ``--union-columns`` lets this table lack.
    """

    kept: list[int]
    categories: set[int]
    beside: dict[str, int]
    labels: dict[int, LabelKind]
    clusters: int | None = None
    lacking: frozenset[str] = frozenset()


def _column(grid: Grid, name: str) -> int:
    """The column with this name, or else the last one, or else that with this number."""
    names, width = grid.header or [], grid.columns.stop
    matches = [at for at, title in enumerate(names) if title == name]
    if not matches and name.lower() == "last":
        if grid.ends_in_separator and not names:
            raise InputError(
                f"{grid.path}: its rows end in a separator, so its last column may be column "
                f"{width} or an empty one; write {width} in place of last, as in --b-column {width}"
            )
        return width - 1
    matches = matches or [at for at, title in enumerate(names) if name_key(title) == name_key(name)]
    if len(matches) == 1:
        return matches[0]
    if not matches and _NUMBER.fullmatch(name) and int(name) - 1 in grid.columns:
        return int(name) - 1
    if not names:
        raise InputError(
            f"{grid.path}: has no header to name a column {quoted(name)}; use 'last' or a number "
            f"from {grid.columns.start + 1} to {width}, or pass --header yes"
        )
    advice = "" if matches or grid.is_typed else "; --skip-rows N skips lines above the header"
    raise InputError(
        f"{grid.path}: has {len(matches) or 'no'} columns named {quoted(name)}, "
        f"among {listing([*filter(None, names)])}{advice}"
    )


def _columns(grid: Grid, names: Sequence[str]) -> list[int]:
    """The columns with these names or numbers, or in ranges such as ``2-5``."""
    columns: list[int] = []
    for name in names:
        if (ends := _RANGE.fullmatch(name)) and name not in (grid.header or []):
            first, last = (_column(grid, end) for end in ends.groups())
            if first > last:
                raise InputError(f"{grid.path}: the range of columns {name} runs backwards")
            columns += range(first, last + 1)
        else:
            columns.append(_column(grid, name))
    return columns


def may_be_labels(grid: Grid, column: int, fault: str) -> InputError:
    """The refusal of a column of numbers that may only label the rows."""
    name = shlex.quote(printable((grid.header and grid.header[column]) or str(column + 1)))
    return InputError(
        f"{grid.path}: {grid.called(column)} {fault}; pass --drop-columns {name} if it only "
        "labels the rows, or list it in --columns or --categories if it is data"
    )


def _is_index_from_r(grid: Grid, column: int) -> bool:
    """Whether this is the X that R's read.csv makes of row names, rather than a coordinate."""
    names = grid.header or []
    is_alone = "Y" not in names and not all(map(str.isupper, filter(None, names)))
    is_x = names[column : column + 1] == ["X"] and len(names) > 2
    return is_x and is_alone and counts(grid.top(column), [1])


def is_machine_name(name: str) -> bool:
    """Whether a column has no name, or one that a program made up for it."""
    return _MACHINE_NAME.fullmatch(name) is not None


def _label_kind(grid: Grid, column: int, is_first: bool) -> LabelKind | None:
    """Whether a column may label the rows. ``is_first`` holds if only an index stands before it."""
    name = grid.header[column] if grid.header else None
    if name is not None and is_machine_name(name):
        if name and all(map(is_machine_name, grid.header or [])):  # a matrix that Spark saved
            return None
        values = [cell for cell in grid.top(column) if is_number(cell)]
        is_index = all(map(WHOLE.fullmatch, values)) and (name or column < grid.columns[-1])
        is_doubtful = (
            values and not is_index and column > max(grid.columns.start, grid.index_columns - 1)
        )
        return LabelKind.UNNAMED if is_doubtful else LabelKind.INDEX
    if column < grid.index_columns:
        return LabelKind.DISTINCT
    if name and (_ID.fullmatch(name) or _KEY.fullmatch(name) or _is_index_from_r(grid, column)):
        filled = [cell for cell in grid.top(column) if not GAP.fullmatch(cell)]
        if filled and all(map(WHOLE.fullmatch, filled)):
            return LabelKind.COUNTER if _ID.fullmatch(name) else LabelKind.KEY
    return LabelKind.DISTINCT if is_first and are_labels(grid.top(column)) else None


def _labels(grid: Grid, used: set[int], settled: Collection[int | None]) -> dict[int, LabelKind]:
    """The columns of labels. The ``settled`` ones are data, and so may other ``used`` ones be."""
    labels, is_first = dict[int, LabelKind](), True
    for column in grid.columns if len(grid.columns) > 1 else ():
        kind = None if column in settled else _label_kind(grid, column, is_first)
        is_first = is_first and kind in (LabelKind.INDEX, LabelKind.COUNTER)
        if column in used and kind is LabelKind.KEY:
            raise may_be_labels(grid, column, "has whole numbers under the name of a key")
        if column in used and kind is LabelKind.UNNAMED:
            raise may_be_labels(grid, column, "has numbers, but no name")
        if kind not in (None, LabelKind.UNNAMED):
            labels[column] = kind if kind and column in used else LabelKind.LEFT_OUT
    return labels


def _choose_vectors(selection: Selection, grid: Grid) -> ColumnChoice:
    """The column that is named, or else all but those of labels."""
    name, first = selection.name, grid.columns.start
    is_place = name is not None and (name.lower() == "last" or _NUMBER.fullmatch(name))
    is_lone = 1 in (grid.length, len(grid.columns))
    if name is not None and (grid.header or is_place or not is_lone):
        kept = [_column(grid, name)]
        labels = _labels(grid, set(), set(kept))
    else:
        labels = _labels(grid, set(), set())
        kept = [at for at in grid.columns if at not in labels]
        grid.notes += [f"skipped {grid.called(at)}, which labels the rows" for at in labels]
    cells = grid.top(first) if len(kept) == 2 == len(grid.columns) and selection.width != 2 else []
    if len(cells) > 1 and counts(cells) and not (grid.header and selection.width is None):
        if selection.width is not None:  # as pandas writes a Series with no header
            labels[kept.pop(0)] = LabelKind.LEFT_OUT
        elif not selection.flags.as_written:
            raise InputError(
                f"{grid.path}: {grid.called(first)} counts the rows; give {grid.path}:last if it "
                "only labels them, or pass --as-written if it is a right-hand side"
            )
    wanted = [*map(name_key, selection.unknowns)]
    for names in [[grid.header[at] for at in kept] if grid.header else [], *map(grid.top, labels)]:
        keys = [*map(name_key, names)]
        is_whole = len(keys) > 1 and len(wanted) in (len(keys), grid.length)
        if is_whole and set(keys) & set(wanted) and keys != wanted[: len(keys)]:
            raise InputError(
                f"{grid.path}: names the unknowns, but not as A does; put them in the order "
                "that --coefficients writes"
            )
    return ColumnChoice(kept, set(), {}, labels)


def _beside(selection: Selection, grid: Grid) -> dict[str, int]:
    """The columns of b and of the weights, where this table has them."""
    beside = {role: _column(grid, name) for role, name in selection.taken.items()}
    if selection.b_column is not None:
        beside = {"b": _column(grid, selection.b_column), **beside}
    if len(set(beside.values())) < len(beside):
        raise InputError(
            f"{grid.path}: {grid.called(beside['b'])} is given both as b and as the weights"
        )
    for role in selection.roles_elsewhere if selection.flags.drop_missing else ():
        raise InputError(
            f"{grid.path}: --drop-missing needs {'b' if role == 'b' else 'the weights'} "
            "as a column of this table, since the rows of another file would no longer match"
        )
    return beside


def choose_columns(selection: Selection, grid: Grid) -> ColumnChoice:
    """The columns that ``selection`` asks for. Adds to the notes of the ``grid``."""
    if selection.vector:
        return _choose_vectors(selection, grid)
    flags, beside = selection.flags, _beside(selection, grid)
    lacking: frozenset[str] = frozenset()
    if flags.union_columns:
        own, named = {*map(name_key, grid.header or [])}, [*flags.columns, *flags.drop_columns]
        absent = (name for name in named if name_key(name) not in own)
        lacking = frozenset(name for name in absent if not PLACE.fullmatch(name))
    dropped = set(_columns(grid, [name for name in flags.drop_columns if name not in lacking]))
    listed = _columns(grid, [name for name in flags.columns if name not in lacking])
    categories, others = _columns(grid, flags.categories), set(beside.values())
    clusters = None if flags.clusters is None else _column(grid, flags.clusters)
    if clashes := (dropped | others).intersection(categories):
        raise InputError(
            f"{grid.path}: {grid.called(min(clashes))} is in --categories, so it cannot also be b, "
            "the weights or in --drop-columns"
        )
    for commonest, times in Counter(listed).most_common(1):
        if times > 1:
            raise InputError(f"{grid.path}: --columns lists {grid.called(commonest)} twice")
    wanted = [at for at in grid.columns if at != clusters or at in categories]
    left_out = dropped | others
    asked = [at for at in (listed if flags.columns else wanted) if at not in left_out]
    settled = {*others, *categories, clusters}
    if listed or (flags.triplets and len(asked) == 3):
        settled.update(asked)
    labels = _labels(grid, set(asked), settled)
    for column in (at for at, kind in labels.items() if kind is not LabelKind.LEFT_OUT):
        grid.notes.append(f"skipped {grid.called(column)}, which labels the rows")
    if "weights" in beside:
        grid.notes.append(Routine(f"{grid.called(beside['weights'])} is not part of A"))
    kept = [at for at in dict.fromkeys([*asked, *categories]) if at not in labels]
    return ColumnChoice(kept, set(categories), beside, labels, clusters, lacking)
