"""Check the columns that were skipped as row labels, and compare them between files by hashes."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from dkz_mpi.io.tables.cells import level_name, name_key, text_hash
from dkz_mpi.io.tables.columns import LabelKind, is_machine_name, may_be_labels
from dkz_mpi.io.tables.grid import TextColumn
from dkz_mpi.io.tables.table import Table
from dkz_mpi.system import Array, scramble

_EMPTY = re.compile("")


class LabelDigest(NamedTuple):
    """A checksum of labels and their places in the system, and whether they just count the rows."""

    checksum: int
    counts_rows: bool


FileLabels = Mapping[str, LabelDigest]  # by the name of their column, which is "" for an index


def _combined(parts: Collection[FileLabels]) -> FileLabels:
    """The labels of consecutive runs of rows as one, in the columns that all of them have."""
    names = {name for part in parts for name in part if all(name in other for other in parts)}
    columns = {name: [*zip(*(part[name] for part in parts), strict=True)] for name in names}
    return {name: LabelDigest(sum(c[0]) % 2**64, all(c[1])) for name, c in columns.items()}


def agree(one: Mapping[int, FileLabels], other: Mapping[int, FileLabels], by_file: bool) -> bool:
    """Whether two sets of files have the same labels, each file with its partner or as a whole.

    Columns of one name must agree. If no name is shared, some two columns must.
    """

    def same(first: LabelDigest, second: LabelDigest) -> bool:
        return first.checksum == second.checksum or (first.counts_rows and second.counts_rows)

    def match(ours: FileLabels, theirs: FileLabels) -> bool:
        if shared := ours.keys() & theirs.keys() - {""}:
            return all(same(ours[name], theirs[name]) for name in shared)
        pairs = [same(a, b) for a in ours.values() for b in theirs.values()]
        return any(pairs) or not pairs

    if by_file:
        return all(match(one[number], other.get(number, {})) for number in one)
    return match(_combined(one.values()), _combined(other.values()))


def _hashed(column: TextColumn) -> tuple[Array, Array]:
    """For each row, a 64-bit hash of its label, and the label as a number or else NaN."""
    is_decimal = re.compile(r"[0-9]{1,15}(?:\.[0-9]*)?").fullmatch
    numbers = np.array([float(text) if is_decimal(text) else math.nan for text in column.texts])
    hashes, words = scramble(numbers.view(np.uint64)), np.flatnonzero(np.isnan(numbers))
    hashes[words] = [text_hash(level_name(column.texts[at]).casefold()) for at in words]
    return hashes[column.codes], numbers[column.codes]


def distinct_column(table: Table) -> int:
    """The column whose labels must not repeat, or -1."""
    return max((at for at, kind in table.labels.items() if kind is LabelKind.DISTINCT), default=-1)


def check_labels(table: Table, rows_before: int) -> tuple[FileLabels, Array]:
    """Refuse an id that does not count the rows, and a row that alone has no label.

    The system has ``rows_before`` rows above these. Returns the digests of their labels, and the
    hashes of those in the `distinct_column`.
    """
    grid, distinct, digests = table.grid, np.empty(0, np.uint64), dict[str, LabelDigest]()
    in_file = np.arange(grid.rows.start, grid.rows.stop)
    in_system = np.arange(len(in_file), dtype=np.uint64) + rows_before

    def digest(hashes: Array, numbers: Array) -> LabelDigest:
        counts = (rows + first for rows in (in_file, in_system) for first in (0, 1))
        checksum = int(scramble(hashes + scramble(in_system)).sum())
        return LabelDigest(checksum, any((numbers == count).all() for count in counts))

    if grid.index is not None:
        numbers = grid.index.start + grid.index.step * in_file.astype(float)
        digests[""] = digest(scramble(numbers.view(np.uint64)), numbers)
    for column, cells in table.cells.labels.items():
        kind, (hashes, numbers) = table.labels[column], _hashed(cells)
        found, name = digest(hashes, numbers), grid.header[column] if grid.header else ""
        digests.setdefault("" if is_machine_name(name) else name_key(name), found)
        if kind is LabelKind.COUNTER and not found.counts_rows:
            raise may_be_labels(grid, column, "is named as a key, but does not count the rows")
        if column == distinct_column(table):
            distinct = hashes
        is_leading = column == grid.columns.start and kind is not LabelKind.LEFT_OUT
        if is_leading and any(cells.texts) and (blank := cells.find(_EMPTY, table.cells.complete)):
            fault = (
                "has no label, so it may be a header or a total; skip it with --skip-rows or "
                f"--skip-footer, or pass --drop-columns {column + 1} if it is data"
            )
            raise table.refusal(blank[0], column, fault)
    return digests, distinct
