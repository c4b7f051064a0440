"""Random signs z, for which ``z^H (I - H) z`` estimates the trace of I - H (Girard, 1989).

They are the right-hand side of a second problem, and that form is its least objective.

Each sign is a square wave of a *key*, which the residual r gives to its row. So the order of the
rows makes no difference. The wave is continuous, so rounding makes none either.
"""

from __future__ import annotations

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.parallel.generic import generic_at
from dkz_mpi.parallel.requests import RowVector
from dkz_mpi.parallel.route import Route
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


def store_signs(route: Route, has_penalty: bool) -> int:
    """Fill `RowVector.SIGNS`, from the keys that the rows have in u. Collective over all ranks.

    Returns how many there are. A row of zeros gets none, and adds 1 to the trace.
    """
    blocks = [block for block in route.network.forest.blocks.values() if not block.is_penalty]
    parts = [(block, np.flatnonzero(block.norms < np.inf)) for block in blocks]
    keys = np.hstack([[], *(route.row_vector(b, RowVector.U)[rows] for b, rows in parts)])
    numbers = np.hstack([[], *(block.start + rows for block, rows in parts)])
    # Without a penalty the keys are smooth and exact. With one, they are noise from a solve.
    z = signs(keys, numbers, 400 if has_penalty else 1e4, route.world)
    for block in route.network.forest.blocks.values():
        route.row_vector(block, RowVector.SIGNS).fill(0)
    for block, rows in parts:
        mine, z = np.split(z, [len(rows)])
        roots = 1 if block.scales is None else block.scales[rows]
        route.row_vector(block, RowVector.SIGNS)[rows] = mine / roots
    return sum(route.world.allgather(len(keys)))
