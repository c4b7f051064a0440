"""A block's part in the opening for l1: each row moves a dual unknown, and x moves with it.

A row's term is ``weight |r|^2 / 2 + limit |r|``, and at the minimum its dual is the slope of that.
A change y of the dual moves x by ``length * metric * conj(row) * y``. All blocks do so at once, so
each takes a column to be only as long as its own part of it. Then their sum cannot overshoot.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from dkz_mpi.rows.block import Block, RowUpdate
from dkz_mpi.rows.matrix_free import OperatorBlock
from dkz_mpi.rows.select import combine, dot
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.rows.sweeper import IN_CACHE, RUN, mixed_order
from dkz_mpi.system import Array

_LONG = 32  # entries of a row, from which it costs little to jump from one to another
_MARGIN, _KEPT = 1.5, 0.9  # on the overlap that a step met; the share of it that the next keeps


class Ascent(ABC):
    """The ``duals`` are updated in place. Call `start` before `step`."""

    def __init__(self, block: Block, b: Array, duals: Array) -> None:
        self._block, self._b, self._duals, self._roots = block, b, duals, block.scales

    def start(self, out: Array) -> None:
        """Add the squared lengths of its columns to ``out``. A penalty has yet to `measure`."""
        self._metric = np.zeros(len(self._block.numbers))
        self._block.add_column_squares(self._metric, 1.0, False)
        out += self._metric
        if not self._block.is_penalty:
            self.measure(1.0)

    def measure(self, shares: Array | float) -> None:
        """``shares`` are the squared lengths that all such blocks give to unit columns."""
        block, own = self._block, self._metric
        np.divide(np.real(shares), own, out=own, where=own > 0)
        self._squares = block.row_squares(np.sqrt(self._metric))
        if block.scales is not None:
            self._squares[block.scales == 0] = 0

    @abstractmethod
    def step(self, x: Array, out: Array, length: float, limit: float) -> float:
        """Add ``A^H`` of the duals' change to ``out``. Returns the square of that change, in
        which a row counts for how far it moves x."""


class BySweeps(Ascent):
    """With no limit, this is the damped Kaczmarz sweep.

    It goes forth and back, since one way is unstable on many scans. Its order is random, since an
    evenly mixed one resonates with their rays.
    """

    def __init__(self, block: StoredBlock, b: Array, duals: Array) -> None:
        super().__init__(block, b, duals)
        self._kernel, self._order = block.kernel, None
        if not block.is_penalty:
            can_jump = block.entries <= IN_CACHE or block.entries >= _LONG * block.rows
            shuffled = np.random.default_rng(0).permutation
            self._order = shuffled(block.rows) if can_jump else mixed_order(block.rows, RUN)

    def measure(self, shares: Array | float) -> None:
        super().measure(shares)
        self._inverse = 1 / np.where(self._metric, self._metric, np.inf)

    def step(self, x: Array, out: Array, length: float, limit: float) -> float:
        new, total = x.copy(), 0.0
        rows = self._b, self._duals, self._squares, self._roots, self._order
        for backward in (False, True):
            total += self._kernel.ascend(new, self._metric, length, limit, *rows, backward)
        new -= x
        new *= self._inverse
        combine(out, 1.0, out, 1 / length, new)
        return total


class ByProducts(Ascent):
    """An operator's rows all move at once, and less far by how much they were last seen to overlap.

    Those of a list take turns, forth and back. It also serves pairs of rows that share a limit.
    """

    def __init__(self, block: Block, b: Array, duals: Array) -> None:
        super().__init__(block, b, duals)
        pieces = block.pieces if isinstance(block, OperatorBlock) else [range(block.rows)]
        self._overlaps = {pieces[k]: 1.0 for k in mixed_order(len(pieces), 1)}

    def measure(self, shares: Array | float) -> None:
        super().measure(shares)
        if self._block.source.parts == 2:
            self._squares = np.add(self._squares[::2], self._squares[1::2]).repeat(2)

    def step(self, x: Array, out: Array, length: float, limit: float) -> float:
        block, pieces, total = self._block, list(self._overlaps), 0.0
        x, whole = x.copy(), np.empty_like(self._duals)
        for piece in pieces + pieces[-2::-1]:
            rows, back = slice(piece.start, piece.stop), np.zeros_like(x)
            duals, change = self._duals[rows], whole[rows]
            squares = length * self._overlaps[piece] * self._squares[rows]
            weights = 1.0 if self._roots is None else self._roots[rows] ** 2
            with block.unweighted():
                block.multiply(RowUpdate(whole, -1.0, self._b, 1.0), x, None, piece)
                # v = dual + r / q, and then dual = clip(v) + q w / (1 + q w) (v - clip(v))
                v = duals + change / np.where(squares, squares, np.inf)
                stiffness = squares * weights
                sizes = np.abs(v.view(complex)).repeat(2) if block.source.parts == 2 else np.abs(v)
                clipped = v * (limit / np.maximum(sizes, limit)) if limit else 0.0
                change[...] = clipped + (v - clipped) * (stiffness / (1 + stiffness)) - duals
                block.multiply(RowUpdate(whole, 0.0, whole, 1.0, 1.0), x, back, piece)
            move = length * self._metric * back
            expected, met = dot(change, squares * change), dot(back, move)
            if expected:
                share = expected / max(expected, met)
                self._overlaps[piece] *= max(_MARGIN * met / expected, _KEPT)
                duals += share * change
                x += share * move
                out += share * back
                total += share * expected
        return total


def ascent(block: Block, b: Array, duals: Array) -> Ascent:
    """The quickest kind that suits the block."""
    if isinstance(block, StoredBlock) and not (block.is_penalty and block.source.parts == 2):
        return BySweeps(block, b, duals)
    return ByProducts(block, b, duals)
