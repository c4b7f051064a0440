"""Scaled columns, corrected for a few rows that are far heavier than the rest.

Unit columns make the light rows' entries tiny in each column that a heavy row touches, and so leave
many small singular values. Here the light rows alone give the scales, as ``D^2``, and the heavy
rows C^H are a term of low rank: ``M = (D^2 + C C^H)^-1``.
"""

from __future__ import annotations

import numpy as np

from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.norms import by_rows, inverse
from dkz_mpi.parallel.ranks import NO_PART
from dkz_mpi.precondition.base import Preconditioner
from dkz_mpi.precondition.cost import STAGE, Cost
from dkz_mpi.precondition.gram.rows import ScaledRows
from dkz_mpi.precondition.low_rank import LowRankInverse
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.system import Array

_MOST_ROWS = 1000  # for which a dense correction stays cheap
_GAP = 4  # powers of 2 by which a heavy row is longer than all rows but that many
_WIDEST_SPREAD = 1e10  # of the rows' lengths, from which LSQR loses digits of x
_PASSES = 100  # of the set-up, and of the probe that follows it
_EXPONENTS = 1100  # of doubles, on each side of 0


class HeavyRows(Preconditioner):
    """For constraints that are posed as rows of great weight, where the rest needs no factor."""

    name = "low-rank"
    is_cheap = True

    def __init__(self, cache: MatrixCache) -> None:
        super().__init__(cache)
        self._ranks = ranks = cache.ranks
        self._find, self._split = ranks.shared(self._find_rows), ranks.shared(self._split_rows)
        self._heavy: dict[StoredBlock, Array] = {}
        """Flags on each block's rows."""
        self._cost = Cost(_PASSES * cache.traits.one_pass + 20 * STAGE, np.inf, 0.0)
        if cache.norms.row_spread < 2**_GAP:
            self.failure = "no rows are far heavier than the rest"
        elif cache.norms.row_spread > _WIDEST_SPREAD:
            self.failure = "some rows are so heavy that only a factor keeps the digits of x"

    def cost(self) -> Cost:
        return self._cost

    def analyse(self) -> None:
        traits, count = self.cache.traits, self._find()
        if not count:
            self.failure = "no few rows are far heavier than the rest"
        touched = min(count * traits.entries / traits.shape[0], traits.shape[1])
        work = count * (5 * traits.shape[1] + (count + 200) * touched) / traits.ranks
        self._cost = Cost.known(self._cost.least + work + count**3)

    def update(self) -> None:
        cache = self.cache
        squares, self._support, columns = self._split(scales=cache.unit_scales)
        light = np.sqrt(squares + (cache.damp * cache.unit_scales) ** 2)
        # A column that only heavy rows touch is taken to have the usual light part of the others.
        logs, number = self._ranks.space.sums(
            float(np.log(light[self._support & (light > 0)]).sum()),
            int((self._support & (light > 0)).sum()),
        )
        scales = inverse(np.where(light > 0, light, np.exp(logs / max(number, 1))))
        self._middle = LowRankInverse(self._ranks.space, columns * scales[self._support, None])
        self._scales, self.is_made = scales * cache.unit_scales, True

    def _find_rows(self) -> int:
        """Flag the heavy rows, from a histogram of all rows' lengths. Returns how many they are."""
        exponents, counts = {}, np.zeros(2 * _EXPONENTS, np.int64)
        for block in self._ranks.blocks:
            lengths = np.where(block.norms < np.inf, block.norms, 0)
            lengths = lengths if block.scales is None else lengths * block.scales
            exponents[block] = np.where(lengths > 0, np.frexp(lengths)[1] + _EXPONENTS, 0)
            counts += np.bincount(exponents[block], minlength=len(counts))
        self._ranks.world.reduce(counts)
        most = min(_MOST_ROWS, self.cache.traits.shape[1] // 4, counts[1:].sum() // 4)
        least = np.flatnonzero(counts[::-1].cumsum()[::-1] > most)[-1] + _GAP
        self._heavy = {block: each >= least for block, each in exponents.items()}
        return int(counts[least:].sum())

    def _split_rows(self, scales: Array = NO_PART) -> tuple[Array, Array, Array]:
        """Return the light rows' squares in each unit column, and the heavy rows `as_columns`."""
        rows = ScaledRows(self._ranks, scales, self.cache.traits.is_complex)
        with self._ranks.cancellable.working() as pause:
            squares = np.zeros(len(rows.numbers))
            for block, is_heavy in self._heavy.items():
                for some in rows.chunks(block, ~is_heavy):
                    squares += (abs(some) ** 2).sum(axis=0)
                    pause()
        return rows.summed(squares), *rows.as_columns(self._heavy)

    def apply(self, descent: Array) -> Array:
        # M = D^-1 (I + W W^H)^-1 D^-1, for W = D^-1 C
        z = by_rows(self._scales, descent)
        z[self._support] = self._middle.apply(self._ranks.space, z[self._support])
        return by_rows(self._scales, z)
