"""The sparse matrix ``A^H A`` over the ranks: its symbolic analysis, and its factors.

The team starts each task here, and every rank takes part. Vectors are split over their owners, and
A has unit columns.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.parallel.cancellable import Interruption, MemoryShortage
from dkz_mpi.parallel.ranks import NO_PART
from dkz_mpi.precondition.cholesky.counts import Counts, count
from dkz_mpi.precondition.cholesky.lower import LowerFactor
from dkz_mpi.precondition.cholesky.rows import CHUNK
from dkz_mpi.precondition.cholesky.symbolic import SymbolicAnalysis, first_cost
from dkz_mpi.precondition.cost import STAGE, Cost
from dkz_mpi.rows.reference import LANES
from dkz_mpi.system import Array


@dataclass
class _KeptAnalysis:
    """What holds for the pattern of A, whatever its values and weights."""

    counts: Counts | None = None
    analysis: SymbolicAnalysis | None = None
    """The analysis that has completed the most stages."""


class NormalMatrix:
    """The analysis of ``A^H A``, and the factors that share it, by name. Every rank has one."""

    def __init__(self, cache: MatrixCache) -> None:
        self._ranks = ranks = cache.ranks
        self._ownership = ranks.network.ownership
        self.cost = Cost(10 * cache.traits.one_pass + 5 * STAGE, math.inf, 0.0)
        self.counts: Counts | None = None
        self.analysis: SymbolicAnalysis | None = None
        self._stages: Iterator[Cost] = iter(())
        self._lowers: dict[str, LowerFactor] = {}
        self.advance, self.factorise = ranks.shared(self._advance), ranks.shared(self._factorise)
        self.solve, self.drop = ranks.shared(self._solve), ranks.shared(self._drop)
        self.inverse_diagonal = ranks.shared(self._inverse_diagonal)
        self._pool_long_rows = ranks.shared(self._long_rows)

    @property
    def gram_entries(self) -> float:
        """The entries of the Gram matrix's triangle on the fullest rank, as far as is known."""
        if self.analysis:
            return self.analysis.entries
        return self.counts.gram_entries if self.counts else 0

    @property
    def is_arranged(self) -> bool:
        """Whether the Gram matrix is formed, and distributed for elimination."""
        return self.analysis is not None and self.analysis.gram is not None

    @property
    def is_analysed(self) -> bool:
        """Whether the symbolic factor is known, so that `factorise` can be called."""
        return self.analysis is not None and self.analysis.structure is not None

    @property
    def has_long_rows(self) -> bool:
        return self.counts is not None and self.counts.long_rows > 0

    def long_rows(self) -> Array:
        """Return C, whose ``C C^H`` is the long rows' Gram matrix. Collective over the team."""
        if self.has_long_rows:
            return self._pool_long_rows()
        return np.empty((self._ranks.space.length, 0))

    def _advance(self, scales: Array = NO_PART) -> None:
        """Take the next stage of the symbolic analysis, and update `cost`."""
        ranks, kept = self._ranks, self._ranks.kept_for_pattern(_KeptAnalysis)
        if self.counts is None:
            kept.counts = kept.counts or count(ranks.world, ranks.blocks, ranks.network.unknowns)
            self.counts = kept.counts
            self.cost = first_cost(self.counts, kept.analysis)
            return
        if self.analysis is None:
            self.analysis = SymbolicAnalysis(ranks.cancellable, ranks.blocks, self.counts)
            self._stages = self.analysis.stages(self._ownership.to_blocks(scales), kept.analysis)
        try:
            self.cost = next(self._stages)
        except (Interruption, MemoryShortage):
            self.analysis, self.cost = None, first_cost(self.counts, kept.analysis)
            raise
        if self.is_analysed or (
            self.is_arranged and not (kept.analysis and kept.analysis.structure)
        ):
            kept.analysis = self.analysis

    def _factorise(self, name: str, terms: int, diagonal: Array = NO_PART) -> Array:
        """Factor ``A^H A + diag(diagonal)`` under this ``name``. Returns the zero pivots' flags."""
        assert self.analysis and self.analysis.structure
        self._drop(name)
        block = self._ownership.to_blocks(diagonal)
        self._lowers[name] = lower = LowerFactor(
            self._ranks.cancellable, self.analysis.structure, block, terms
        )
        return self._ownership.from_blocks(lower.zero_pivots)

    def _drop(self, name: str) -> None:
        self._lowers.pop(name, None)

    def _solve(self, name: str, like: Array, *halves: bool, x: Array | None = None) -> Array:
        """Run `LowerFactor.solve`. A rank without x passes ``like``, which is x with no rows."""
        block = self._ownership.to_blocks(like if x is None else x)
        return self._ownership.from_blocks(self._lowers[name].solve(block, *halves))

    def _inverse_diagonal(self, name: str) -> Array:
        return self._ownership.from_blocks(
            self._lowers[name].inverse_diagonal(self._ranks.cancellable)
        )

    def _long_rows(self) -> Array:
        """Return columns C whose ``C C^H`` is the Gram matrix of the long rows.

        A rank sends its rows' singular vectors, which tell no more than that matrix does.
        """
        assert self.analysis and self.analysis.gram and self.counts
        gram, cancellable = self.analysis.gram, self._ranks.cancellable
        world, size, dtype = cancellable.world, len(gram.rows.numbers), gram.dtype
        cancellable.reserve(4 * dtype.itemsize * self.counts.long_rows * size)
        with cancellable.working():
            rows: Any = gram.rows.long(gram.scales, dtype)
            is_mixed = len(rows) > 1 and world.size > 1
            mixing = np.linalg.eigh(rows @ rows.T.conj())[1] if is_mixed else None
        counts = world.allgather(len(rows))
        found = np.empty((sum(counts), len(self._ownership.owned)), dtype)
        offset = sum(counts[: world.rank])
        # A few at a time, since memory that is touched for the first time is slow.
        step = max(CHUNK // self.counts.unknowns, LANES)
        for first in range(0, len(found), step):
            some = np.zeros((size, min(step, len(found) - first)), dtype)
            own = slice(max(first - offset, 0), max(first + step - offset, 0))
            columns = rows[own].T if mixing is None else rows.T @ mixing[:, own].conj()
            some[:, max(offset - first, 0) :][:, : columns.shape[1]] = columns.conj()
            block = gram.directory.pool(some, np.add)
            found[first : first + step] = self._ownership.from_blocks(block).T
        return found.T
