"""Let LSQR run on the blocks' own Gram matrices, where those are much smaller than their rows.

They never leave their ranks. They square the condition, so they serve only while that is low, and
each run on them starts from the true residual and is judged by it.
"""

from __future__ import annotations

import numpy as np

from dkz_mpi.parallel.ranks import Ranks
from dkz_mpi.rows import gram
from dkz_mpi.rows.select import SAFE_TO_SQUARE
from dkz_mpi.system import Array

_WORST_CONDITION = 1e4  # its square leaves half the digits
_LONGEST = 24  # entries in a row, on average; making the matrix takes about that many passes
_SHRINKING = 2  # by which a block must shrink, and so must the work of the busiest rank


class LocalGrams:
    """Makes the blocks' Gram matrices. Every rank has one. Methods are collective over the team."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks, self._make = ranks, ranks.shared(self._make_everywhere)
        self.is_ready = self._has_tried = False
        """Whether a `GramProduct` is cheap, and has not yet proved too inexact."""

    def make(self, lengths: Array) -> None:
        """Make them once, where that pays. ``lengths`` are the norms of this rank's columns."""
        if not self._has_tried:
            self._has_tried = True
            squares = lengths[lengths > 0] ** 2
            is_safe = np.all((squares > 1 / SAFE_TO_SQUARE) & (squares < SAFE_TO_SQUARE))
            self.is_ready = not self._ranks.space.any(not is_safe) and self._make()

    def note_condition(self, condition: float) -> None:
        """Give them up if a run of LSQR has met too high a condition number."""
        self.is_ready &= condition <= _WORST_CONDITION

    def _make_everywhere(self) -> bool:
        world, blocks, caches = self._ranks.world, self._ranks.blocks, self._ranks.network.caches
        before = after = sum(block.entries for block in blocks)
        grams = {}
        with world.together():
            for block in filter(gram.suits, blocks):
                most = block.entries // _SHRINKING
                may_shrink = len(block.columns) < most and block.pairs() <= _LONGEST * block.entries
                if may_shrink and (found := caches[block].gram or gram.gram_of(block, most)):
                    grams[block], after = found, after + found.entries - block.entries
        befores, afters = zip(*world.allgather((before, after)), strict=True)
        if _SHRINKING * max(afters) >= max(befores):
            return False
        for block, found in grams.items():
            caches[block].gram = found
        return True
