"""One cycle of smoothed aggregation as a preconditioner, for networks whose factor is too full.

The few long rows that would fill ``A^H A`` stay out of the levels. Woodbury's formula corrects the
cycle for them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.null_space import NullSpace
from dkz_mpi.parallel.ranks import NO_PART
from dkz_mpi.precondition.base import Preconditioner
from dkz_mpi.precondition.cholesky.normal_matrix import NormalMatrix
from dkz_mpi.precondition.cost import NEVER, STAGE, Cost
from dkz_mpi.precondition.multilevel.hierarchy import Aggregates
from dkz_mpi.precondition.multilevel.levels import Multigrid
from dkz_mpi.rows.reference import LANES
from dkz_mpi.system import Array

_SETUP, _CYCLE = 400, 16  # work for each entry of the Gram matrix's triangle
_CYCLES = 35  # of a probe and a solve
_LONGEST = 6  # entries in the usual row of a network
_MOST_ROUGHNESS = 0.1  # beyond it, `roughness` or `frustration` shows that A^H A is no Laplacian


def _by_real_parts(task: Callable[..., Array], is_cycle: bool, x: Array) -> Array:
    """Apply the shared `Multilevel._run`, which takes real vectors, to each part of x."""
    if x.dtype.kind != "c":
        return task(is_cycle, x[:0], x=x)
    real, imaginary = (_by_real_parts(task, is_cycle, part.copy()) for part in (x.real, x.imag))
    return np.asarray(real + 1j * imaginary)


class Multilevel(Preconditioner):
    """A V-cycle of algebraic multigrid for ``A^H A``, where that is like a graph Laplacian.

    Its null space has a vector for each connected component of the network that nothing fixes.
    """

    name = "multilevel"

    def __init__(self, cache: MatrixCache) -> None:
        super().__init__(cache)
        self._ranks = ranks = cache.ranks
        self._normal, self._ownership = cache.kept(NormalMatrix), ranks.network.ownership
        self._build, self._cycle = ranks.shared(self._build_everywhere), ranks.shared(self._run)
        self._multigrid: Multigrid | None = None
        self._passes = 0.0
        """What a cycle costs, in passes over A."""
        self._corrections = NO_PART.reshape(0, 0)
        """Rows W, such that the preconditioner is the cycle minus ``W^T W``."""
        if cache.traits.is_complex:
            self.failure = "it needs real rows"

    def cost(self) -> Cost:
        normal = self._normal
        if (counts := normal.counts) is None:
            return normal.cost
        if counts.dense:
            self.failure = "it needs sparse rows, but for a few dense ones"
        if self.failure or (counts.pairs > _LONGEST * counts.entries and not self.is_asked):
            return NEVER
        cycle = _CYCLE * normal.gram_entries + self.cache.traits.one_pass + STAGE / 2
        work = _SETUP * normal.gram_entries + (_CYCLES + counts.long_rows) * cycle + 20 * STAGE
        if normal.is_arranged:
            return Cost.known(work)
        return Cost(work + normal.cost.next, math.inf, normal.cost.next)

    def update(self) -> None:
        normal, scales = self._normal, self.cache.unit_scales
        if not normal.is_arranged:
            normal.advance(scales=scales)
            return
        rows = normal.long_rows()
        entries = self._build(self.is_asked, scales=scales, fixed=np.asarray(rows.any(1)))
        if entries is None or self._multigrid is None:
            self.failure = "the rows are no network's"
            return
        self._passes = (entries + STAGE / 2) / self.cache.traits.one_pass
        self._correct_for(rows)
        self.null_space = NullSpace(
            self._multigrid.parts.count, partial(_by_real_parts, self._cycle, False)
        )
        self.is_made = True

    def _build_everywhere(
        self, is_asked: bool, scales: Array = NO_PART, fixed: Array = NO_PART
    ) -> float | None:
        """Make the levels. Returns the entries that a cycle reads, or None if A does not suit."""
        self._multigrid = None
        analysis, to_blocks = self._normal.analysis, self._ownership.to_blocks
        assert analysis is not None and analysis.gram is not None
        blocks = to_blocks(scales), to_blocks(fixed.astype(bool))
        multigrid = Multigrid(
            self._ranks.cancellable, analysis.gram, self._ownership.unknowns, *blocks
        )
        if (
            not is_asked
            and max(multigrid.parts.roughness, multigrid.parts.frustration) > _MOST_ROUGHNESS
        ):
            return None
        entries = multigrid.coarsen(
            self.cache.damp, self._normal.has_long_rows, self._ranks.kept_for_pattern(Aggregates)
        )
        self._multigrid = multigrid
        return entries

    def _run(self, is_cycle: bool, like: Array, x: Array | None = None) -> Array:
        """Apply a cycle to x, or else project it off the null space.

        A rank without x passes ``like``, which is x with no rows.
        """
        assert self._multigrid is not None
        task = self._multigrid.apply if is_cycle else self._multigrid.project
        return self._ownership.from_blocks(
            task(self._ownership.to_blocks(like if x is None else x))
        )

    def _apply_cycle(self, x: Array) -> Array:
        self._ranks.route.cost += self._passes * (2 if x.dtype.kind == "c" else 1)
        return _by_real_parts(self._cycle, True, x)

    def _correct_for(self, rows: Array) -> None:
        """Correct the cycle M for the long rows, the columns C of ``rows``, by Woodbury:

        (M^-1 + C C^T)^-1 = M - W^T W,   W = L^-1 C^T M,   L L^T = I + C^T M C
        """
        space, lengths, count = self._ranks.space, self.cache.lengths, rows.shape[1]
        images, some = np.empty((count, len(rows))), np.zeros((len(rows), LANES))
        for first in range(0, count, LANES):
            width = min(count - first, LANES)
            np.multiply(rows[:, first : first + width], lengths[:, None], out=some[:, :width])
            np.multiply(self._apply_cycle(some).T[:width], lengths, out=images[first:][:width])
        middle = np.eye(count) + space.total(images @ rows)
        inverse_factor = space.decide(
            lambda: np.linalg.inv(np.linalg.cholesky((middle + middle.T) / 2))
        )
        for first in reversed(range(0, count, LANES)):  # in place, as it is a triangle
            end = first + LANES
            images[first:end] = (
                inverse_factor[first:end, :end] @ images[:end] * self.cache.unit_scales
            )
        self._corrections = images

    def apply(self, descent: Array) -> Array:
        z = self._apply_cycle(descent)
        if len(self._corrections):
            z = z - self._ranks.space.total(self._corrections @ descent) @ self._corrections
        return z
