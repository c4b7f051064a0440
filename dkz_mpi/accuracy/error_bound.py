"""A bound on the error of x without a factor, from the least singular value that is not zero.

A residual r and a gradient g leave an error of at most ``|r| / sigma_min`` and
``|g| / sigma_min^2``. Where rounding keeps both too large to tell, x is judged by how far it is
moved by a run of LSQR that knew of sigma_min.
"""

from __future__ import annotations

from typing import NamedTuple

from dkz_mpi.accuracy import criteria
from dkz_mpi.accuracy.objective import Objective
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.stalls import Stall
from dkz_mpi.precondition.base import Preconditioner
from dkz_mpi.result import Status
from dkz_mpi.rows.select import EPSILON
from dkz_mpi.system import Array


class SigmaMin(NamedTuple):
    """A lower bound on the least singular value of A that is not zero."""

    value: float
    preconditioner: Preconditioner | None = None
    """With which it holds. None stands for unit columns."""
    rests_on_light_rows: bool = False
    """Whether only short rows see its direction. Rounding in the long ones is then no excuse."""


class ErrorBound:
    """Errors are those with unit columns. All is collective over the team."""

    def __init__(self, monitor: Monitor, objective: Objective, sigma_min: SigmaMin) -> None:
        self._monitor, self._objective, self.sigma_min = monitor, objective, sigma_min
        self._share = objective.coupled_share(sigma_min.value)
        self._rhs_norm = self._share * monitor.tolerance.rhs_norm
        self.allowed = self._unavoidable = self._size = 0.0
        """As of the last `look`: the error that x may have, and that which rounding could hide."""

    def look(self) -> None:
        """Set the tolerances for the x just measured."""
        monitor, objective, sigma = self._monitor, self._objective, self.sigma_min.value
        rhs_norm, precision = self._rhs_norm, monitor.cache.traits.precision
        self._size = size = objective.scaled_norm(monitor.point.x)
        rounding = precision * (rhs_norm + size)
        residual = precision / EPSILON * self._share * objective.residual
        self._unavoidable = criteria.rounding_bound(rounding, residual, sigma)
        allowed = criteria.allowed_error(objective.rtol, size, rhs_norm)
        self.allowed = criteria.despite_offset(allowed, monitor.centred_share(), rounding / sigma)

    @property
    def is_limited_by_rounding(self) -> bool:
        """Whether rounding leaves x less accurate than was asked."""
        return self._exceeds(self._unavoidable, self._objective.accuracy / 2)

    def _exceeds(self, error: float, share: float) -> bool:
        """The second term lets a solution of 0 pass."""
        return error > share * self._size + 1e3 * EPSILON * self._rhs_norm

    def holds_for_residual(self, residual: float) -> bool:
        """Whether ``residual / sigma_min`` is an allowed error. That needs unit columns."""
        sigma, M, _ = self.sigma_min
        return M is None and residual <= self.allowed * sigma

    def step_norm(self, descent: Array) -> float:
        """The norm of the preconditioned gradient."""
        objective, M = self._objective, self.sigma_min.preconditioner
        if M is None:
            return self._monitor.space.norm(descent * objective.unit_scales)
        return objective.scaled_norm(M.apply(descent))

    def holds(self, descent: Array) -> bool:
        """Given the descent direction just measured, projected if there are bounds."""
        sigma, objective = self.sigma_min.value, self._objective
        if self.holds_for_residual(objective.residual):
            return True
        return self.step_norm(descent) / objective.factor <= self.allowed * sigma * sigma

    def judge(self, passed: Status | None, descent: Array, moved: float) -> Status | None:
        """``passed`` is the status by the residual alone. A whole run has ``moved`` x so far."""
        self.look()
        if passed is None or passed is Status.DIVERGED:
            return passed
        if self.sigma_min.rests_on_light_rows and self.is_limited_by_rounding:
            return self._beside_heavy_rows(passed, moved)
        # A run's own rounding is in proportion to its move.
        share = min(100 * self._monitor.cache.traits.precision / self.sigma_min.value**2, 1.0)
        if not (self.holds(descent) or moved * share <= max(self.allowed, self._unavoidable)):
            return None
        is_hidden = self._exceeds(self._unavoidable, criteria.ROUGHEST)
        return self._monitor.stalled(Stall.CONDITION) if is_hidden else passed

    def _beside_heavy_rows(self, passed: Status, moved: float) -> Status | None:
        """Their rounding is harmless, unless it hides the gradient of the light ones from a run."""
        if moved > self.allowed:
            return None
        unseen = EPSILON * self._objective.residual / (2 * self.sigma_min.value) ** 2
        is_hidden = self._exceeds(unseen, self._objective.accuracy)
        return self._monitor.stalled(Stall.LIGHT_ROWS) if is_hidden else passed
