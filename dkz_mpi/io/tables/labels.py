"""Check the columns that were skipped as row labels, and compare them between files by hashes."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from hashlib import blake2b
from typing import NamedTuple

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.tables.cells import level_name, name_key
from dkz_mpi.io.tables.columns import LabelKind, is_machine_name, may_be_labels
from dkz_mpi.io.tables.grid import TextColumn
from dkz_mpi.io.tables.table import RowGroup, Table
from dkz_mpi.system import Array, scramble

_EMPTY = re.compile("")
_SAMPLED = 4096  # the smallest hashes, by which the labels of two ranks are compared


class LabelDigest(NamedTuple):
    """A checksum of labels and their places in the system, and whether they just count the rows."""

    checksum: int
    counts_rows: bool


FileLabels = Mapping[str, LabelDigest]  # by the name of their column, which is "" for an index


def combined(parts: Sequence[FileLabels]) -> FileLabels:
    """The labels of consecutive runs of rows as one, in the columns that all of them have."""
    names = [name for name in parts[0] if all(name in part for part in parts)] if parts else []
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
    return match(combined([*one.values()]), combined([*other.values()]))


def _hashed(column: TextColumn) -> tuple[Array, Array]:
    """For each row, a 64-bit hash of its label, and the label as a number or else NaN."""
    is_decimal = re.compile(r"[0-9]{1,15}(?:\.[0-9]*)?").fullmatch
    numbers = np.array([float(text) if is_decimal(text) else math.nan for text in column.texts])
    hashes, words = scramble(numbers.view(np.uint64)), np.flatnonzero(np.isnan(numbers))
    keys = (level_name(column.texts[at]).casefold().encode(errors="replace") for at in words)
    hashes[words] = np.frombuffer(b"".join(blake2b(k, digest_size=8).digest() for k in keys), "<u8")
    return hashes[column.codes], numbers[column.codes]


class LabelCheck:
    """Checks the labels of a table that lies below ``rows_before`` rows of other files.

    ``digests`` has those of each group of rows.
    """

    def __init__(self, table: Table, rows_before: int) -> None:
        self._table, self._rows_before, self.digests = table, rows_before, list[FileLabels]()
        kinds = table.labels
        self._distinct = max((at for at in kinds if kinds[at] is LabelKind.DISTINCT), default=-1)
        self._hashes = [np.empty(0, np.uint64)]  # of the column that must not repeat

    def add(self, group: RowGroup) -> None:
        """Refuse an id that does not count the rows, and a row that alone has no label."""
        grid, rows = self._table.grid, np.arange(len(group.kept)) + group.start
        digests: dict[str, LabelDigest] = {}
        if grid.index is not None:
            numbers = grid.index.start + grid.index.step * rows.astype(float)
            digests[""] = self._digest(rows, scramble(numbers.view(np.uint64)), numbers)
        for column, cells in group.labels.items():
            kind, (hashes, numbers) = self._table.labels[column], _hashed(cells)
            found = self._digest(rows, hashes, numbers)
            name = grid.header[column] if grid.header else ""
            digests.setdefault("" if is_machine_name(name) else name_key(name), found)
            if kind is LabelKind.COUNTER and not found.counts_rows:
                raise may_be_labels(grid, column, "is named as a key, but does not count the rows")
            if column == self._distinct:
                self._hashes.append(hashes)
            is_leading = column == grid.columns.start and kind is not LabelKind.LEFT_OUT
            if is_leading and any(cells.texts) and (blank := cells.find(_EMPTY, group.kept)):
                raise InputError(
                    f"{grid.place(group.start + blank[0])}, column {column + 1}: has no label, so "
                    "it may be a header or a total; skip it with --skip-rows or --skip-footer, or "
                    f"pass --drop-columns {column + 1} if it is data"
                )
        self.digests.append(digests)

    def _digest(self, rows: Array, hashes: Array, numbers: Array) -> LabelDigest:
        before = self._rows_before
        checksum = scramble(hashes + scramble((rows + before).astype(np.uint64))).sum()
        counts = ((numbers == rows + first).all() for first in (0, 1, before, before + 1))
        return LabelDigest(int(checksum), any(counts))

    def sample(self) -> Array:
        """Some hashes of the labels that must not repeat."""
        return np.sort(np.concatenate(self._hashes))[:_SAMPLED].copy()

    def judge(self, samples: Sequence[Array]) -> None:
        """Raise `InputError` if a label repeats, here or among the ``samples`` of other ranks."""
        own, others = np.concatenate(self._hashes), np.concatenate([self._hashes[0], *samples])
        if len(np.unique(own)) < len(own) or np.isin(others, own).any():
            grid, number = self._table.grid, self._distinct + 1
            raise InputError(
                f"{grid.path}: {grid.called(self._distinct)} has labels that repeat, so it may be "
                f"a category; pass --categories {number} or --drop-columns {number}"
            )
