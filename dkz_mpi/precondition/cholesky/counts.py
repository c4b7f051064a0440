"""What a factor would cost, from counts alone, so that runs repeat.

Work is that of the busiest rank, in the time that a pass over A takes for one entry.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.precondition.cholesky.rows import is_dense, longest_short_row, row_lengths
from dkz_mpi.precondition.cost import STAGE
from dkz_mpi.rows.columns import as_array
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.system import Array

NARROW = 64
"""The widest band that is factored in the order of its unknowns."""
FLOPS = 16
"""Products that a dense kernel adds up in the time of one entry."""
TWICE = 12
"""How much more they cost in twice the precision."""
_FEW_LONG_ROWS = 4  # at most one for so many unknowns
_SAMPLE = 2000  # rows of a block


class Counts(NamedTuple):
    """Of A, with the rows of any penalty."""

    unknowns: int
    ranks: int
    entries: float
    """In short sparse rows, on the rank with the most."""
    pairs: float
    """The sum of those rows' squared lengths, likewise."""
    dense: float
    """The same for dense blocks."""
    long_rows: int
    width: float
    """The furthest that the numbers of two unknowns in a short row are apart."""
    is_complex: bool

    @property
    def longest(self) -> float:
        """The most entries of a row that goes into the Gram matrix."""
        return longest_short_row(self.unknowns) if self.long_rows else math.inf

    @property
    def thin(self) -> float:
        """A separator of so many unknowns is as good as one that METIS would find on a mesh."""
        return max(NARROW, 2.5 * math.sqrt(self.unknowns / self.ranks))

    @property
    def flops(self) -> float:
        """`FLOPS`, for these numbers."""
        return FLOPS / (3 if self.is_complex else 1)

    @property
    def gram_entries(self) -> float:
        """At most so many on a rank."""
        return min(self.pairs / 2 + self.entries / 2, self.unknowns**2 / 2)

    @property
    def gram(self) -> float:
        """The work of forming the sparse Gram matrix."""
        return (20 * self.entries + 1.5 * self.pairs) * (1 + self.is_complex) + STAGE

    @property
    def beside(self) -> float:
        """The work on dense and on long rows."""
        on_long_rows = self.long_rows * (20 * self.long_rows / self.flops + 200) * self.unknowns
        return self.dense / 2 / self.flops + on_long_rows / self.ranks

    @property
    def least(self) -> float:
        """The work, if there should be little fill."""
        return self.gram + self.beside + 400 * self.unknowns / self.ranks + 5 * STAGE

    @property
    def most(self) -> float:
        """The work, if the factor should fill its band, or be dense."""
        n, width = self.unknowns, self.width
        if width <= NARROW:
            return self.least + n * width * (20 + width / self.flops) / self.ranks
        return self.least + n * n * (n / 6 / self.flops + 8 + 2 * math.log2(self.ranks))


def count(world: World, blocks: Sequence[StoredBlock], unknowns: int) -> Counts:
    """Collective."""
    longest = longest_short_row(unknowns)
    lengths = [row_lengths(block) for block in blocks]
    mine = sum(int(np.count_nonzero(each > longest)) for each in lengths)
    long_rows = sum(world.allgather(mine))
    long_rows *= _FEW_LONG_ROWS * long_rows <= unknowns
    limit, figures = longest if long_rows else math.inf, np.zeros(5)
    for block, each in zip(blocks, lengths, strict=True):
        figures[4] = max(figures[4], block.is_complex)
        if is_dense(block) and len(block.columns) <= limit:
            figures[2] += block.rows * len(block.columns) ** 2
            figures[3] = unknowns
        elif block.starts is not None:
            short = (each * (each <= limit) if long_rows else each).astype(float)
            figures[:2] += short.sum(), np.einsum("i,i", short, short)
            figures[3] = max(figures[3], _width(block, short))
    world.reduce(figures, "MAX")
    entries, pairs, dense, width, is_complex = figures.tolist()
    return Counts(unknowns, world.size, entries, pairs, dense, long_rows, width, bool(is_complex))


def _width(block: StoredBlock, lengths: Array) -> float:
    """From a sample of the rows. One that it misses only makes the guess too low."""
    assert block.starts is not None
    step = 1 + block.rows // _SAMPLE
    rows = np.flatnonzero(lengths[::step]) * step
    ends = block.places(np.array([block.starts[rows], block.starts[rows + 1] - 1]))
    first, last = ends if isinstance(block.numbers, range) else as_array(block.numbers)[ends]
    return float((last - first).max(initial=0))
