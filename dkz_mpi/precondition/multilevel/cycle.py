"""One cycle of smoothed aggregation as a preconditioner, for networks whose factor is too full.

The few long rows that would fill ``A^H A`` stay out of the levels. Woodbury's formula corrects the
cycle for them.
"""

from __future__ import annotations

import math

import numpy as np

from dkz_mpi.inputs.matrices import csr
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.norms import by_rows, inverse
from dkz_mpi.parallel.ranks import NO_PART
from dkz_mpi.precondition.base import Preconditioner
from dkz_mpi.precondition.cost import NEVER, STAGE, Cost
from dkz_mpi.precondition.gram.components import Components
from dkz_mpi.precondition.gram.matrix import SparseGram
from dkz_mpi.precondition.gram.split_matrix import SplitMatrix
from dkz_mpi.precondition.multilevel.hierarchy import Hierarchy
from dkz_mpi.precondition.multilevel.layout import FinestLayout
from dkz_mpi.precondition.multilevel.smooth_vector import roughness, signs_and_labels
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

    def analyse(self) -> None:
        self._gram.advance()

    def update(self) -> None:
        if (built := self._build(self.is_asked, scales=self.cache.unit_scales)) is None:
            self.failure = "the rows are no network's"
            return
        entries, signs, labels = built
        self._passes = (entries + STAGE / 2) / self.cache.traits.one_pass
        components = Components(self.cache, labels)
        has_long_rows = self._gram.counts.long_rows > 0
        fixed = has_long_rows and np.asarray(self._gram.long_rows.any(axis=1))
        self.null_space = components.spanned_by(components.where_null(signs, fixed))
        if has_long_rows:
            self._correct_for(self._gram.long_rows)
        self.is_made = True

    def _build_everywhere(
        self, is_asked: bool, scales: Array = NO_PART
    ) -> tuple[float, Array, Array] | None:
        """Make the levels, or return None if A does not suit.

        Returns the entries that a cycle reads, and the owned `signs_and_labels`.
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
        lengths, (signs, labels) = inverse(scales), signs_and_labels(matrix)
        ranks.world.reduce(longest := np.array([lengths.max(initial=0)]), "MAX")
        smooth = signs * lengths / longest[0]
        if not is_asked and roughness(matrix, smooth) > _MOST_ROUGHNESS:
            return None
        with cancellable.working():
            shift = _SHIFT_WITH_LONG_ROWS if gram.counts.long_rows else _SHIFT
            added = np.where(scales > 0, (self.cache.damp * scales) ** 2 + shift, 1.0)
            each = np.arange(len(scales) + 1)
            diagonal = csr(added, each[:-1], each, matrix.halo.width)
            matrix = SplitMatrix(matrix.rows + diagonal, matrix.halo)
        self._hierarchy = Hierarchy(ranks, matrix, smooth)
        entries = max(ranks.world.allgather(self._hierarchy.entries))
        return entries, self._shipment.answer(np.sign(smooth)), self._shipment.answer(labels)

    def _run(self, like: Array, x: Array | None = None) -> Array:
        """Apply a cycle to a vector. A rank without x passes ``like``, which has no entries."""
        y = self._shipment.send(like if x is None else x)
        return self._shipment.answer(self._scales * self._hierarchy.cycle(self._scales * y))

    def _cycled(self, x: Array) -> Array:
        """Apply a cycle to a vector or to each column, and project that off the null space."""
        if x.ndim == 1:
            self._ranks.route.cost += self._passes * (1.5 if x.dtype.kind == "c" else 1)
            return self.null_space.project(self._cycle(x[:0], x=x))
        # Two real columns take one cycle, as the parts of a complex vector.
        if x.dtype.kind == "f" and x.shape[1] % 2 == 0:
            return self._cycled(np.ascontiguousarray(x).view(complex)).view(float)
        return np.stack([self._cycled(column) for column in x.T], axis=1)

    def _correct_for(self, rows: Array) -> None:
        """Correct the cycle M for the long rows, the columns C of ``rows``, by Woodbury:

        (M^-1 + C C^T)^-1 = M - W^T W,   W = L^-1 C^T M,   L L^T = I + C^T M C
        """
        space, lengths, count = self._ranks.space, self.cache.lengths, rows.shape[1]
        images, middle = np.empty((count, len(rows))), np.eye(count)
        for first in range(0, count, 2):
            pair = slice(first, first + 2)
            images[pair] = self._cycled(by_rows(lengths, rows[:, pair])).T
        middle += space.total(images * lengths @ rows)
        inverse_factor = space.decide(
            lambda: np.linalg.inv(np.linalg.cholesky((middle + middle.T) / 2))
        )
        self._corrections = inverse_factor @ images

    def apply(self, descent: Array) -> Array:
        z, W = self._cycled(descent), self._corrections
        return z - W.T @ self._ranks.space.total(W @ descent) if len(W) else z
