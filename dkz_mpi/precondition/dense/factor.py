"""The dense factors: what they would cost, making them, and using them from split vectors.

The coordinator alone holds one. Cholesky of the Gram matrix is quick. QR is for a high condition
number, dependent columns, and rows of very uneven length.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.norms import by_rows
from dkz_mpi.matrix.null_space import NullSpace
from dkz_mpi.parallel.cancellable import Interruption
from dkz_mpi.parallel.ranks import Ranks
from dkz_mpi.parallel.space import alone
from dkz_mpi.precondition.active_set import ActiveSet
from dkz_mpi.precondition.base import Factor, Spectrum
from dkz_mpi.precondition.cost import NEVER, SECONDS, Cost
from dkz_mpi.precondition.dense import pooling
from dkz_mpi.precondition.dense.dependence import Dependence
from dkz_mpi.precondition.dense.pooling import QrInput
from dkz_mpi.precondition.dense.triangle import Triangle, TriangleQuadratic
from dkz_mpi.relaxation.row_order import SMALL
from dkz_mpi.rows.select import EPSILON
from dkz_mpi.system import Array

T = TypeVar("T")

_MOST_FOR_QR = 4096  # unknowns
_COPIES = 16  # of n^2 numbers, at the peak of QR
_NEGLIGIBLE_PIVOT = 1e-9  # where the damping alone leaves one so small, it no longer determines x
_CORRECTIONS = 6  # steps of iterative refinement for the null vectors


class DenseQr(Factor):
    """QR of the rows, which does not square the condition. Each rank sends n^2 numbers."""

    can_correct_from_rows = True
    _worst_for_variances = _worst_condition = 1e100

    def __init__(self, cache: MatrixCache) -> None:
        super().__init__(cache)
        self._ranks, traits = cache.ranks, cache.traits
        self._dtype = np.dtype(np.complex128 if traits.is_complex else np.float64)
        self._zero = 4 * EPSILON * math.sqrt(max(*traits.shape, 4))
        """The largest pivot that rounding can leave of a dependent column."""
        self._triangle: Triangle | None = None
        self._pool = self._ranks.shared(self._pool_everywhere, type(self).__name__)

    def cost(self) -> Cost:
        (m, n), ranks = self.cache.traits.shape, self.cache.traits.ranks
        levels = math.ceil(math.log2(ranks))  # of a binomial tree
        work = m * n * (2 + n / 8) / ranks + (1 + levels) * n**3 / 6 + (20 + levels) * n * n
        return Cost.known(work) if n <= _MOST_FOR_QR else NEVER

    def update(self) -> None:
        make = self._reduce(self._whole(self.cache.unit_scales))

        def factorise() -> tuple[Spectrum, int]:
            self._triangle = found = make()
            if found is None:
                return Spectrum(0.0, 1.0, 0), 0
            return Spectrum(*found.extremes, found.rank, found.geometric_mean), found.null.dimension

        self.spectrum, nullity = self._ranks.space.decide(factorise)
        sigma_min, sigma_max, *_ = self.spectrum
        if not sigma_min * self._worst_condition >= sigma_max:
            self._triangle, self.failure = None, ""
            return
        self.has_accurate_variances = sigma_max <= self._worst_for_variances * sigma_min
        if nullity:
            flags = np.asarray(self._on_coordinator(lambda triangle: triangle.null.undetermined))
            project = partial(_project, self._ranks, self._triangle)
            self.null_space = NullSpace(
                nullity, project, self._ranks.space.ownership.part_of(flags)
            )
        self.is_made = True

    def _pool_everywhere(self, scales: Array, form: QrInput | None) -> Array:
        """Return the Gram matrix, or given a ``form`` its square root, on the coordinator."""
        if len(scales) > SMALL:
            self._ranks.cancellable.reserve(_COPIES * self._dtype.itemsize * len(scales) ** 2)
        if form is None:
            return pooling.gram(self._ranks, scales, self._dtype)
        dtype = self._ranks.route.dtype if form.rhs else self._dtype
        return pooling.square_root(self._ranks, scales, dtype, form)

    def _whole(self, x: Array) -> Array:
        return self._ranks.space.ownership.whole(x)

    def _on_coordinator(self, task: Callable[[Triangle], T]) -> T:
        def run() -> T:
            assert self._triangle is not None
            return task(self._triangle)

        return self._ranks.space.decide(run)

    def _step(self, task: Callable[[Triangle], Array]) -> Array:
        """Run a ``task`` that gives a whole step for unit columns. Returns this rank's part."""
        return by_rows(
            self.cache.unit_scales, self._ranks.space.ownership.part_of(self._on_coordinator(task))
        )

    def _unit_offset(self, offset: Array | None) -> Array | None:
        if offset is None or not self.null_space.dimension:
            return None
        return self._whole(by_rows(self.cache.lengths, offset))

    def apply(self, descent: Array) -> Array:
        return self.correct(descent, None)

    def correct(self, descent: Array, offset: Array | None) -> Array:
        unit_descent = self._whole(by_rows(self.cache.unit_scales, descent))
        unit_offset = self._unit_offset(offset)
        return self._step(lambda triangle: triangle.solve(unit_descent, unit_offset))

    def correct_from_rows(self, damping: Array, factor: float, offset: Array | None) -> Array:
        scales, damp = self._whole(self.cache.unit_scales), self.cache.damp
        unit_offset = self._unit_offset(offset)
        rhs = self._whole(damping) * factor * pooling.LAST if damp else damping
        root = self._pool(scales, QrInput(graded=True, rhs=factor))

        def solve(triangle: Triangle) -> Array:
            if not damp:
                return triangle.solve_directly(root, unit_offset)
            rows = np.column_stack([np.diag(damp * scales), rhs])
            return triangle.solve_directly(pooling.reduced(root, rows, True), unit_offset)

        return self._step(solve)

    def correct_within(self, descent: Array, lower: Array, upper: Array) -> tuple[Array, bool]:
        descent, lower, upper = map(self._whole, (descent, lower, upper))
        space = self._ranks.space

        def solve(triangle: Triangle) -> tuple[Array, bool]:
            quadratic = TriangleQuadratic(triangle, self._zero)
            search = ActiveSet(
                alone(len(descent), descent.dtype), quadratic, descent, (lower, upper)
            )
            is_found = search.minimise(triangle.scales > 0, space.must_stop)
            return search.d, is_found

        step, is_found = self._on_coordinator(solve)
        return space.ownership.part_of(step), is_found

    def variances(self) -> Array:
        return self._ranks.space.ownership.part_of(self._on_coordinator(Triangle.variances))

    def _reduce(self, scales: Array) -> Callable[[], Triangle | None]:
        """Reduce the rows onto the coordinator. Returns a function that factors them there."""
        space, damp = self._ranks.space, self.cache.damp
        # LAPACK cannot be interrupted.
        if space.agreed(self._ranks.cancellable.seconds_left() < SECONDS * len(scales) ** 3 / 3):
            raise Interruption
        form = QrInput(self.cache.norms.is_graded)
        root = self._root(scales, form, damp)
        found = space.on_coordinator(lambda: Dependence(root, scales, self._zero))
        is_weakly_damped = damp > 0 and space.agreed(
            found and found.least_pivot < _NEGLIGIBLE_PIVOT
        )
        if is_weakly_damped:  # x is then orthogonal to the null space of A, but rounding is not
            undamped = self._dependence(scales, self._root(scales, form, 0.0))
            is_informative = undamped and (len(undamped.free) or undamped.has_unit_rows)
            found = undamped if is_informative else found
        elif not damp:
            found = self._dependence(scales, root, found)
        return lambda: Triangle.of_root(root, scales, found) if found else None

    def _dependence(
        self, scales: Array, root: Array, found: Dependence | None = None
    ) -> Dependence | None:
        """Find the dependent columns of A without its damping. None but on the coordinator."""
        space = self._ranks.space
        found = space.on_coordinator(lambda: found or Dependence(root, scales, self._zero))
        free, norms = space.agreed(found and len(found.free)), self.cache.norms
        if free and norms.scaled_row_spread > 10:
            found, free = self._with_unit_rows(scales)
        if free and norms.has_heavy_rows:
            as_given = np.sign(scales)
            other, fewer = self._with_unit_rows(as_given)
            found, scales = (other, as_given) if fewer < free else (found, scales)
        if space.agreed(found and found.needs_refinement):
            self._refine(found, scales)
        return found

    def _with_unit_rows(self, scales: Array) -> tuple[Dependence | None, int]:
        """Return the dependence for rows of equal size, and how many columns it finds free."""
        space, root = self._ranks.space, self._pool(scales, QrInput(unit_rows=True))
        found = space.on_coordinator(lambda: Dependence(root, scales, self._zero, True))
        return found, space.agreed(len(found.free) if found else 0)

    def _root(self, scales: Array, form: QrInput, damp: float) -> Array:
        """Return a square root of ``A^H A + damp^2 I``, on the coordinator."""
        root = self._pool(scales, form)
        if not damp:
            return root
        whole = self._ranks.space.on_coordinator(
            lambda: pooling.reduced(root, np.diag(damp * scales), True)
        )
        return root if whole is None else whole

    def _refine(self, found: Any, scales: Array) -> None:
        """Refine the null vectors against each row, since a root mixes the rows' rounding."""
        space = self._ranks.space
        for _ in range(_CORRECTIONS):
            candidates = space.agreed((found.free, found.candidates) if found else None)
            root = self._pool(scales, QrInput(unit_rows=True, candidates=candidates))
            if space.decide(partial(Dependence.correct, found, root)):
                return


class DenseCholesky(DenseQr):
    """Cholesky of the Gram matrix, for few unknowns. It serves all faces of any bounds."""

    # The Gram matrix squares the condition. Up to the first its inverse gives standard errors, and
    # up to the second it still corrects x.
    _worst_for_variances, _worst_condition = 1e3, 1e6

    def cost(self) -> Cost:
        (m, n), entries, ranks, *_ = self.cache.traits
        work = (3 * entries + min(4 * entries**2 / m, m * n * n / 50)) / ranks + n**3 / 60
        work = min(work + 20 * n * n, 0.99 * super().cost().least)  # so that it is tried first
        return Cost.known(work) if n <= SMALL else NEVER

    def _reduce(self, scales: Array) -> Callable[[], Triangle | None]:
        gram = self._pool(scales, None) + np.diag(self.cache.damp * scales) ** 2
        return partial(Triangle.of_gram, gram, scales)


def _project(ranks: Ranks, triangle: Any, x: Array) -> Array:
    """Remove from x its part in the null space of the ``triangle``, which the coordinator has."""
    whole = ranks.space.ownership.whole(x)
    return ranks.space.ownership.part_of(ranks.space.decide(lambda: triangle.null.project(whole)))
