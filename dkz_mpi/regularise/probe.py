"""Random signs z, for which ``z^H P z`` estimates the trace of P (Girard, 1989).

They are the right-hand side of a second problem, whose least objective phi gives the residual's
degrees of freedom. With p signs on the rows of the penalty, or on the unknowns as their x0,

    trace(I - H) = m - n + p - phi / damp^2

With no rows to spare that would cancel. The signs then lie on the rows of A, and it is m - p + phi.
They follow keys that come from the data, so that the order of the equations and of the unknowns
makes no difference.
"""

from __future__ import annotations

import numpy as np

from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.parallel.generic import generic_at, generic_by_key
from dkz_mpi.parallel.requests import RowVector
from dkz_mpi.system import Array


class TraceProbe:
    """It has lane 1. Every rank makes one. The rest is collective over the team."""

    def __init__(self, cache: MatrixCache, measurements: int, may_pool: bool) -> None:
        self._route, self._has_penalty = cache.ranks.route, cache.traits.has_penalty
        self._measurements, self._may_pool = measurements, may_pool
        fewest = (1.0 if self._has_penalty else 1.1) * cache.traits.shape[1]
        self._is_on_rows = measurements < fewest
        self._put, self._count = self._route.shared(self._put_everywhere), 0
        self.x0: Array | None = None

    def deal(self, x0: Array) -> None:
        A, team = self._route.A, self._route.space.team
        self._put(False)
        if self._has_penalty:  # b would bring any offset into the keys
            keys = A.adjoint_of_u(x0, penalty_only=True).copy()
        else:
            keys = A.residual(x0, 1.0).vector.copy()
        if self._is_on_rows:
            A.keep_image(keys, RowVector.U)
            self._put(True)
        elif not self._has_penalty:
            self.x0 = np.sign(generic_by_key(keys.real, team))

    def _put_everywhere(self, is_on_rows: bool) -> None:
        """On A's rows by the keys in u, or else on the penalty's by their numbers."""
        route, blocks = self._route, self._route.network.forest.blocks.values()
        us = [route.row_vector(block, RowVector.U, 0) for block in blocks]
        drawn = [generic_at(block.start + np.arange(block.rows), 1) for block in blocks]
        if is_on_rows and self._may_pool:
            keys = [u + np.inf if b.is_penalty else u for b, u in zip(blocks, us, strict=True)]
            dealt = generic_by_key(np.concatenate([np.empty(0), *keys]).real, route.world)
            drawn = np.split(dealt, np.cumsum([len(u) for u in us]))[:-1]
        for block, u, mine in zip(blocks, us, drawn, strict=True):
            u[...] = np.where((block.norms < np.inf) & (block.is_penalty != is_on_rows), mine, 0)
            roots = 1 if block.scales is None else np.where(block.scales, block.scales, 1)
            route.row_vector(block, RowVector.B, 1)[...] = np.sign(u) / roots  # u keeps the draws
        self._count = sum(route.world.allgather(sum(map(np.count_nonzero, us))))

    def freedom(self, root_of_phi: Array, damp: Array, cache: MatrixCache) -> Array:
        if self._is_on_rows:
            return np.asarray(self._measurements - self._count + root_of_phi**2)
        spare = self._count - cache.nonzero_columns if self._has_penalty else 0
        return np.asarray(self._measurements + spare - (root_of_phi / damp) ** 2)
