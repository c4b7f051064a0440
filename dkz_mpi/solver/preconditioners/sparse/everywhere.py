"""The part of the sparse factor that every rank takes part in, started by the team.

Vectors are split, and for unit columns.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from dkz_mpi.factor.counts import STAGE, Counts, count
from dkz_mpi.factor.lower import Lower
from dkz_mpi.factor.making import Making, Quote, first_quote
from dkz_mpi.kernels.reference import SIDES
from dkz_mpi.network.effort import Interruption, Shortage
from dkz_mpi.solver.findings.findings import Findings
from dkz_mpi.solver.findings.ranks import NO_PART
from dkz_mpi.system import Array

_CHUNK = 1 << 18  # entries


class Everywhere:
    """Every rank makes one. Its factors share one structure, and each has a name."""

    def __init__(self, findings: Findings) -> None:
        self._ranks = ranks = findings.ranks
        self._ownership, least = ranks.network.ownership, 10 * findings.facts.one_pass + 5 * STAGE
        self.quote = Quote(least, math.inf, 0.0)
        self.counts: Counts | None = None
        self.making: Making | None = None
        self._stages: Iterator[Quote] = iter(())
        self._lowers: dict[str, Lower] = {}
        self.advance, self.factorise = ranks.shared(self._advance), ranks.shared(self._factorise)
        self.solve, self.drop = ranks.shared(self._solve), ranks.shared(self._drop)
        self.inverse_diagonal = ranks.shared(self._inverse_diagonal)
        self._pool_long_rows = ranks.shared(self._long_rows)

    @property
    def gram_entries(self) -> float:
        """As far as they are known."""
        return (
            self.making.entries if self.making else self.counts.gram_entries if self.counts else 0
        )

    @property
    def is_arranged(self) -> bool:
        return self.making is not None and self.making.spread is not None

    @property
    def is_analysed(self) -> bool:
        return self.making is not None and self.making.structure is not None

    @property
    def has_long_rows(self) -> bool:
        return self.counts is not None and self.counts.long_rows > 0

    def long_rows(self) -> Array:
        """As columns, of which there may be none. Collective over the team."""
        if self.has_long_rows:
            return self._pool_long_rows()
        return np.empty((self._ranks.space.length, 0))

    def _advance(self, scales: Array = NO_PART) -> None:
        """Take the next stage towards the structure."""
        ranks, kept = self._ranks, self._ranks.kept
        if self.counts is None:
            self.counts = count(ranks.world, ranks.blocks, ranks.network.unknowns)
            self.quote = first_quote(self.counts, kept.making)
            return
        if self.making is None:
            self.making = Making(ranks.effort, ranks.blocks, self.counts)
            self._stages = self.making.stages(self._ownership.to_blocks(scales), kept.making)
        try:
            self.quote = next(self._stages)
        except (Interruption, Shortage):
            self.making, self.quote = None, first_quote(self.counts, kept.making)
            raise
        if self.is_analysed or (self.is_arranged and not (kept.making and kept.making.structure)):
            kept.making = self.making

    def _factorise(self, name: str, planes: int, diagonal: Array = NO_PART) -> Array:
        """With more on the ``diagonal``. Returns which pivots are grounded."""
        assert self.making and self.making.structure
        self._drop(name)
        block = self._ownership.to_blocks(diagonal)
        self._lowers[name] = lower = Lower(self._ranks.effort, self.making.structure, block, planes)
        return self._ownership.from_blocks(lower.grounded)

    def _drop(self, name: str) -> None:
        self._lowers.pop(name, None)

    def _solve(self, name: str, like: Array, *halves: bool, x: Array | None = None) -> Array:
        """As `Lower.solve`. ``like`` is x without its rows."""
        block = self._ownership.to_blocks(like if x is None else x)
        return self._ownership.from_blocks(self._lowers[name].solve(block, *halves))

    def _inverse_diagonal(self, name: str) -> Array:
        return self._ownership.from_blocks(self._lowers[name].inverse_diagonal(self._ranks.effort))

    def _long_rows(self) -> Array:
        """Columns C whose ``C C^H`` is the Gram matrix of the long rows.

        A rank sends its rows' singular vectors, which tell no more than that matrix does.
        """
        assert self.making and self.making.spread and self.counts
        spread, effort = self.making.spread, self._ranks.effort
        world, size, dtype = effort.world, len(spread.rows.numbers), spread.dtype
        effort.reserve(4 * dtype.itemsize * self.counts.long_rows * size)
        with effort.working():
            rows: Any = spread.rows.long(spread.scales, dtype)
            is_mixed = len(rows) > 1 and world.size > 1
            mixing = np.linalg.eigh(rows @ rows.T.conj())[1] if is_mixed else None
        counts = world.allgather(len(rows))
        found, mine = (
            np.empty((sum(counts), len(self._ownership.owned)), dtype),
            counts[: world.rank],
        )
        # A few at a time, since memory that is touched for the first time is slow.
        step = max(_CHUNK // self.counts.unknowns, SIDES)
        for first in range(0, len(found), step):
            some = np.zeros((size, min(step, len(found) - first)), dtype)
            own = slice(*(max(end - sum(mine), 0) for end in (first, first + step)))
            columns = rows[own].T if mixing is None else rows.T @ mixing[:, own].conj()
            some[:, max(sum(mine) - first, 0) :][:, : columns.shape[1]] = columns.conj()
            block = spread.directory.pool(some, np.add)
            found[first : first + step] = self._ownership.from_blocks(block).T
        return found.T
