"""Random signs z, for which ``z^H P z`` estimates the trace of P (Girard, 1989).

They are the right-hand side of a second problem, whose least objective phi gives the residual's
degrees of freedom. With p signs on the rows of the penalty, or on the unknowns as their x0,

    trace(I - H) = m - n + p - phi / damp^2

With no rows to spare that would cancel. The signs then lie on the rows of A, and it is m - p + phi.

Each sign is a square wave of a *key*, which the residual r gives to its row or unknown. So their
order makes no difference. The wave is continuous, so rounding makes none either.
"""

from __future__ import annotations

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.parallel.generic import generic_at
from dkz_mpi.parallel.requests import RowVector
from dkz_mpi.regularise.gsvd import FEW_UNKNOWNS
from dkz_mpi.rows.columns import as_array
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
        self._route, self._has_penalty = cache.ranks.route, cache.traits.has_penalty
        fewest = (1.0 if self._has_penalty else 1.1) * cache.traits.shape[1]
        self._measurements, self._is_on_rows = measurements, measurements < fewest
        # Without a penalty the keys are smooth and exact. With one, they are noise from a solve.
        self._frequency = 400 if self._has_penalty else 1e4
        self._put, self._count = self._route.shared(self._put_everywhere), 0
        self.x0: Array | None = None

    def deal(self, x: Array) -> None:
        """From an x whose residual has no offset, while any penalty has the weight 0.

        The keys are ``A^H r``, or their image.
        """
        A, space = self._route.A, self._route.space
        keys = A.residual(x, 1.0).vector.copy()
        A.keep_image(keys, RowVector.U)
        self._put()
        if not (self._has_penalty or self._is_on_rows):
            self.x0 = signs(keys, as_array(space.ownership.owned), self._frequency, space.team)

    def _put_everywhere(self) -> None:
        """On the rows of A or of the penalty, by the keys in u."""
        route, parts = self._route, []
        for block in route.network.forest.blocks.values():
            route.row_vector(block, RowVector.B, 1).fill(0)
            if block.is_penalty != self._is_on_rows:
                parts.append((block, np.flatnonzero(block.norms < np.inf)))
        keys = [route.row_vector(block, RowVector.U, 0)[rows] for block, rows in parts]
        numbers = [block.start + rows for block, rows in parts]
        z = signs(np.hstack([[], *keys]), np.hstack([[], *numbers]), self._frequency, route.world)
        self._count = sum(route.world.allgather(len(z)))
        for block, rows in parts:
            roots = 1 if block.scales is None or block.is_penalty else block.scales[rows]
            route.row_vector(block, RowVector.B, 1)[rows], z = (
                z[: len(rows)] / roots,
                z[len(rows) :],
            )

    def freedom(self, root_of_phi: Array, damp: Array, cache: MatrixCache) -> Array:
        if self._is_on_rows:
            return np.asarray(self._measurements - self._count + root_of_phi**2)
        spare = self._count - cache.nonzero_columns if self._has_penalty else 0
        return np.asarray(self._measurements + spare - (root_of_phi / damp) ** 2)
