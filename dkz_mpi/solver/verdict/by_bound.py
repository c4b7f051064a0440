"""Without a factor: the error of x, from the least singular value.

A residual r and a gradient g leave an error of at most ``|r| / least`` and ``|g| / least^2``. Where
rounding keeps both too large to tell, x is judged by how far a run moves it that knew of ``least``.
"""

from __future__ import annotations

from typing import NamedTuple

from dkz_mpi.kernels.select import EPSILON
from dkz_mpi.result import Status
from dkz_mpi.solver.preconditioners.face import Preconditioner
from dkz_mpi.solver.state.monitor import Monitor
from dkz_mpi.solver.verdict import rule
from dkz_mpi.solver.verdict.objective import Objective
from dkz_mpi.system import Array

_ROUGHEST = 0.1  # the relative error that is accepted where no solver could do better


class Weakest(NamedTuple):
    """What is known of the direction that A sees least."""

    least: float
    """Its singular value, preconditioned by ``metric``."""
    metric: Preconditioner
    is_light: bool = False
    """Whether only short rows see it. Rounding in the long ones is then no excuse."""


class Bound:
    """``allowed`` and ``noise`` are errors with unit columns, as of the last `look`."""

    def __init__(self, monitor: Monitor, objective: Objective, weakest: Weakest) -> None:
        self._monitor, self._objective, self.weakest = monitor, objective, weakest
        self.allowed = self.noise = self._size = 0.0

    def look(self) -> None:
        """At the x just measured. Collective over the team."""
        monitor, objective, least = self._monitor, self._objective, self.weakest.least
        rhs_norm, precision = monitor.tolerance.rhs_norm, monitor.findings.facts.precision
        self._size = size = objective.scaled_norm(monitor.point.x)
        rounding = precision * (rhs_norm + size)
        self.noise = rule.blur(rounding, precision / EPSILON * objective.residual, least)
        allowed = rule.allowed_error(objective.rtol, size, rhs_norm)
        self.allowed = rule.despite_offset(allowed, monitor.contrast(), rounding / least)

    @property
    def is_blurred(self) -> bool:
        """Whether rounding leaves x less accurate than was asked."""
        return self._exceeds(self.noise, rule.accuracy(self._objective.rtol) / 2)

    def _exceeds(self, error: float, share: float) -> bool:
        """The second term lets a solution of 0 pass."""
        return error > share * self._size + 1e3 * EPSILON * self._monitor.tolerance.rhs_norm

    def holds_by_residual(self) -> bool:
        least, metric, _ = self.weakest
        return metric.is_diagonal and self._objective.residual <= self.allowed * least

    def holds(self, descent: Array) -> bool:
        """Given the descent direction just measured, projected if there are bounds."""
        (least, metric, _), objective = self.weakest, self._objective
        step = objective.scaled_norm(metric.apply(descent)) / objective.factor
        return self.holds_by_residual() or step <= self.allowed * least * least

    def judge(self, passed: Status | None, descent: Array, moved: float) -> Status | None:
        """``passed`` is the status by the residual alone. A whole run has ``moved`` x so far."""
        self.look()
        if passed is None or passed is Status.DIVERGED:
            return passed
        if self.weakest.is_light and self.is_blurred:
            return self._beside_heavy_rows(passed, moved)
        # A run's own rounding is in proportion to its move.
        share = min(100 * self._monitor.findings.facts.precision / self.weakest.least**2, 1.0)
        if not (self.holds(descent) or moved * share <= max(self.allowed, self.noise)):
            return None
        return Status.STALLED if self._exceeds(self.noise, _ROUGHEST) else passed

    def _beside_heavy_rows(self, passed: Status, moved: float) -> Status | None:
        """Their rounding is harmless, unless it hides the gradient of the light ones from a run."""
        if moved > self.allowed:
            return None
        unseen = EPSILON * self._objective.residual / (2 * self.weakest.least) ** 2
        return Status.STALLED if self._exceeds(unseen, self._objective.accuracy) else passed
