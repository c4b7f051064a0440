"""Seeded random signs z, for which the mean of ``z^H P z`` estimates a trace (Girard, 1989).

With ``M = A^H A + damp^2 L^H L``, the residual's degrees of freedom are

    m - trace(A M^-1 A^H)  =  m - n + trace(damp^2 L M^-1 L^H)

The second has its signs on the rows of the penalty, or on the unknowns, so the order of A's rows
makes no difference. But with no rows to spare it would cancel, so then the first serves.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.parallel.generic import generic_at, generic_vector
from dkz_mpi.parallel.requests import RowVector
from dkz_mpi.system import Array


class TraceProbes:
    """They are the right-hand sides of the ``lanes``. Every rank makes one."""

    def __init__(self, cache: MatrixCache, count: int, measurements: int) -> None:
        self._route, self._has_penalty = cache.ranks.route, cache.traits.has_penalty
        self.lanes, self._measurements = range(1, 1 + count), measurements
        # Quadrature finds trace(H) itself, which takes rows to spare.
        spare = 1.0 if self._has_penalty else 1.1
        self.are_on_penalty = measurements >= spare * cache.traits.shape[1]
        for block in self._route.network.forest.blocks.values():
            numbers = np.arange(block.start, block.start + block.rows)
            has_sign = (block.norms < np.inf) & (block.is_penalty == self.are_on_penalty)
            roots = 1 if block.scales is None else np.where(block.scales, block.scales, 1)
            for lane in self.lanes:
                signs = np.where(has_sign, np.sign(generic_at(numbers, lane)), 0)
                self._route.row_vector(block, RowVector.B, lane)[...] = signs / roots

    def start(self, lane: int) -> Array:
        """The lane's x0, which is the right-hand side of a plain damping."""
        space = self._route.space
        if self._has_penalty or not self.are_on_penalty:
            return space.zeros()
        return np.sign(generic_vector(space, lane)).astype(space.dtype)

    def freedom(
        self, cache: MatrixCache, damp: float, solve: Callable[[int, Array], Array]
    ) -> float:
        """``solve(lane, descent)`` returns ``M^-1 descent``. Collective over the team."""
        route, total = self._route, 0.0
        for lane in self.lanes:
            route.lane = lane
            descent = route.A.residual(route.space.zeros(), 1.0, is_zero=True).vector
            descent = descent + cache.damp * (cache.damp * self.start(lane))
            x, route.lane = solve(lane, descent), 0
            # <descent, M^-1 descent>, in a form whose error is the square of that of x
            total += 2 * route.space.dot(descent, x) - cache.image_norm(x) ** 2
        total /= len(self.lanes)
        if self.are_on_penalty:
            return self._measurements - cache.nonzero_columns + total / damp / damp
        return self._measurements - total
