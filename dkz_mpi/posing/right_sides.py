"""The right-hand sides of one solve, and handing each to the route."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.parallel.local_rows import column_squares
from dkz_mpi.parallel.ranks import Ranks
from dkz_mpi.parallel.requests import RowVector
from dkz_mpi.posing.equations import Placement
from dkz_mpi.posing.starting import Start
from dkz_mpi.rows.block import Block
from dkz_mpi.rows.select import dot
from dkz_mpi.system import Array

_CHUNK = 1 << 18  # entries
_FEW = 16  # right-hand sides, whose norms travel with the other figures
_CAP = 10  # times the norm of the rest of b: what a row of zeros may hold while x is sought


class RightSides:
    """The columns of b, checked and measured. Making one is collective.

    ``rhs`` has an array for each of this rank's ranges of rows. A row of zeros says nothing about
    x, but a huge fill value in its b would hide the other rows in its rounding. So the route gets
    such an entry capped, and the reported residual gets back what is `withheld`.
    """

    def __init__(
        self, ranks: Ranks, placement: Placement, rhs: Sequence[Array], start: Start, real: bool
    ) -> None:
        self._ranks, self._world, self._placement, self._rhs = ranks, ranks.world, placement, rhs
        self.blocks = list(ranks.network.forest.blocks.values())
        starts = [x for x in (start.x0, start.x) if x is not None]
        counted = [block for block in self.blocks if not block.is_penalty]
        widths = {b.shape[1] if b.ndim > 1 else 1 for b in rhs}
        own = _own_norms(counted, min(widths, default=0), self.of)
        mine = (
            widths,
            {x.shape[1] for x in starts if x.ndim > 1},
            any(map(np.iscomplexobj, rhs)),
            any(map(np.iscomplexobj, starts)),
            sum(b.rows if b.scales is None else np.count_nonzero(b.scales) for b in counted),
            sum(np.count_nonzero(b.norms < np.inf) for b in self.blocks if b.is_penalty),
            any(block.norms.max() == np.inf for block in counted),
            own.tolist() if len(own) <= _FEW else None,
        )
        counts, of_starts, complex_b, complex_x, rows, priors, has_zero_rows, norms = zip(
            *self._world.allgather(mine), strict=True
        )
        self.count, *others = sorted(set().union(*counts))
        if others:
            raise InputError(f"b has {self.count} columns on one rank, but {others[0]} on another")
        if mismatched := set().union(*of_starts) - {self.count}:
            raise InputError(
                f"the first estimate has {mismatched.pop()} columns, but b has {self.count}"
            )
        if real and any(complex_x):
            raise InputError("the first estimate is complex, but the unknowns are to be real")
        self.is_complex = not real and any(complex_b + complex_x)
        if not any(rows):
            raise InputError("row_weights are all 0, so no equation is left")
        self.parts = 2 if real and (placement.was_complex or any(complex_b)) else 1
        """The real equations that each complex one has become."""
        self.measurements = int(sum(rows)) * self.parts // (2 if real else 1)
        self.observations = self.measurements + int(sum(priors))
        """The rows that count for a statistician. As in mixed estimation, the penalty's do too."""
        if None in norms:
            self.norms = self._global_norms(own if len(own) else np.zeros(self.count))
        else:
            with np.errstate(over="ignore"):
                self.norms = np.hypot.reduce([some for some in norms if some])
        self._caps = np.full(self.count, np.inf)
        self.posed_norms, self.withheld = self.norms, np.zeros(self.count)
        """For each column: the norm of the capped b, and ``sqrt(|b|^2 - |capped b|^2)``."""
        if any(has_zero_rows) and np.isfinite(self.norms).all():
            self._cap(counted)

    def _cap(self, blocks: Sequence[Block]) -> None:
        """Cap b on the rows of zeros, where those dominate its norm. Collective."""
        rest = self._global_norms(_own_norms(blocks, self.count, self._without_zero_rows))
        is_dominated = (rest > 0) & (rest < self.norms / _CAP)
        if is_dominated.any():
            self._caps[is_dominated] = _CAP * rest[is_dominated]
            posed = self._global_norms(_own_norms(blocks, self.count, self._posed))
            self.posed_norms = np.where(is_dominated, np.minimum(posed, self.norms), self.norms)
            shares = self.posed_norms / np.where(self.norms, self.norms, 1)
            self.withheld = self.norms * np.sqrt((1 - shares) * (1 + shares))

    def _without_zero_rows(self, block: Block, columns: Any) -> Array:
        b = self.of(block, columns)
        assert b is not None
        return np.where(block.norms < np.inf, b.T, 0).T

    def _posed(self, block: Block, columns: Any) -> Array | None:
        """Return a block's part of some columns of the capped b, or None for the penalty."""
        b, caps = self.of(block, columns), self._caps[columns]
        if b is None or np.min(caps) == np.inf:
            return b
        weights = np.where(block.norms == np.inf, 1.0 if block.scales is None else block.scales, 0)
        sizes = np.abs(b.T * weights).T
        return np.asarray(b * np.divide(caps, sizes, out=np.ones(b.shape), where=sizes > caps))

    def of(self, block: Block, columns: Any) -> Array | None:
        """Return a block's part of some columns of b, or None for the penalty."""
        return self._placement.side_of(block, self._rhs, columns)

    def _global_norms(self, norms: Array) -> Array:
        """Return the norms of whole vectors, from those of this rank's parts. Collective."""
        largest = norms.copy()
        self._world.reduce(largest, "MAX")
        with np.errstate(invalid="ignore"):
            squares = (norms / np.where(largest, largest, 1)) ** 2
        self._world.reduce(squares)
        return np.asarray(largest * np.sqrt(squares))

    def load(self, is_written: bool = False) -> None:
        """Give the route its row vectors, with a copy of b if that ``is_written`` to.

        Every rank calls this.
        """
        parts_of_b = {}
        for block in self.blocks:
            b = self._posed(block, 0)
            parts_of_b[block.start] = np.zeros(block.rows) if b is None else np.ascontiguousarray(b)
            if self.count > 1 or is_written:
                parts_of_b[block.start] = parts_of_b[block.start].copy()
        self._ranks.route.load(parts_of_b)

    def put(self, column: int, clear: bool) -> None:
        """Make a column the b of the route. With ``clear``, the rows' own unknowns start at 0."""
        for block in self.blocks:
            if self.count > 1 and (b := self._posed(block, column)) is not None:
                self._ranks.route.row_vector(block, RowVector.B)[...] = b
            if clear:
                self._ranks.route.row_vector(block, RowVector.U).fill(0)


def _own_norms(blocks: Sequence[Block], count: int, of: Callable[[Block, slice], Any]) -> Array:
    """Return the weighted norm of this rank's part of each right-hand side."""
    norms = np.zeros(count)
    for block in blocks:
        width = max(_CHUNK // block.rows, 1)
        for first in range(0, count, width):
            part = slice(first, min(first + width, count))
            norms[part] = np.hypot(norms[part], _column_norms(block, of(block, part)))
    return norms


def _column_norms(block: Block, b: Any) -> Any:
    with np.errstate(all="ignore"):
        if b.ndim == 1:
            return block.weighted_norm(b, dot(b, b) if block.scales is None else 0.0)
        squares = column_squares(b, block.scales)
        norms = np.sqrt(squares)
        for k in np.flatnonzero(~((squares > 1e-280) & (squares < 1e280))):
            if b[:, k].any():
                norms[k] = block.weighted_norm(np.ascontiguousarray(b[:, k]), 0.0)
        return norms
