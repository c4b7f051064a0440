"""Random signs z, for which ``z^H (I - H) z`` estimates the trace of I - H (Girard, 1989).

H takes b to the fit A x. With z in place of b, that form is the least objective.

A sign depends on the number of its row alone. Signs made from the data would be the same in any
order of the rows, but alike on rows that are alike, and that biases the estimate.
"""

from __future__ import annotations

import numpy as np

from dkz_mpi.parallel.generic import generic_at
from dkz_mpi.parallel.requests import RowVector
from dkz_mpi.parallel.route import Route


def store_signs(route: Route) -> int:
    """Fill `RowVector.SIGNS`, and return how many there are. Collective over all ranks.

    The penalty's rows get none. Nor does a row of zeros, which adds 1 to the trace.
    """
    count = 0
    for block in route.network.forest.blocks.values():
        z = route.row_vector(block, RowVector.SIGNS)
        z.fill(0)
        if not block.is_penalty:
            rows = np.flatnonzero(block.norms < np.inf)
            roots = 1 if block.scales is None else block.scales[rows]
            z[rows] = np.sign(generic_at(block.start + rows, 1)) / roots
            count += len(rows)
    return sum(route.world.allgather(count))
