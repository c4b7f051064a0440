"""Probe a new preconditioner and solve with it at once, so that both share its messages.

Until the probe has ended, nobody knows whether the steps stray into the null space of A. So they
are provisional: that part is taken out afterwards, and all are undone if the probe fails.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dkz_mpi.auto.candidates import Candidates
from dkz_mpi.iterations.least_squares import least_squares
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.state import Step
from dkz_mpi.precondition.base import Preconditioner
from dkz_mpi.precondition.diagonal import preconditioned
from dkz_mpi.system import Array


def measure_beside_lsqr(
    monitor: Monitor, candidates: Candidates, M: Preconditioner, hands_over: Callable[[Step], bool]
) -> None:
    """The x that this leaves has yet to be judged. Collective over the team."""
    point = monitor.point
    if point.bounds is not None:  # which a projection would leave
        candidates.measure(M)
        return
    monitor.fallback = before = point.x.copy()
    shared = _SharedPreconditioner(candidates, M)
    if not M.failure:
        both = preconditioned(monitor.cache, M)._replace(apply=shared.apply_for_solve)
        least_squares(monitor, both, hands_over=lambda step: bool(M.failure) or hands_over(step))
    shared.finish_probe()
    monitor.fallback = None
    if (measured := candidates.measured.get(M.name)) is None:
        point.move_to(before)
        monitor.measure()
    elif measured.null_space.dimension:
        point.move_to(before + measured.null_space.project(point.x - before))


class _SharedPreconditioner:
    """Each time that the solve needs M, the probe takes a step, and one application serves both."""

    def __init__(self, candidates: Candidates, M: Preconditioner) -> None:
        self._M, self._steps = M, candidates.steps_of_measuring(M, self._apply_for_probe)
        self._waiting: Array | None = None
        """The solve's vector, until it has gone through M as a second column."""
        self._image = np.empty(0)
        """M times that vector."""
        next(self._steps, None)

    def apply_for_solve(self, descent: Array) -> Array:
        self._waiting = descent
        next(self._steps, None)
        if self._waiting is None:
            return self._image
        self._waiting = None
        return self._M.apply(descent)

    def _apply_for_probe(self, descent: Array) -> Array:
        if self._waiting is None:
            return self._M.apply(descent)
        images = self._M.apply(np.column_stack([descent, self._waiting]))
        self._waiting, self._image = None, np.ascontiguousarray(images[:, 1])
        return np.ascontiguousarray(images[:, 0])

    def finish_probe(self) -> None:
        for _ in self._steps:
            pass
