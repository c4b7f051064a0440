"""The residual at which a solve has converged."""

from __future__ import annotations

import math

from dkz_mpi.matrix.norms import EVEN_ROWS, Norms, spread
from dkz_mpi.monitor.state import Point
from dkz_mpi.options import Goal
from dkz_mpi.parallel.operator import Operator
from dkz_mpi.parallel.requests import Product, RowVector
from dkz_mpi.parallel.space import Space

_UNIT_SLACK = 10  # so that rows of about one length meet both tolerances together


class Tolerance:
    """The residual must be small as it is, and also when every row has length 1.

    Otherwise one long row could meet the tolerance for all. All is collective over the team.
    """

    def __init__(
        self, A: Operator, space: Space, norms: Norms, goal: Goal, rhs_norm: float
    ) -> None:
        self._A, self._space, self._norms, self._goal = A, space, norms, goal
        self.rhs_norm = rhs_norm
        self.asked = self.target = self._asked()
        """The caller's tolerance, and the lower one at which the unit rows should pass too."""
        self._unit_rhs_norms: dict[bool, float] = {}
        """Of b with unit rows, by whether the columns were scaled first."""
        self._is_homogeneous = False

    def _asked(self) -> float:
        goal = self._goal
        # A small residual says nothing about the damped problem.
        return -1.0 if goal.damp or goal.l1 else max(goal.rtol * self.rhs_norm, goal.atol)

    def find_scale(self, point: Point) -> None:
        """Where b is 0, the residual of x0 takes its place."""
        if not self.rhs_norm and self._space.norm(point.x0):
            self.rhs_norm = self._A.residual(point.x0, keep=False).data_norm
            self.asked = self.target = self._asked()
            self._is_homogeneous = True

    def is_in_doubt(self, point: Point) -> bool:
        """Whether the measurement just made calls for a `review`."""
        if point.norm == 0:
            self._unit_rhs_norms[False] = point.unit_residual
        return self._goal.atol < point.residual <= self.asked

    def review(self, point: Point) -> None:
        """Lower the target by as much as the residual of the unit rows is too large."""
        excess = self._excess(point, False, point.unit_residual)
        if excess <= 1 and self._columns_may_matter(excess):
            of_residual = Product(alpha=0.0, source=RowVector.RESIDUAL, beta=1.0)
            excess = self._excess(point, True, self._unit_norm(of_residual, True, point))
        self.target = self.asked if excess <= 1 else max(point.residual / excess, self._goal.atol)

    def _columns_may_matter(self, excess: float) -> bool:
        """Whether the test could fail with unit columns. If so, the rows are measured for those."""
        norms = self._norms
        if norms.row_spread <= EVEN_ROWS:
            return False
        # Scaling the columns changes the rows' weights by at most their spread.
        return excess * spread(self._space, norms.columns) > 1 and bool(norms.scaled_row_spread)

    def _excess(self, point: Point, unit_columns: bool, unit_residual: float) -> float:
        """How far the residual is above what it may be when every row has length 1."""
        if unit_columns not in self._unit_rhs_norms:
            of_b = Product(alpha=-1.0 if self._is_homogeneous else 0.0, beta=1.0)
            self._unit_rhs_norms[unit_columns] = self._unit_norm(of_b, unit_columns, point)
        allowed = max(_UNIT_SLACK * self._goal.rtol, 1e-10) * self._unit_rhs_norms[unit_columns]
        if allowed:
            return unit_residual / allowed
        return math.inf if unit_residual else 0.0

    def _unit_norm(self, product: Product, unit_columns: bool, point: Point) -> float:
        request = product._replace(all_norms=True, unit_columns=unit_columns)
        return self._A.ask(request, point.x0 if self._is_homogeneous else point.x).unit_norm
