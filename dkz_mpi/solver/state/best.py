"""The best x that a solve has measured, for when it is stopped."""

from __future__ import annotations

import math

from dkz_mpi.solver.findings.findings import Findings
from dkz_mpi.solver.state.point import Point
from dkz_mpi.system import Array


class Best:
    """All is collective over the team."""

    def __init__(self, point: Point, findings: Findings) -> None:
        self._point, self._findings = point, findings
        self._x: Array | float = 0.0
        self.objective = math.inf
        """Its root, which is the residual with any damping rows."""

    def objective_at(self, whole_residual: float) -> float:
        """Of the present x."""
        point, damp = self._point, self._findings.damp
        away = self._findings.ranks.space.norm(point.x - point.centre) if damp else 0.0
        return math.hypot(whole_residual, damp * away)

    def see(self, whole_residual: float, is_zero: bool = False) -> None:
        """Take a measurement of the present x."""
        if (objective := self.objective_at(whole_residual)) < self.objective:
            self._x, self.objective = 0.0 if is_zero else self._point.x.copy(), objective

    def improve(self) -> bool:
        """Move the x just measured to the minimum on its line to the best. Returns whether it has.

        A sweep on noisy rows overshoots, but its direction is good.
        """
        point, best = self._point, self.objective
        if (now := self.objective_at(point.whole_residual)) <= best or best == math.inf:
            return False
        share = 0.0
        if now < math.inf:
            length = self._findings.times(point.x - self._x, back=False)[1] or math.inf
            share = (1 + (best - now) / length * ((best + now) / length)) / 2
        point.x[...] = self._x + share * (point.x - self._x) if share > 1e-9 else self._x
        point.note_move()
        return True
