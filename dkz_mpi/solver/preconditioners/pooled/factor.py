"""The pooled factors: what they would cost, making them, and using them from split vectors.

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

from dkz_mpi.factor.counts import SECONDS
from dkz_mpi.factor.making import Quote
from dkz_mpi.kernels.select import EPSILON
from dkz_mpi.network.effort import Interruption
from dkz_mpi.network.space import alone
from dkz_mpi.relaxation.rows import SMALL
from dkz_mpi.solver.findings.findings import Facts, Findings
from dkz_mpi.solver.preconditioners.box import Box
from dkz_mpi.solver.preconditioners.face import FREE, NEVER, Factor, Knowledge, by_rows
from dkz_mpi.solver.preconditioners.pooled import pooling
from dkz_mpi.solver.preconditioners.pooled.dependence import Dependence
from dkz_mpi.solver.preconditioners.pooled.pooling import Form
from dkz_mpi.solver.preconditioners.pooled.triangle import Faces, Triangle
from dkz_mpi.system import Array

T = TypeVar("T")

_MOST_FOR_QR = 4096  # unknowns
_COPIES = 16  # of n^2 numbers, at the peak of QR
# The Gram matrix squares the condition. Up to the first its inverse gives standard errors, and up
# to the second it still corrects x.
_PLAIN_CONDITION, _WORST_GRAM_CONDITION = 1e3, 1e6
_HOPELESS_CONDITION = 1e100
_SLIGHT = 1e-9  # a pivot that the damping alone leaves so small no longer holds x in place
_CORRECTIONS = 6  # of the null vectors


class Pooled(Factor):
    """Every rank makes one."""

    reads_rows = True
    _worst_condition: float

    def __init__(self, findings: Findings) -> None:
        super().__init__()
        self._findings, self._ranks, facts = findings, findings.ranks, findings.facts
        self._dtype = np.dtype(np.complex128 if facts.is_complex else np.float64)
        self._zero = 4 * EPSILON * math.sqrt(max(*facts.shape, 4))
        """The largest pivot that rounding can leave of a dependent column."""
        self._triangle: Triangle | None = None
        work = self.work(facts) + (20 + _levels(facts)) * facts.shape[1] ** 2
        self._quote = Quote(work, work, work)
        self._pool = self._ranks.shared(self._pool_everywhere, type(self).__name__)

    @staticmethod
    @abstractmethod
    def work(facts: Facts) -> float: ...

    @abstractmethod
    def _pooled(self, scales: Array) -> Callable[[], Triangle | None]:
        """Pool what it takes. Returns what makes the triangle from that, on the coordinator."""

    def quote(self) -> Quote:
        return self._quote

    def advance(self) -> None:
        make = self._pooled(self._whole(self.scales))

        def survey() -> Knowledge:
            self._triangle = found = make()
            if found is None:
                return Knowledge(0.0, 1.0, 0)
            return Knowledge(*found.extremes, found.rank, found.usual)

        found = self._ranks.space.decide(survey)
        if found.least * self._worst_condition >= found.greatest:
            self.knowledge, self._quote = found, FREE
        else:
            self._triangle, self._quote = None, NEVER

    def _pool_everywhere(self, scales: Array, form: Form | None) -> Array:
        if len(scales) > SMALL:
            self._ranks.effort.reserve(_COPIES * self._dtype.itemsize * len(scales) ** 2)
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
        return by_rows(self.scales, self._ranks.space.ownership.part_of(self._decide(task)))

    def _unit_offset(self, offset: Array | None) -> Array | None:
        if offset is None or (self.knowledge and self.knowledge.rank == self._findings.columns):
            return None
        return self._whole(by_rows(self._findings.lengths, offset))

    @property
    def scales(self) -> Array:
        return self._findings.unit_scales

    def apply(self, descent: Array) -> Array:
        return self.correct(descent, None)

    def correct(self, descent: Array, offset: Array | None) -> Array:
        pulls, away = self._whole(by_rows(self.scales, descent)), self._unit_offset(offset)
        return self._step(lambda triangle: triangle.solve(pulls, away))

    def correct_from_rows(self, damping: Array, factor: float, offset: Array | None) -> Array:
        scales, away, damp = (
            self._whole(self.scales),
            self._unit_offset(offset),
            self._findings.damp,
        )
        side = self._whole(damping) * factor * pooling.LAST
        root = self._pool(scales, Form(graded=True, side=factor, lane=self._ranks.route.lane))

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
            faces = Faces(triangle, self._zero)
            box = Box(alone(len(descent), descent.dtype), faces, descent, (lower, upper))
            is_found = box.minimise(triangle.scales > 0, space.is_pressed)
            return box.d, is_found

        step, is_found = self._decide(solve)
        return space.ownership.part_of(step), is_found

    def variances(self) -> Array:
        return self._ranks.space.ownership.part_of(self._decide(Triangle.variances))


class PooledGram(Pooled):
    """For small systems, where the stages of a sparse factor would cost more than its work."""

    _worst_condition = _WORST_GRAM_CONDITION

    @staticmethod
    def work(facts: Facts) -> float:
        m, n = facts.shape
        own = (3 * facts.entries + min(4 * facts.pairs, m * n * n / 50)) / facts.ranks
        return own + n**3 / 60 if n <= SMALL else math.inf

    @property
    def is_rough(self) -> bool:
        found = self.knowledge
        return found is not None and found.greatest > _PLAIN_CONDITION * found.least

    def _pooled(self, scales: Array) -> Callable[[], Triangle | None]:
        gram = self._pool(scales, None)
        gram[np.diag_indices(len(gram))] += (self._findings.damp * scales) ** 2
        return partial(Triangle.of_gram, gram, scales)


class PooledQr(Pooled):
    _worst_condition, is_rough = _HOPELESS_CONDITION, False

    @staticmethod
    def work(facts: Facts) -> float:
        m, n = facts.shape
        work = m * n * (2 + n / 8) / facts.ranks + (1 + _levels(facts)) * n**3 / 6
        return max(work, 1.01 * PooledGram.work(facts)) if n <= SMALL else work * _fits(n)

    def _pooled(self, scales: Array) -> Callable[[], Triangle | None]:
        space, damp = self._ranks.space, self._findings.damp
        # LAPACK cannot be interrupted.
        if space.agreed(self._ranks.effort.seconds_left() < SECONDS * len(scales) ** 3 / 3):
            raise Interruption
        form = Form(self._findings.scales.is_graded)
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
        free, measured = space.agreed(found and len(found.free)), self._findings.scales
        if free and measured.row_spread > 10:
            found, free = self._with_unit_rows(scales)
        if free and measured.has_heavy_rows:
            as_given = np.sign(scales)
            other, fewer = self._with_unit_rows(as_given)
            found, scales = (other, as_given) if fewer < free else (found, scales)
        if space.agreed(found and found.is_delicate):
            self._refine(found, scales)
        return found

    def _with_unit_rows(self, scales: Array) -> tuple[Dependence | None, int]:
        """And how many columns are then free."""
        space, root = self._ranks.space, self._pool(scales, Form(unit_rows=True))
        found = space.on_coordinator(lambda: Dependence(root, scales, self._zero, True))
        return found, space.agreed(len(found.free) if found else 0)

    def _root(self, scales: Array, form: Form, damp: float) -> Array:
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
            root = self._pool(scales, Form(unit_rows=True, trials=trials))
            if space.decide(partial(Dependence.correct, found, root)):
                return


def _levels(facts: Facts) -> int:
    return math.ceil(math.log2(facts.ranks))


def _fits(unknowns: int) -> float:
    return 1.0 if unknowns <= _MOST_FOR_QR else math.inf
