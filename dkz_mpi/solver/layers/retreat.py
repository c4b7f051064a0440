"""What a stopped solve with kinks returns: never an x whose objective is above that of the start.

Its first steps need not descend. Those of Huber's loss see no outliers yet, and those of l1 have
poor multipliers.
"""

from __future__ import annotations

import numpy as np

from dkz_mpi.network import orders
from dkz_mpi.network.orders import Asking
from dkz_mpi.solver.layers.kinks import Kinks
from dkz_mpi.solver.layers.terms import Shape
from dkz_mpi.solver.state.monitor import Monitor
from dkz_mpi.system import Array

_HALVINGS = 30


def retreat(monitor: Monitor, kinks: Kinks, shape: Shape, start: Array | float) -> Asking[None]:
    """If x is worse than the ``start``, halve its way from there for as long as that helps.

    The ranks hold the residual of x. A start of 0 may be given as a number.
    """
    point, damp = monitor.point, monitor.findings.damp
    order = orders.residual(is_zero=not np.ndim(start))._replace(target=orders.U)
    yield order, np.full_like(point.x, start)
    back = start - point.x

    def value(kept: float) -> float:
        away = monitor.space.norm(point.x + (1 - kept) * back - point.centre) if damp else 0.0
        return float(kinks.value(shape, kept)[0] + damp * away * damp * away / 2)

    kept, least, first = 1.0, value(1.0), value(0.0)
    if least <= first:
        return
    while kept > 0.5**_HALVINGS and (found := value(kept / 2)) < least:
        kept, least = kept / 2, found
    point.x[...] = start - kept * back if least < first else start
    point.note_move()
    yield from monitor.measure()
