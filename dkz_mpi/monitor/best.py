"""The best x that a solve has measured, for when it is stopped."""

from __future__ import annotations

import math

from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.monitor.state import Point
from dkz_mpi.system import Array


class Best:
    """The x with the least objective so far. Everything is collective over the team."""

    def __init__(self, point: Point, cache: MatrixCache) -> None:
        self._point, self._cache = point, cache
        self._x: Array | float = 0.0
        self.objective = math.inf
        """The square root of the least objective: the residual's norm with any damping rows."""

    def forget(self) -> None:
        """Forget the best x, when the solve starts again."""
        self._x, self.objective = 0.0, math.inf

    def objective_at(self, stacked_residual: float) -> float:
        """Return ``sqrt(r^2 + damp^2 |x - x0|^2)``, for the residual r with the penalty's rows."""
        point, damp = self._point, self._cache.damp
        distance = self._cache.ranks.space.norm(point.x - point.x0) if damp else 0.0
        return math.hypot(stacked_residual, damp * distance)

    def see(self, stacked_residual: float, is_zero: bool = False) -> None:
        """Keep the present x, whose residual has been measured, if it is the best so far."""
        if (objective := self.objective_at(stacked_residual)) < self.objective:
            self._x = 0.0 if is_zero else self._point.x.copy()
            self.objective = objective

    def improve(self) -> bool:
        """Move the x just measured to the minimum on its line to the best. Returns whether it has.

        A sweep on noisy rows overshoots, but its direction is good.
        """
        point, best = self._point, self.objective
        if (now := self.objective_at(point.stacked_residual)) <= best or best == math.inf:
            return False
        t = 0.0
        if now < math.inf:
            # On x_best + t d, with d = x - x_best, the minimum is at
            # t = (1 + (best^2 - now^2) / |A d|^2) / 2.
            length = self._cache.image_norm(point.x - self._x) or math.inf
            t = (1 + (best - now) / length * ((best + now) / length)) / 2
        point.move_to(self._x + t * (point.x - self._x) if t > 1e-9 else self._x)
        return True
