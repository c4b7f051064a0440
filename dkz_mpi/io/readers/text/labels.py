"""Find the columns of a table that label its rows or remark on them, and so hold no data."""

from __future__ import annotations

import re
import shlex
from collections.abc import Collection

from dkz_mpi.io.readers.contents import Selection
from dkz_mpi.io.readers.text.cells import INTEGER, MISSING, counts, is_label, is_lettered
from dkz_mpi.io.readers.text.outline import Outline
from dkz_mpi.phrases import printable

INDEX_NAME = re.compile(r"index|idx|id|row|rows|i|#|no\.?|nr\.?|eq|equation|level_0", re.I)
KEY_NAME = re.compile(r"(?i:index|idx|row|no\.?|nr\.?|key|(?:.*[-_. ])?id)|.*[a-z]I[dD]")
_MOST_KEYS = 10  # columns with such names that are looked at
_NO_NAME = re.compile(r"|Unnamed: 0|Row\.names|_?rownames?", re.I)
# What pandas and readr call a first column that had no name, when a frame is read and saved again.
OLD_INDEX = re.compile(r"Unnamed: 0(?:\.\d+)*|\.\.\.1|__index_level_\d+__")
_MADE_UP = re.compile(r"|Unnamed: \d+|\.\.\.\d+|level_\d+")  # for any column with no name
_R_INDEX = re.compile(r"X(?:\.\d+)?")


def is_key_name(name: str) -> bool:
    """Whether a name is such as ``id``, ``index`` or ``patient_id``."""
    return bool(KEY_NAME.fullmatch(name) or INDEX_NAME.fullmatch(name))


def _are_labels(cells: list[str]) -> bool:
    """Whether cells are text, but for at most half that are such as ``3M``, or are gaps."""
    odd = [cell for cell in cells if not is_label(cell)]
    is_gap = MISSING.fullmatch
    return 2 * len(odd) <= len(cells) and all(not c or is_lettered(c) or is_gap(c) for c in odd)


def _has_index(selection: Selection, found: Outline) -> bool:
    """Whether the first column labels the rows."""
    first = found.columns.start
    cells, name = found.top(first), found.header[first] if found.header else None
    called, several = found.called(first), len(cells) > 1
    if found.header:
        are_labels = _are_labels(cells)
    else:  # a damaged number at the top is no label
        are_labels = (
            is_label(cells[0]) and _are_labels(cells) and (several or cells[0].isidentifier())
        )
    if are_labels:
        if len(set(cells)) < len(cells):
            warn_of_text(selection, found, first)
        return True
    if name is not None:
        if _NO_NAME.fullmatch(name) or (INDEX_NAME.fullmatch(name) and counts(cells)):
            return True
        if selection.vector and several and _is_key(found, first):
            return True
    if not (several and counts(cells)):
        return False
    if selection.vector and len(found.columns) == 2 and selection.width != 2:
        if selection.width is None:
            found.warnings.append(
                f"{called} counts the rows, so it is not taken as a right-hand side; if that is "
                f"right, give {selection.path}:last, and if not, write {cells[0]}.0 at its top"
            )
        return True
    if len(cells) > 2 and name is None and not found.short_header:
        advice = "if it only labels them, delete it" if selection.vector else _settle(first + 1)
        found.warnings.append(f"{called} was read as numbers, but it counts the rows; {advice}")
    return False


def _settle(name: object) -> str:
    return f"pass --drop-columns {shlex.quote(printable(str(name)))}, or list it in --columns"


def _is_key(found: Outline, column: int) -> bool:
    """Whether a column has whole numbers under a name such as ``id`` or ``patient_id``."""
    name = found.header[column] if found.header else ""
    return bool(KEY_NAME.fullmatch(name)) and all(map(INTEGER.fullmatch, found.top(column)))


def warn_of_text(selection: Selection, found: Outline, column: int) -> None:
    """Say that a column which may be a category is left out."""
    if not selection.vector:
        found.warnings.append(
            f"{found.called(column)} holds text, so it is not part of A; "
            f"pass --drop-columns {column + 1} if that is right, or --categories {column + 1}"
        )


def _remarks(found: Outline, first: int) -> range:
    """The columns at the right, from ``first`` on, that have text in them and no number."""
    filled: set[int] = set()
    for row in found.rows:
        if first >= found.width:
            break
        cells = found.dialect.split(row.text)[: found.width]
        for at in reversed(range(first, len(cells))):
            if is_label(cells[at]):
                filled.add(at)
            elif cells[at] and not is_lettered(cells[at]):
                first = at + 1
                break
    empty = (at for at in range(first, found.width) if at not in filled)
    return range(max(empty, default=first - 1) + 1, found.width)


def _old_indices(
    selection: Selection, found: Outline, labels: set[int], settled: Collection[int]
) -> None:
    """Add to ``labels`` what is surely a frame's index, and warn of what may be one."""
    header, is_leading = found.header or [], True
    for at in found.columns if header else ():
        name = header[at]
        if at in labels or at in settled:
            continue
        is_unnamed = is_leading and _MADE_UP.fullmatch(name)
        if OLD_INDEX.fullmatch(name) or (is_unnamed and _are_labels(found.top(at))):
            labels.add(at)
            found.notes.append(f"skipped column {at + 1}, which labels the rows")
            continue
        is_from_r = False
        if is_leading and _R_INDEX.fullmatch(name):
            cells = found.top(at)
            is_key = all(map(INTEGER.fullmatch, cells)) and len(set(cells)) == len(cells) > 1
            is_from_r = is_key and (
                at > found.columns.start or (counts(cells) and "Y" not in header)
            )
        if is_from_r or is_unnamed:
            warn_of_key(selection, found, at, at + 1)
        else:
            is_leading = False


def warn_of_key(selection: Selection, found: Outline, column: int, name: object) -> None:
    """Say that a column, which flags may call ``name``, may be no data."""
    called, advice = found.called(column), _settle(name)
    if selection.vector:
        found.warnings.append(
            f"{called} was read as numbers; if it only labels the rows, delete it"
        )
    else:
        found.warnings.append(f"{called} is part of A, but may only label the rows; {advice}")


def label_columns(selection: Selection, found: Outline, settled: Collection[int]) -> set[int]:
    """The columns to skip, other than those that the user has ``settled``.

    Adds to the notes, and to the warnings where a column may have been misjudged.
    """
    first, labels = found.columns.start, set()
    if len(found.columns) > 1 and first not in settled and _has_index(selection, found):
        labels.add(first)
        found.notes.append(f"skipped column {first + 1}, which labels the rows")
    elif found.short_header and first not in settled and not selection.vector:
        found.warnings.append(
            f"line {found.short_header.number} was skipped as a title, but may be a header that "
            f"leaves a first column of labels unnamed; {_settle(first + 1)}"
        )
    after = first + len(labels) + 1
    if len(found.columns) > len(labels) + 1:
        _old_indices(selection, found, labels, settled)
    for at in _remarks(found, after) if found.header else ():
        if at not in settled and at not in labels:
            labels.add(at)
            found.notes.append(f"skipped column {at + 1}, which holds only text")
            warn_of_text(selection, found, at)
    names = enumerate([] if selection.vector else found.header or [])
    keys = [(at, name) for at, name in names if KEY_NAME.fullmatch(name)]
    for at, name in keys[:_MOST_KEYS]:
        if at not in labels and at not in settled and _is_key(found, at):
            warn_of_key(selection, found, at, name)
    return labels
