"""The sparse factors of ``A^H A``, by name, for vectors that are split over their owners.

The team starts each task here, and every rank takes part. A has unit columns.
"""

from __future__ import annotations

import functools
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.parallel.ranks import NO_PART
from dkz_mpi.precondition.cholesky.lower import LowerFactor
from dkz_mpi.precondition.cholesky.symbolic import SymbolicAnalysis
from dkz_mpi.precondition.gram.matrix import SparseGram
from dkz_mpi.system import Array


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (it loads the BLAS that the kernel calls)
    from threadpoolctl import ThreadpoolController  # type: ignore[import-untyped]

    return ThreadpoolController()


class NormalMatrix:
    """The Gram matrix, the analysis of its pattern, and the factors. Every rank has one."""

    def __init__(self, cache: MatrixCache) -> None:
        self._ranks = ranks = cache.ranks
        self._ownership = ranks.network.ownership
        self.gram, self.analysis = cache.kept(SparseGram), ranks.kept_for_pattern(SymbolicAnalysis)
        self._lowers: dict[str, LowerFactor] = {}
        self.analyse, self.factorise = ranks.shared(self._analyse), ranks.shared(self._factorise)
        self.solve, self.drop = ranks.shared(self._solve), ranks.shared(self._drop)
        self.inverse_diagonal = ranks.shared(self._inverse_diagonal)

    def _one_thread(self) -> AbstractContextManager[object]:
        """Keep BLAS to one thread where ranks share a host. More would take thrice as long."""
        return (
            _thread_pools().limit(limits=1) if self._ranks.world.ranks_here > 1 else nullcontext()
        )

    def _analyse(self) -> None:
        self.analysis.advance(self._ranks.cancellable, self.gram)

    def _factorise(self, name: str, terms: int, diagonal: Array = NO_PART) -> Array:
        """Factor ``A^H A + diag(diagonal)`` under this ``name``. Returns the zero pivots' flags."""
        assert self.analysis.structure
        self._drop(name)
        block = self._ownership.to_blocks(diagonal)
        with self._one_thread():
            self._lowers[name] = lower = LowerFactor(
                self._ranks.cancellable, self.analysis.structure, self.gram, block, terms
            )
        return self._ownership.from_blocks(lower.zero_pivots)

    def _drop(self, name: str) -> None:
        self._lowers.pop(name, None)

    def _solve(self, name: str, like: Array, *halves: bool, x: Array | None = None) -> Array:
        """Run `LowerFactor.solve`. A rank without x passes ``like``, which is x with no rows."""
        block = self._ownership.to_blocks(like if x is None else x)
        with self._one_thread():
            return self._ownership.from_blocks(self._lowers[name].solve(block, *halves))

    def _inverse_diagonal(self, name: str) -> Array:
        with self._one_thread():
            block = self._lowers[name].inverse_diagonal(self._ranks.cancellable)
        return self._ownership.from_blocks(block)
