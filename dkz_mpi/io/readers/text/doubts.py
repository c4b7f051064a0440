"""Warn of lines that may have been taken for what they are not."""

from __future__ import annotations

import re
from collections.abc import Collection

from dkz_mpi.io.faults import quoted
from dkz_mpi.io.readers.text.cells import INTEGER, MISSING, is_name, is_number
from dkz_mpi.io.readers.text.outline import LOOK, Outline, filled_width

_TOTAL = re.compile(r"(?:(?:grand |sub)?totals?|sum|summe|gesamt|mean|average|all):?", re.I)
_LAST_ROWS = 3  # a sheet may end in a sum, a mean and a count
_FIRST_CELLS = 10  # of a row, among which its label is


def _doubt_totals(found: Outline) -> bool:
    for row in found.rows[-_LAST_ROWS:][len(found.rows) <= _LAST_ROWS :]:
        cells = found.dialect.split(row.text)[:_FIRST_CELLS]
        if label := next(filter(_TOTAL.fullmatch, cells), ""):
            found.warnings.append(
                f"line {row.number} was read as data, but its label {quoted(label)} says that it "
                "sums up the others; delete it, or give it another label if it is data"
            )
            return True
    return False


def _doubt_ends(found: Outline, has_total: bool) -> None:
    """A first or a last row whose label is unlike the others: a second header, or a sum."""
    first, *labels = found.top(column := found.columns.start)
    last = found.rows[-1]
    if not (labels and all(labels[:-1] or labels)):
        return
    is_odd = not first or (
        is_name(first) and len(labels) > 1 and all(map(INTEGER.fullmatch, labels))
    )
    if found.header and is_odd:
        number = found.rows[0].number
        found.warnings.append(
            f"line {number} was read as an equation, but it has no label like those below, so it "
            f"may be part of the header; if so, pass --skip-rows {number - 1} --header yes, "
            "and if not, give it one"
        )
    elif first and not (has_total or found.dialect.split(last.text)[column]):
        found.warnings.append(
            f"line {last.number} was read as data, but it alone has no label, so it may sum up "
            "the others; delete it, or give it a label if it is data"
        )


def _doubt_comments(found: Outline, numeric: Collection[int]) -> None:
    """Where rows begin with text, one that begins with ``#`` may be a row like the others."""
    for line in found.comments[:LOOK]:
        cells = found.dialect.split(line.text)
        if len(cells) >= found.width >= filled_width(cells):
            filled = [cells[at] for at in numeric if cells[at] and not MISSING.fullmatch(cells[at])]
            if filled and all(map(is_number, filled)):
                found.warnings.append(
                    f"line {line.number} was skipped as a comment, but {quoted(cells[0])} may be "
                    "the label of a row; pass --comments no if so, or --comments yes if not"
                )
                return


def doubt_rows(
    found: Outline, numeric: Collection[int], has_labels: bool, comments: bool | None
) -> None:
    """Add to the warnings of a table whose ``numeric`` columns are read as numbers."""
    has_total = _doubt_totals(found)
    if has_labels:
        _doubt_ends(found, has_total)
    if comments is None and 0 not in numeric:
        _doubt_comments(found, numeric)
