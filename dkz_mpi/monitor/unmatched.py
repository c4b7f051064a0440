"""End a solve with an operator whose ``rmatvec`` is only roughly its adjoint.

The gradient is then unknown, so nothing can show that x is a minimum, and an iteration may at last
diverge. Only the true residual counts.
"""

from __future__ import annotations

import math

from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.result import Status

_FIRST = 20  # iterations before the first review
_LEVEL = 0.98  # what a doubling of the iterations leaves of a residual that has levelled off


class UnmatchedAdjoint:
    """Watches the solve, and stalls it once the least residual so far no longer falls."""

    def __init__(self) -> None:
        self._review, self._least = _FIRST, math.inf

    def __call__(self, monitor: Monitor) -> Status | None:
        if monitor.log.iteration < self._review or monitor.goal.is_fixed_count:
            return None
        monitor.look()
        least = min(each.residual_norm for each in monitor.log.history)
        before, self._least, self._review = self._least, least, 2 * self._review
        return Status.STALLED if least > _LEVEL * before else None


def status_despite_mismatch(monitor: Monitor, status: Status) -> Status:
    """Return the status that can be claimed. Without an answer, go to the best x. Collective."""
    if status is Status.LEAST_SQUARES:
        return Status.STALLED
    if status.answered:
        return status
    monitor.stop = monitor.stop or Status.STALLED
    return monitor.finish(monitor.stop)
