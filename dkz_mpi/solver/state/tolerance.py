"""The residual at which a solve has converged."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

from dkz_mpi.network import orders
from dkz_mpi.network.orders import Asking
from dkz_mpi.network.space import Space
from dkz_mpi.options import Goal
from dkz_mpi.solver.findings.scales import Scales, spread
from dkz_mpi.solver.state.point import Point

_UNIT_SLACK = 10  # so that rows of about one length meet both tolerances together
_EVEN_ROWS = 100  # the spread of their lengths up to which scaling the columns shows nothing new


class Tolerance:
    """The residual must be small as it is, and also when every row has length 1.

    Otherwise one long row could meet the tolerance for all.
    """

    def __init__(self, space: Space, scales: Scales, goal: Goal, rhs_norm: float) -> None:
        self._space, self._scales, self._goal, self.rhs_norm = space, scales, goal, rhs_norm
        self.target = self.residual = self._residual()
        """The caller's tolerance, and the residual at which the other tests should pass too."""
        self._rhs_norms: dict[bool, float] = {}
        self._is_homogeneous, self._unit_residual = False, math.inf

    def _residual(self) -> float:
        goal = self._goal
        # A small residual says nothing about the damped problem.
        return -1.0 if goal.damp or goal.l1 else max(goal.rtol * self.rhs_norm, goal.atol)

    def find_scale(self, point: Point) -> Asking[None]:
        """Where b is 0, the residual of x0 takes its place."""
        if not self.rhs_norm and self._space.norm(point.centre):
            self.rhs_norm = (yield orders.residual(keep=False), point.centre).other
            self.target = self.residual = self._residual()
            self._is_homogeneous = True

    @contextmanager
    def tightened(self, residual: float, unit_residual: float) -> Iterator[None]:
        """Ask for smaller residuals for a while."""
        before, self._unit_residual = self.residual, unit_residual
        self.residual = self.target = min(residual, before)
        yield
        self.residual = self.target = before
        self._unit_residual = math.inf

    def is_in_doubt(self, point: Point) -> bool:
        """Whether the measurement just made calls for a `review`."""
        if point.norm == 0:
            self._rhs_norms[False] = point.unit_residual
        return self._goal.atol < point.residual <= self.residual

    def review(self, point: Point) -> Asking[None]:
        """Lower the target as far as the rescaled rows ask."""
        excess = yield from self._excess(point, False, point.unit_residual)
        if excess <= 1 and self._columns_may_matter(excess):
            unit_norm = (yield orders.weigh(orders.RESIDUAL, True), point.x).unit_norm
            excess = yield from self._excess(point, True, unit_norm)
        self.target = (
            self.residual if excess <= 1 else max(point.residual / excess, self._goal.atol)
        )

    def _columns_may_matter(self, excess: float) -> bool:
        """Whether the test could fail with unit columns. If so, the rows are measured for those."""
        scales = self._scales
        if scales.sizes.row_spread <= _EVEN_ROWS:
            return False
        # Scaling the columns changes the rows' weights by at most their spread.
        return excess * spread(self._space, scales.columns) > 1 and bool(scales.row_spread)

    def _excess(self, point: Point, unit_columns: bool, unit_residual: float) -> Asking[float]:
        """How far the residual is above what it may be when every row has length 1."""
        if unit_columns not in self._rhs_norms:
            order = orders.weigh(orders.B, unit_columns)
            reply = yield order._replace(t=-float(self._is_homogeneous)), point.centre
            self._rhs_norms[unit_columns] = reply.unit_norm
        allowed = max(_UNIT_SLACK * self._goal.rtol, 1e-10) * self._rhs_norms[unit_columns]
        allowed = allowed if unit_columns else min(allowed, self._unit_residual)
        return unit_residual / allowed if allowed else math.inf if unit_residual else 0.0
