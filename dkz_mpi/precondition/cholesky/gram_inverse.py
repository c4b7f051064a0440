"""Solving with one sparse factor L, corrected for the long rows that were kept out of it."""

from __future__ import annotations

import functools
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.parallel.ranks import NO_PART
from dkz_mpi.precondition.cholesky.lower import LowerFactor
from dkz_mpi.precondition.cholesky.symbolic import SymbolicAnalysis
from dkz_mpi.precondition.gram.matrix import SparseGram
from dkz_mpi.precondition.low_rank import LowRankInverse
from dkz_mpi.system import Array


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (it loads the BLAS that the kernel calls)
    from threadpoolctl import ThreadpoolController  # type: ignore[import-untyped]

    return ThreadpoolController()


class GramInverse:
    """The inverse of ``A^H A + diag(diagonal)`` for unit columns, by a factor with some ``terms``.

    Every rank makes one, with a ``name`` of its own. The rest is collective over the team.
    """

    zero_pivots: Array
    """Flags on the unknowns that are held at 0."""

    def __init__(self, cache: MatrixCache, terms: int, name: str) -> None:
        self._ranks = ranks = cache.ranks
        self._gram, self._ownership = cache.kept(SparseGram), ranks.network.ownership
        self._terms = terms
        self._low_rank: LowRankInverse | None = None
        self._make = ranks.shared(self._make_everywhere, name)
        self._solve = ranks.shared(self._solve_everywhere, name)
        self._diagonal = ranks.shared(self._diagonal_everywhere, name)
        self.drop = ranks.shared(self._drop_everywhere, name)

    def factorise(self, diagonal: Array) -> None:
        """Make L, in place of any earlier one. An infinite entry holds its unknown at 0."""
        self.zero_pivots = self._make(diagonal=diagonal)

    @property
    def _middle(self) -> LowRankInverse:
        """The correction for the long rows, which is made when it is first needed."""
        if self._low_rank is None:
            self._low_rank = LowRankInverse(self._ranks.space, self._forward(self._gram.long_rows))
            self._low_rank.basis[self.zero_pivots] = 0
        return self._low_rank

    def _forward(self, y: Array) -> Array:
        """Return ``L^-1 y``."""
        z = self._solve(y[:0], True, False, y=y)
        z[self.zero_pivots] = 0
        return z

    def backward(self, z: Array) -> Array:
        """Return ``L^-H z``. For the unit vector of a zero pivot, that is its null vector."""
        return self._solve(z[:0], False, True, y=z)

    def solve(self, y: Array) -> Array:
        """Apply the inverse to a vector, or to each column of a matrix."""
        if not self._gram.counts.long_rows:
            return self._solve(y[:0], True, True, y=y)
        return self.backward(self._middle.apply(self._ranks.space, self._forward(y)))

    def diagonal(self) -> tuple[Array, Array]:
        """Return the inverse's diagonal without the long rows, and what those add to it."""
        found = self._diagonal()
        if not self._gram.counts.long_rows:
            return found, np.zeros(len(found))
        columns = self.backward(self._middle.basis)
        corrected = columns @ self._middle.inverse_root
        return found, (np.abs(corrected) ** 2 - np.abs(columns) ** 2).sum(axis=1)

    def _one_thread(self) -> AbstractContextManager[object]:
        """Keep BLAS to one thread where ranks share a host. More would take thrice as long."""
        shares_host = self._ranks.world.ranks_here > 1
        return _thread_pools().limit(limits=1) if shares_host else nullcontext()

    def _drop_everywhere(self) -> None:
        self._lower: Any = None
        self._low_rank = None

    def _make_everywhere(self, diagonal: Array = NO_PART) -> Array:
        self._drop_everywhere()
        ranks, block = self._ranks, self._ownership.to_blocks(diagonal)
        structure = ranks.kept_for_pattern(SymbolicAnalysis).structure
        assert structure is not None
        with self._one_thread():
            self._lower = LowerFactor(ranks.cancellable, structure, self._gram, block, self._terms)
        return self._ownership.from_blocks(self._lower.zero_pivots)

    def _solve_everywhere(self, like: Array, *halves: bool, y: Array | None = None) -> Array:
        """Run `LowerFactor.solve`. A rank without y passes ``like``, which is y with no rows."""
        block = self._ownership.to_blocks(like if y is None else y)
        with self._one_thread():
            return self._ownership.from_blocks(self._lower.solve(block, *halves))

    def _diagonal_everywhere(self) -> Array:
        with self._one_thread():
            block = self._lower.inverse_diagonal(self._ranks.cancellable)
        return self._ownership.from_blocks(block)
