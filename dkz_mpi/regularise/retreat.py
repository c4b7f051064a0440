"""What a stopped solve with kinks returns: never an x whose objective is above that of the start.

Its first steps need not descend. Those of Huber's loss see no outliers yet, and those of l1 have
poor multipliers.
"""

from __future__ import annotations

import numpy as np

from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.parallel.requests import Product, RowVector
from dkz_mpi.regularise.nonsmooth import NonsmoothTerms
from dkz_mpi.regularise.terms import TermParameters
from dkz_mpi.system import Array

_HALVINGS = 30


def retreat(
    monitor: Monitor, terms: NonsmoothTerms, parameters: TermParameters, start: Array | float
) -> None:
    """If x is worse than the ``start``, halve its way from there for as long as that helps.

    The ranks hold the residual of x. A start of 0 may be given as a number.
    """
    point, damp = monitor.point, monitor.cache.damp
    # u = b - A start
    monitor.A.ask(
        Product(RowVector.U, -1.0 if np.ndim(start) else 0.0, beta=1.0),
        np.full_like(point.x, start),
    )
    back = start - point.x

    def value(kept: float) -> float:
        away = monitor.space.norm(point.x + (1 - kept) * back - point.x0) if damp else 0.0
        return float(terms.value(parameters, kept)[0] + damp * away * damp * away / 2)

    kept, least, first = 1.0, value(1.0), value(0.0)
    if least <= first:
        return
    while kept > 0.5**_HALVINGS and (found := value(kept / 2)) < least:
        kept, least = kept / 2, found
    point.move_to(start - kept * back if least < first else start)
    monitor.measure()
