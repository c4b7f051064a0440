"""Random signs z, for which ``z^H (I - H) z`` estimates the trace of I - H (Girard, 1989).

They are the right-hand side of a second problem, and that form is its least objective.

Each sign is a square wave of a *key*, which the residual r gives to its row. So the order of the
rows makes no difference. The wave is continuous, so rounding makes none either.
"""

from __future__ import annotations

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.parallel.generic import generic_at
from dkz_mpi.parallel.requests import RowVector
from dkz_mpi.regularise.gsvd import FEW_UNKNOWNS
from dkz_mpi.system import Array


def signs(keys: Array, numbers: Array, frequency: float, world: World) -> Array:
    """One for each of this rank's keys, with a mean square of 1 over all ranks. Collective.

    Where many keys are alike, as with sparse counts, the signs follow the ``numbers`` instead.
    """
    logs = np.log(np.abs(keys.real[keys.real != 0]))
    world.reduce(mean := np.array([logs.sum(), len(logs)]))
    # Beyond the geometric mean of the keys, the wave goes with their logarithm.
    phases = frequency * np.arcsinh(keys.real / np.exp(mean[0] / (mean[1] or 1)))
    z = np.clip(10 * np.sin(phases), -1, 1)
    repeats = np.unique(phases.round(), return_counts=True)[1]
    world.reduce(sums := np.array([repeats @ (repeats - 1), len(z) ** 2, len(z), z @ z]))
    equal_pairs, pairs, count, square = sums
    if FEW_UNKNOWNS * equal_pairs > pairs:
        return np.asarray(np.sign(generic_at(numbers, 1)))
    return np.asarray(z * np.sqrt(count / (square or 1)))


class TraceProbe:
    """It has lane 1. Every rank makes one. The rest is collective over the team."""

    def __init__(self, cache: MatrixCache, measurements: int) -> None:
        self._route, self._measurements = cache.ranks.route, measurements
        # Without a penalty the keys are smooth and exact. With one, they are noise from a solve.
        self._frequency = 400 if cache.traits.has_penalty else 1e4
        self._put, self._count = self._route.shared(self._put_everywhere), 0

    def deal(self, x: Array) -> None:
        """The keys are ``A A^H r``. Any penalty must have the weight 0, and r no offset."""
        A = self._route.A
        A.keep_image(A.residual(x, 1.0).vector.copy(), RowVector.U)
        self._put()

    def _put_everywhere(self) -> None:
        route, parts = self._route, []
        for block in route.network.forest.blocks.values():
            route.row_vector(block, RowVector.B, 1).fill(0)
            if not block.is_penalty:
                parts.append((block, np.flatnonzero(block.norms < np.inf)))
        keys = [route.row_vector(block, RowVector.U, 0)[rows] for block, rows in parts]
        numbers = [block.start + rows for block, rows in parts]
        z = signs(np.hstack([[], *keys]), np.hstack([[], *numbers]), self._frequency, route.world)
        self._count = sum(route.world.allgather(len(z)))
        for block, rows in parts:
            mine, z = np.split(z, [len(rows)])
            roots = 1 if block.scales is None else block.scales[rows]
            route.row_vector(block, RowVector.B, 1)[rows] = mine / roots

    def freedom(self, least_objective: Array) -> Array:
        """``trace(I - H)``. A row of zeros has no sign, and adds 1."""
        return self._measurements - self._count + least_objective
