"""One cycle of smoothed aggregation as a preconditioner, for networks whose factor is too full.

The few long rows that would fill ``A^H A`` stay out of the levels. Woodbury's formula corrects the
cycle for them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from dkz_mpi.inputs.matrices import csr
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.norms import by_rows, inverse
from dkz_mpi.matrix.null_space import NullSpace
from dkz_mpi.parallel.generic import generic_vector
from dkz_mpi.parallel.ranks import NO_PART
from dkz_mpi.precondition.base import Preconditioner
from dkz_mpi.precondition.cost import NEVER, STAGE, Cost
from dkz_mpi.precondition.gram.matrix import SparseGram
from dkz_mpi.precondition.gram.split_matrix import SplitMatrix
from dkz_mpi.precondition.multilevel.components import FloatingComponents, roughness, smooth_vector
from dkz_mpi.precondition.multilevel.hierarchy import Aggregates, Hierarchy
from dkz_mpi.precondition.multilevel.layout import FinestLayout
from dkz_mpi.rows.reference import LANES
from dkz_mpi.system import Array

_SETUP, _CYCLE = 400, 16  # work for each entry of the Gram matrix's triangle
_BYTES = 250  # for each such entry, at the peak
_CYCLES = 35  # of a probe and a solve
_LONGEST = 6  # entries in the usual row of a network
_MOST_ROUGHNESS = 0.1  # beyond it, A^H A is no Laplacian
# On the unit diagonal, so that every level is definite. A correction for long rows cancels the
# inverse of it, so they need more.
_SHIFT, _SHIFT_WITH_LONG_ROWS = 1e-11, 1e-7


class _KeptLayout:
    """The layout, which holds for as long as the pattern of A stays."""

    layout: FinestLayout | None = None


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
        self._gram = cache.kept(SparseGram)
        self._build, self._cycle = ranks.shared(self._build_everywhere), ranks.shared(self._run)
        self._passes = 0.0
        """What a cycle costs, in passes over A."""
        self._corrections = NO_PART.reshape(0, 0)
        """Rows W, such that the preconditioner is the cycle minus ``W^T W``."""
        if cache.traits.is_complex:
            self.failure = "it needs real rows"

    def cost(self) -> Cost:
        gram = self._gram
        if not gram.is_counted:
            return gram.cost_of_counting
        if (counts := gram.counts).dense:
            self.failure = "it needs sparse rows, but for a few dense ones"
        if self.failure or (counts.pairs > _LONGEST * counts.entries and not self.is_asked):
            return NEVER
        cycle = _CYCLE * gram.entries + self.cache.traits.one_pass + STAGE / 2
        work = _SETUP * gram.entries + (_CYCLES + counts.long_rows) * cycle + 20 * STAGE
        if gram.is_formed:
            return Cost.known(work)
        return Cost(work + gram.work_left, math.inf, gram.work_left)

    def update(self) -> None:
        scales = self.cache.unit_scales
        if not self._gram.is_formed:
            self._gram.advance(scales=scales)
            return
        rows = self._gram.long_rows()
        entries = self._build(self.is_asked, scales=scales, fixed=np.asarray(rows.any(1)))
        if entries is None:
            self.failure = "the rows are no network's"
            return
        self._passes = (entries + STAGE / 2) / self.cache.traits.one_pass
        self._correct_for(rows)
        project = partial(_by_real_parts, self._cycle, False)
        self.is_made = True
        if count := self._components.count:  # the projection moves just the floating components
            x = generic_vector(self._ranks.space, 2) * scales
            self.null_space = NullSpace(count, project, project(x.copy()) != x)

    def _build_everywhere(
        self, is_asked: bool, scales: Array = NO_PART, fixed: Array = NO_PART
    ) -> float | None:
        """Make the levels. Returns the entries that a cycle reads, or None if A does not suit.

        A connected component with a ``fixed`` unknown has no null vector.
        """
        ranks, gram, cancellable = self._ranks, self._gram, self._ranks.cancellable
        cancellable.reserve(_BYTES * len(gram.graph.rows))
        kept = ranks.kept_for_pattern(_KeptLayout)
        kept.layout = layout = kept.layout or FinestLayout(ranks, gram)
        matrix = SplitMatrix.of_triangle(
            cancellable, layout.ranges, layout.numbers, gram.graph, gram.values(1)[:, 0]
        )
        self._shipment = layout.shipment
        self._scales = scales = self._shipment.send(scales)
        lengths = inverse(scales)
        ranks.world.reduce(longest := np.array([lengths.max(initial=0)]), "MAX")
        smooth = smooth_vector(matrix, lengths / longest[0])
        if not is_asked and roughness(matrix, smooth) > _MOST_ROUGHNESS:
            return None
        self._components = FloatingComponents(
            matrix, smooth, scales * longest[0], self._shipment.send(fixed.astype(bool))
        )
        with cancellable.working():
            shift = _SHIFT_WITH_LONG_ROWS if gram.counts.long_rows else _SHIFT
            added = np.where(scales > 0, (self.cache.damp * scales) ** 2 + shift, 1.0)
            each = np.arange(len(scales) + 1)
            diagonal = csr(added, each[:-1], each, matrix.halo.width)
            matrix = SplitMatrix(matrix.rows + diagonal, matrix.halo)
        self._hierarchy = Hierarchy(cancellable, matrix, smooth, ranks.kept_for_pattern(Aggregates))
        return float(max(ranks.world.allgather(self._hierarchy.entries)))

    def _run(self, is_cycle: bool, like: Array, x: Array | None = None) -> Array:
        """Apply a cycle to x if so asked, and project it off the null space.

        A cycle also takes `LANES` columns, which must be 0 on the components with a null vector. A
        rank without x passes ``like``, which is x with no rows.
        """
        y = self._shipment.send(like if x is None else x)
        if is_cycle:
            y = by_rows(self._scales, self._hierarchy.cycle(by_rows(self._scales, y)))
        return self._shipment.answer(self._components.project(y) if y.ndim == 1 else y)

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
            images[first:end] = inverse_factor[first:end, :end] @ images[:end]
        images *= self.cache.unit_scales
        self._corrections = images

    def apply(self, descent: Array) -> Array:
        z = self._apply_cycle(descent)
        if len(self._corrections):
            z = z - self._ranks.space.total(self._corrections @ descent) @ self._corrections
        return z
