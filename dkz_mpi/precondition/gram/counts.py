"""The counts from which the cost of a sparse Gram matrix follows, and that of its factor.

Work is that of the busiest rank, in the time that a pass over A takes for one entry.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.precondition.cost import STAGE
from dkz_mpi.rows.columns import as_array
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.system import Array

NARROW = 64
"""The widest band that is factored in the order of its unknowns."""
FLOPS = 16
"""Products that a dense kernel adds up in the time of one entry."""
_DENSE = 12  # a block with an entry in one of so many places is multiplied as a dense one
_WIDE = 32  # entries in a row, below which that gains nothing


class Counts(NamedTuple):
    """The sizes of A, with the rows of any penalty, that decide the cost of its factor."""

    unknowns: int
    ranks: int
    entries: float
    """The entries in short sparse rows, on the rank with the most."""
    pairs: float
    """The sum of the short sparse rows' squared numbers of entries, on the rank with the most."""
    dense: float
    """The sum of ``rows * columns^2`` over the dense blocks, on the rank with the most."""
    long_rows: int
    width: float
    """The bandwidth: the furthest that the numbers of two unknowns in a short row are apart."""
    is_complex: bool

    @property
    def longest(self) -> float:
        """The most entries of a row that goes into the Gram matrix."""
        return _longest_short_row(self.unknowns) if self.long_rows else math.inf

    def thin_separator(self, entries: float) -> float:
        """A separator of so many unknowns is as good as one that METIS would find on a flat mesh.

        It is the thicker, the more ``entries`` a rank's triangle has beyond three an unknown.
        """
        return max(NARROW, 2.5 * math.sqrt(max(self.unknowns / self.ranks, entries / 3)))

    @property
    def flops(self) -> float:
        """The real or complex products that a dense kernel adds up in the time of one entry."""
        return FLOPS / (3 if self.is_complex else 1)

    @property
    def real_parts(self) -> int:
        """How many doubles an entry has."""
        return 2 if self.is_complex else 1

    @property
    def gram_entries(self) -> float:
        """An upper bound on the entries of the Gram matrix's triangle on one rank."""
        return min(self.pairs / 2 + self.entries / 2, self.unknowns**2 / 2)

    @property
    def gram_work(self) -> float:
        """The work of forming the sparse Gram matrix."""
        moves = 20 * self.entries + 10 * self.gram_entries
        return (moves + 1.5 * self.pairs) * self.real_parts + STAGE

    @property
    def dense_work(self) -> float:
        """The work on dense and on long rows."""
        on_long_rows = self.long_rows * (20 * self.long_rows / self.flops + 200) * self.unknowns
        return self.dense / 2 / self.flops + on_long_rows / self.ranks


def _longest_short_row(unknowns: int) -> int:
    """The most entries in a row for which its fill costs less than a low-rank correction."""
    return int(4 * math.sqrt(unknowns))


def is_dense(block: StoredBlock, longest: float) -> bool:
    """Whether a block's Gram matrix is best formed by dense products. Its rows must not be long."""
    width = len(block.columns)
    is_full = _DENSE * block.entries > block.rows * width and block.entries > _WIDE * block.rows
    return (block.starts is None or is_full) and width <= longest


def row_lengths(block: StoredBlock) -> Array:
    """How many entries each row has."""
    if block.starts is None:
        return np.full(block.rows, len(block.columns))
    return np.diff(block.starts)


def count(world: World, blocks: Sequence[StoredBlock], unknowns: int) -> Counts:
    """Count the entries of all ranks' ``blocks``. Collective."""
    longest = _longest_short_row(unknowns)
    lengths = [row_lengths(block) for block in blocks]
    mine = sum(int(np.count_nonzero(each > longest)) for each in lengths)
    long_rows = sum(world.allgather(mine))
    if 4 * long_rows > unknowns:  # a low-rank correction for so many would save nothing
        long_rows = 0
    limit = longest if long_rows else math.inf
    entries = pairs = dense = width = 0.0
    for block, each in zip(blocks, lengths, strict=True):
        if is_dense(block, limit):
            dense += block.rows * len(block.columns) ** 2
            width = unknowns
        elif block.starts is not None:
            short = (np.where(each <= limit, each, 0) if long_rows else each).astype(float)
            entries += short.sum()
            pairs += np.einsum("i,i", short, short)
            width = max(width, _width(block, short))
    is_complex: float = any(block.is_complex for block in blocks)
    world.reduce(figures := np.array([entries, pairs, dense, width, is_complex], float), "MAX")
    entries, pairs, dense, width, is_complex = figures.tolist()
    sizes = unknowns, world.size, entries, pairs, dense, long_rows, width
    return Counts(*sizes, bool(is_complex))


def _width(block: StoredBlock, lengths: Array) -> float:
    """Estimate the bandwidth from about 2000 rows. One that is missed only makes it too low."""
    assert block.starts is not None
    step = 1 + block.rows // 2000
    rows = np.flatnonzero(lengths[::step]) * step
    ends = block.places(np.array([block.starts[rows], block.starts[rows + 1] - 1]))
    first, last = ends if isinstance(block.numbers, range) else as_array(block.numbers)[ends]
    return float((last - first).max(initial=0))
