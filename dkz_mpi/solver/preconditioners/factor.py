"""The pooled factor: what it would cost, making it, and using it from split vectors.

The coordinator alone holds it. It comes from the Gram matrix where that is well conditioned, which
is quick, and otherwise from QR.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.kernels.select import EPSILON
from dkz_mpi.network.route import Route
from dkz_mpi.solver.preconditioners import pooling
from dkz_mpi.solver.preconditioners.dependence import Dependence
from dkz_mpi.solver.preconditioners.pooling import Form
from dkz_mpi.solver.preconditioners.scales import inverse
from dkz_mpi.solver.preconditioners.triangle import Triangle
from dkz_mpi.system import Array

MOST_UNKNOWNS = 4096
OVERHEAD = 30_000
"""What Python and messages add to a pass, in entries."""
_HOST_BYTES = 2 << 30  # that the ranks of one host may take for it, unless the caller asks
GRADED = 1e3  # the spread of the rows from which QR must take care of the short ones
# The Gram matrix squares the condition. Up to the first its inverse gives standard errors, and up
# to the second it still corrects x.
_PLAIN_CONDITION, WORST_GRAM_CONDITION = 1e3, 1e6
_HOPELESS_CONDITION = 1e100
_CORRECTIONS = 6  # of the null vectors


class Costs(NamedTuple):
    """In the time that a pass takes for one entry. They come from counts, so that runs repeat."""

    one_pass: float
    gram: float
    qr: float

    @classmethod
    def of(cls, shape: tuple[int, int], entries: int, pairs: float, hosts: list[str]) -> Costs:
        """``pairs`` sums the rows' squared numbers of entries. Infinity rules a factor out."""
        (m, n), ranks = shape, len(hosts)
        one_pass = entries / ranks + OVERHEAD
        memory = 24 * n * n * max(Counter(hosts).values())
        if n > MOST_UNKNOWNS or memory > _HOST_BYTES or pairs == math.inf:
            return cls(one_pass, math.inf, math.inf)
        levels = math.ceil(math.log2(ranks))
        gram = (3 * entries + min(4 * pairs, m * n * n / 50)) / ranks + n**3 / 60
        qr = m * n * (2 + n / 8) / ranks + (1 + levels) * n**3 / 6
        return cls(one_pass, gram + (20 + levels) * n * n, qr + (20 + levels) * n * n)


class Factor:
    """For A with its damping rows.

    Every rank calls `attach`; the rest is collective over the team.
    """

    def __init__(self, equations: int, is_complex: bool) -> None:
        self._dtype = np.dtype(np.complex128 if is_complex else np.float64)
        self._equations = equations
        self.triangle: Triangle | None = None
        """On the coordinator."""
        self.is_ready = self.has_tried_gram = self.has_tried_qr = False
        self.rank, self.least, self.greatest = 0, 0.0, 0.0

    def attach(self, route: Route) -> None:
        self._route = route
        self._pool = route.shared(self._pool_everywhere)
        self._exact = route.shared(partial(pooling.exact_gradient, route))

    @property
    def zero(self) -> float:
        """The largest pivot that rounding can leave of a dependent column."""
        return 4 * EPSILON * math.sqrt(max(self._equations, self._route.space.unknowns, 4))

    @property
    def is_rough(self) -> bool:
        """Whether QR would give a more accurate inverse."""
        return not self.has_tried_qr and self.greatest > _PLAIN_CONDITION * self.least

    def try_gram(self, lengths: Array, damp: float) -> None:
        """``lengths`` are those of this rank's columns, with the damping rows."""
        space, self.has_tried_gram = self._route.space, True
        scales = inverse(space.ownership.whole(lengths))
        gram = self._pool(scales, None)

        def make() -> Triangle | None:
            gram[np.diag_indices(len(gram))] += (damp * scales) ** 2
            return Triangle.of_gram(gram, scales)

        self._adopt(make, WORST_GRAM_CONDITION)

    def try_qr(self, lengths: Array, damp: float, row_spread: float) -> None:
        space, self.has_tried_qr, graded = self._route.space, True, row_spread > GRADED
        scales = inverse(space.ownership.whole(lengths))
        root = self._root(scales, damp, Form(graded))
        found = space.on_coordinator(lambda: Dependence(root, scales, self.zero))
        if space.agreed(found and len(found.free)) and row_spread > 10:
            unit_rows = self._root(scales, damp, Form(unit_rows=True))
            found = space.on_coordinator(lambda: Dependence(unit_rows, scales, self.zero, True))
        if not damp and space.agreed(found and found.is_delicate):
            self._refine(found, scales)
        self._adopt(
            lambda: Triangle.of_root(root, scales, found) if found else None, _HOPELESS_CONDITION
        )

    def _root(self, scales: Array, damp: float, form: Form) -> Array:
        root = self._pool(scales, form)
        if not damp:
            return root
        whole = self._route.space.on_coordinator(
            lambda: pooling.reduced(root, np.diag(damp * scales), True)
        )
        return root if whole is None else whole

    def _refine(self, found: Dependence | None, scales: Array) -> None:
        """Make the null vectors fit each row, since a root mixes the rows and their rounding."""
        space = self._route.space
        for _ in range(_CORRECTIONS):
            trials = space.agreed((found.free, found.trials) if found else None)
            root = self._pool(scales, Form(unit_rows=True, trials=trials))
            if space.decide(partial(Dependence.correct, found, root)):  # type: ignore[arg-type]
                return

    def _pool_everywhere(self, scales: Array, form: Form | None) -> Array:
        if form is None:
            return pooling.gram(self._route, scales, self._dtype)
        dtype = self._route.dtype if form.side else self._dtype
        return pooling.square_root(self._route, scales, dtype, form)

    def augmented(
        self, lengths: Array, damp: float, damping_residual: Array, factor: float
    ) -> Array:
        """On the coordinator: what `Triangle.solve_directly` takes, for ``factor`` times the
        residual."""
        whole = self._route.space.ownership.whole
        scales, side = inverse(whole(lengths)), whole(damping_residual) * factor * pooling.LAST
        root = self._pool(scales, Form(graded=True, side=factor, lane=self._route.lane))
        if damp and self.triangle:
            root = pooling.reduced(root, np.column_stack([np.diag(damp * scales), side]), True)
        return root

    def _adopt(self, make: Callable[[], Triangle | None], worst_condition: float) -> None:
        """Have the coordinator make a triangle, and keep it if its condition allows."""

        def survey() -> tuple[int, float, float]:
            self.triangle = found = make()
            return (found.rank, *found.extremes) if found else (0, 0.0, 1.0)

        self.rank, self.least, self.greatest = self._route.space.decide(survey)
        self.is_ready = self.least * worst_condition >= self.greatest
        if not self.is_ready:
            self.triangle = None

    def exact_descent(self, x: Array, centre: Array, damp: float, factor: float) -> Array:
        """For whole vectors: ``factor * (A^H r - damp^2 (x - centre))``, on the coordinator.

        It is computed in twice the precision, and ``factor`` is a power of 2.
        """
        total, each = self._exact(x, factor, self._route.lane), np.arange(len(x))
        if damp:
            rows: Any = np.zeros_like(total)
            pooling.add_products(rows, each, np.full(len(x), damp), each, np.array([centre, 0 * x]))
            pooling.add_products(rows, each, np.full(len(x), -damp), each, np.array([x, 0 * x]))
            pooling.add_products(total, each, np.full(len(x), damp), each, factor * rows)
        return np.asarray(total.sum(axis=0))
