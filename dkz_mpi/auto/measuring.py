"""Probe a new preconditioner and solve with it at once, so that both share its messages.

Until the probe has ended, nobody knows whether the steps stray into the null space of A. So they
are provisional: that part is taken out afterwards, and all are undone if the probe fails.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from dkz_mpi.auto.candidates import Candidates
from dkz_mpi.iterations.least_squares import least_squares
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.state import Step
from dkz_mpi.parallel.pairing import paired
from dkz_mpi.precondition.base import Preconditioner
from dkz_mpi.precondition.diagonal import preconditioned


def measure_beside_lsqr(
    monitor: Monitor, candidates: Candidates, M: Preconditioner, hands_over: Callable[[Step], bool]
) -> None:
    """The x that this leaves has yet to be judged. Collective over the team."""
    point = monitor.point
    # A projection would leave the bounds, and other right-hand sides would start a second probe.
    if point.bounds is not None or monitor.side.column is not None:
        candidates.measure(M)
        return
    monitor.fallback = before = point.x.copy()
    with paired(M.apply, partial(candidates.measure, M)) as apply:
        if not M.failure:
            shared = preconditioned(monitor.cache, M)._replace(apply=apply)
            least_squares(monitor, shared, hands_over=lambda s: bool(M.failure) or hands_over(s))
    monitor.fallback = None
    if (measured := candidates.measured.get(M.name)) is None:
        point.move_to(before)
        monitor.measure()
    elif measured.null_space.dimension:
        point.move_to(before + measured.null_space.project(point.x - before))
