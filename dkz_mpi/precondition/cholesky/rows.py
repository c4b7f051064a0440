"""A rank's weighted rows with scaled columns, sorted by how they enter the factor."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from dkz_mpi.rows import columns as column_sets
from dkz_mpi.rows.select import picked
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.system import Array

_DENSE = 12  # a block with an entry in one of so many places is multiplied as a dense one
_WIDE = 32  # entries in a row, below which that gains nothing
CHUNK = 1 << 18  # entries in a temporary dense array


def longest_short_row(unknowns: int) -> int:
    """The most entries in a row for which its fill costs less than a low-rank correction."""
    return int(4 * math.sqrt(unknowns))


def is_dense(block: StoredBlock) -> bool:
    """Whether a block's Gram matrix is best formed by dense products."""
    width = len(block.columns)
    is_full = _DENSE * block.entries > block.rows * width and block.entries > _WIDE * block.rows
    return block.starts is None or is_full


def row_lengths(block: StoredBlock) -> Array:
    """How many entries each row has."""
    if block.starts is None:
        return np.full(block.rows, len(block.columns))
    return np.diff(block.starts)


class CsrRows(NamedTuple):
    """The three arrays of a CSR matrix."""

    values: Array
    indices: Array
    starts: Array


class ScaledRows:
    """This rank's rows, as short sparse, dense and long ones.

    Columns are counted among the ``numbers`` of those that the blocks touch. Rows with more than
    ``longest`` entries are *long*, and are kept out of the Gram matrix.
    """

    def __init__(self, blocks: Sequence[StoredBlock], unknowns: int, longest: float) -> None:
        self._blocks, self._longest = blocks, longest
        touched = column_sets.union([block.columns for block in blocks], unknowns)
        self.numbers = column_sets.as_array(touched)
        self._dense = [b for b in blocks if is_dense(b) and len(b.columns) <= longest]
        self.in_dense_rows = np.zeros(len(touched), bool)
        for block in self._dense:
            self.in_dense_rows[column_sets.positions(block.columns, touched)] = True

    def _places(self, block: StoredBlock) -> Array:
        """Return where a block's columns are in `numbers`. An untouched one gets a neighbour's."""
        if len(block.numbers) == len(block.columns) == len(self.numbers):
            return np.arange(len(self.numbers), dtype=np.int32)
        found = self.numbers.searchsorted(column_sets.as_array(block.numbers))
        return np.minimum(found, len(self.numbers) - 1).astype(np.int32)

    def sparse(self, scales: Array, dtype: np.dtype[np.inexact]) -> CsrRows:
        """The short rows of the sparse blocks."""
        blocks = [b for b in self._blocks if b.starts is not None and b not in self._dense]
        parts = [self._short(block, scales.astype(dtype)) for block in blocks if block.entries]
        if len(parts) == 1:
            return parts[0]
        empty = CsrRows(np.empty(0, dtype), np.empty(0, np.int32), np.zeros(1, np.int64))
        values, indices, starts = zip(empty, *parts, strict=True)
        lengths = np.concatenate([empty.starts, *map(np.diff, starts)])
        return CsrRows(np.concatenate(values), np.concatenate(indices), lengths.cumsum())

    def _short(self, block: StoredBlock, scales: Array) -> CsrRows:
        assert block.starts is not None
        starts, kept = block.starts, cast("Array | slice", slice(None))
        if self._longest < math.inf:
            lengths = np.diff(starts)
            is_short = lengths <= self._longest
            kept = is_short.repeat(lengths)
            starts = np.append(0, np.where(is_short, lengths, 0).cumsum())
        indices = picked(self._places(block), block.places(kept, np.int32))
        values = picked(scales, indices)
        if block.scales is None:
            values *= block.values[kept]
        else:
            values *= block.values[kept] * block.scales.repeat(np.diff(starts))
        return CsrRows(values, indices, starts)

    def dense(self, scales: Array) -> Iterator[tuple[Array, Array]]:
        """Chunks of the dense blocks, each with its ascending columns."""
        for block in self._dense:
            own = column_sets.positions(block.columns, block.numbers)
            places = self._places(block)[own]
            for part, rows in block.chunks(max(CHUNK // len(block.numbers), 256)):
                values = (rows if isinstance(rows, np.ndarray) else rows.toarray())[:, own]
                if block.scales is not None:
                    values = values * block.scales[part, None]
                yield places, values * scales[places]

    def long(self, scales: Array, dtype: np.dtype[np.inexact]) -> Array:
        """The long rows, as dense ones."""
        chosen = [np.flatnonzero(row_lengths(block) > self._longest) for block in self._blocks]
        found = np.zeros((sum(map(len, chosen)), len(self.numbers)), dtype)
        rows = iter(found)
        for block, some in zip(self._blocks, chosen, strict=True):
            places, starts = self._places(block).astype(np.intp), block.starts
            for i, row in zip(some.tolist(), rows, strict=False):
                entries = i if starts is None else slice(starts[i], starts[i + 1])
                at = places if starts is None else picked(places, block.places(entries, np.int32))
                row[at] = block.values[entries]
                if block.scales is not None:
                    row *= block.scales[i]
                row *= scales
        return found
