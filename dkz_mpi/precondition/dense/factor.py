"""The dense factors: what they would cost, making them, and using them from split vectors.

The coordinator alone holds one. That from the Gram matrix is quick. That from QR is for a high
condition, dependent columns, and rows of very uneven length.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from dkz_mpi.matrix.cache import MatrixCache, Traits
from dkz_mpi.matrix.norms import by_rows
from dkz_mpi.matrix.null_space import NullSpace
from dkz_mpi.parallel.cancellable import Interruption
from dkz_mpi.parallel.ranks import Ranks
from dkz_mpi.parallel.space import alone
from dkz_mpi.precondition.active_set import ActiveSet
from dkz_mpi.precondition.base import Factor, Spectrum
from dkz_mpi.precondition.cost import SECONDS, Cost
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
_SLIGHT = 1e-9  # a pivot that the damping alone leaves so small no longer holds x in place
_CORRECTIONS = 6  # of the null vectors


class DenseFactor(Factor):
    """The ranks pool n^2 numbers each on the coordinator, which alone holds the factor."""

    can_correct_from_rows = True
    _worst_condition: float
    _worst_for_variances: float

    def __init__(self, cache: MatrixCache) -> None:
        super().__init__(cache)
        self._ranks, traits = cache.ranks, cache.traits
        self._dtype = np.dtype(np.complex128 if traits.is_complex else np.float64)
        self._zero = 4 * EPSILON * math.sqrt(max(*traits.shape, 4))
        """The largest pivot that rounding can leave of a dependent column."""
        self._triangle: Triangle | None = None
        self._pool = self._ranks.shared(self._pool_everywhere, type(self).__name__)

    @staticmethod
    @abstractmethod
    def work(traits: Traits) -> float: ...

    @abstractmethod
    def _pooled(self, scales: Array) -> Callable[[], Triangle | None]:
        """Pool what it takes. Returns what makes the triangle from that, on the coordinator."""

    def cost(self) -> Cost:
        traits = self.cache.traits
        return Cost.known(self.work(traits) + (20 + _levels(traits)) * traits.shape[1] ** 2)

    def update(self) -> None:
        make = self._pooled(self._whole(self.cache.unit_scales))

        def survey() -> tuple[Spectrum, int]:
            self._triangle = found = make()
            if found is None:
                return Spectrum(0.0, 1.0, 0), 0
            return Spectrum(*found.extremes, found.rank, found.geometric_mean), found.null.dimension

        self.spectrum, nullity = self._ranks.space.decide(survey)
        sigma_min, sigma_max, *_ = self.spectrum
        if not sigma_min * self._worst_condition >= sigma_max:
            self._triangle, self.failure = None, ""
            return
        self.has_accurate_variances = sigma_max <= self._worst_for_variances * sigma_min
        if nullity:
            self.null_space = NullSpace(nullity, partial(_project, self._ranks, self._triangle))
        self.is_made = True

    def _pool_everywhere(self, scales: Array, form: QrInput | None) -> Array:
        if len(scales) > SMALL:
            self._ranks.cancellable.reserve(_COPIES * self._dtype.itemsize * len(scales) ** 2)
        if form is None:
            return pooling.gram(self._ranks, scales, self._dtype)
        dtype = self._ranks.route.dtype if form.side else self._dtype
        return pooling.square_root(self._ranks, scales, dtype, form)

    def _whole(self, x: Array) -> Array:
        return self._ranks.space.ownership.whole(x)

    def _decide(self, task: Callable[[Triangle], T]) -> T:
        def run() -> T:
            assert self._triangle is not None
            return task(self._triangle)

        return self._ranks.space.decide(run)

    def _step(self, task: Callable[[Triangle], Array]) -> Array:
        """From a task that gives a whole one, for unit columns."""
        return by_rows(
            self.cache.unit_scales, self._ranks.space.ownership.part_of(self._decide(task))
        )

    def _unit_offset(self, offset: Array | None) -> Array | None:
        if offset is None or not self.null_space.dimension:
            return None
        return self._whole(by_rows(self.cache.lengths, offset))

    def apply(self, descent: Array) -> Array:
        return self.correct(descent, None)

    def correct(self, descent: Array, offset: Array | None) -> Array:
        pulls, away = (
            self._whole(by_rows(self.cache.unit_scales, descent)),
            self._unit_offset(offset),
        )
        return self._step(lambda triangle: triangle.solve(pulls, away))

    def correct_from_rows(self, damping: Array, factor: float, offset: Array | None) -> Array:
        scales, away, damp = (
            self._whole(self.cache.unit_scales),
            self._unit_offset(offset),
            self.cache.damp,
        )
        side = self._whole(damping) * factor * pooling.LAST if damp else damping
        root = self._pool(scales, QrInput(graded=True, side=factor, lane=self._ranks.route.lane))

        def solve(triangle: Triangle) -> Array:
            if not damp:
                return triangle.solve_directly(root, away)
            rows = np.column_stack([np.diag(damp * scales), side])
            return triangle.solve_directly(pooling.reduced(root, rows, True), away)

        return self._step(solve)

    def correct_within(self, descent: Array, lower: Array, upper: Array) -> tuple[Array, bool]:
        descent, lower, upper = map(self._whole, (descent, lower, upper))
        space = self._ranks.space

        def solve(triangle: Triangle) -> tuple[Array, bool]:
            faces = TriangleQuadratic(triangle, self._zero)
            box = ActiveSet(alone(len(descent), descent.dtype), faces, descent, (lower, upper))
            is_found = box.minimise(triangle.scales > 0, space.must_stop)
            return box.d, is_found

        step, is_found = self._decide(solve)
        return space.ownership.part_of(step), is_found

    def variances(self) -> Array:
        return self._ranks.space.ownership.part_of(self._decide(Triangle.variances))


class DenseCholesky(DenseFactor):
    """For small systems, where the stages of a sparse factor would cost more than its work."""

    # The Gram matrix squares the condition. Up to the first its inverse gives standard errors, and
    # up to the second it still corrects x.
    _worst_for_variances, _worst_condition = 1e3, 1e6

    @staticmethod
    def work(traits: Traits) -> float:
        m, n = traits.shape
        own = (3 * traits.entries + min(4 * traits.pairs, m * n * n / 50)) / traits.ranks
        return own + n**3 / 60 if n <= SMALL else math.inf

    def _pooled(self, scales: Array) -> Callable[[], Triangle | None]:
        gram = self._pool(scales, None)
        gram[np.diag_indices(len(gram))] += (self.cache.damp * scales) ** 2
        return partial(Triangle.of_gram, gram, scales)


class DenseQr(DenseFactor):
    """From QR of the rows themselves, so that the condition is not squared."""

    _worst_for_variances = _worst_condition = 1e100

    @staticmethod
    def work(traits: Traits) -> float:
        m, n = traits.shape
        work = m * n * (2 + n / 8) / traits.ranks + (1 + _levels(traits)) * n**3 / 6
        if n <= SMALL:  # where Cholesky's method is to be tried first
            return max(work, 1.01 * DenseCholesky.work(traits))
        return work if n <= _MOST_FOR_QR else math.inf

    def _pooled(self, scales: Array) -> Callable[[], Triangle | None]:
        space, damp = self._ranks.space, self.cache.damp
        # LAPACK cannot be interrupted.
        if space.agreed(self._ranks.cancellable.seconds_left() < SECONDS * len(scales) ** 3 / 3):
            raise Interruption
        form = QrInput(self.cache.norms.is_graded)
        root = self._root(scales, form, damp)
        found = space.on_coordinator(lambda: Dependence(root, scales, self._zero))
        is_slight = damp > 0 and space.agreed(found and found.least_pivot < _SLIGHT)
        if is_slight:  # the damped solution is clear of the null space of A, which rounding is not
            undamped = self._dependence(scales, self._root(scales, form, 0.0))
            is_telling = undamped and (len(undamped.free) or undamped.has_unit_rows)
            found = undamped if is_telling else found
        elif not damp:
            found = self._dependence(scales, root, found)
        return lambda: Triangle.of_root(root, scales, found) if found else None

    def _dependence(
        self, scales: Array, root: Array, found: Dependence | None = None
    ) -> Dependence | None:
        """Of A without its damping, on the coordinator."""
        space = self._ranks.space
        found = space.on_coordinator(lambda: found or Dependence(root, scales, self._zero))
        free, norms = space.agreed(found and len(found.free)), self.cache.norms
        if free and norms.scaled_row_spread > 10:
            found, free = self._with_unit_rows(scales)
        if free and norms.has_heavy_rows:
            as_given = np.sign(scales)
            other, fewer = self._with_unit_rows(as_given)
            found, scales = (other, as_given) if fewer < free else (found, scales)
        if space.agreed(found and found.is_delicate):
            self._refine(found, scales)
        return found

    def _with_unit_rows(self, scales: Array) -> tuple[Dependence | None, int]:
        """And how many columns are then free."""
        space, root = self._ranks.space, self._pool(scales, QrInput(unit_rows=True))
        found = space.on_coordinator(lambda: Dependence(root, scales, self._zero, True))
        return found, space.agreed(len(found.free) if found else 0)

    def _root(self, scales: Array, form: QrInput, damp: float) -> Array:
        root = self._pool(scales, form)
        if not damp:
            return root
        whole = self._ranks.space.on_coordinator(
            lambda: pooling.reduced(root, np.diag(damp * scales), True)
        )
        return root if whole is None else whole

    def _refine(self, found: Any, scales: Array) -> None:
        """Make the null vectors fit each row, since a root mixes the rows and their rounding."""
        space = self._ranks.space
        for _ in range(_CORRECTIONS):
            trials = space.agreed((found.free, found.trials) if found else None)
            root = self._pool(scales, QrInput(unit_rows=True, trials=trials))
            if space.decide(partial(Dependence.correct, found, root)):
                return


def _project(ranks: Ranks, triangle: Any, x: Array) -> Array:
    """Off the null space of the ``triangle``, which the coordinator has."""
    whole = ranks.space.ownership.whole(x)
    return ranks.space.ownership.part_of(ranks.space.decide(lambda: triangle.null.project(whole)))


def _levels(traits: Traits) -> int:
    return math.ceil(math.log2(traits.ranks))
