"""The ordinary least-squares solution by LSQR, in runs that each start from the true residual."""

from __future__ import annotations

import math
from functools import partial

from dkz_mpi.network.orders import Asking
from dkz_mpi.result import Status
from dkz_mpi.solver.driver import Method
from dkz_mpi.solver.methods.bidiagonal import Bidiagonalisation, Scaled
from dkz_mpi.solver.monitor import Monitor, Step
from dkz_mpi.solver.objective import Objective
from dkz_mpi.solver.preconditioners.null_space import NullSpace
from dkz_mpi.solver.preconditioners.scales import EVEN_COLUMNS, spread

# A small gradient can hide a direction that A barely sees. Beyond this estimated condition number
# (in the Frobenius norm), a run goes on past the test, in proportion.
_BENIGN = 1e4
_FRUITLESS_RUNS = 4


class Lsqr(Method):
    """With ``unit_columns`` it is preconditioned by them, and stays clear of a given ``null``
    space."""

    name = "lsq"

    def __init__(
        self, monitor: Monitor, unit_columns: bool = False, null: NullSpace | None = None
    ) -> None:
        self._monitor, self._objective = monitor, Objective(monitor)
        objective, self._unit_columns = self._objective, unit_columns
        scales = objective.unit_scales if unit_columns else 1 / max(objective.size, 1e-300)
        self._scaled = Scaled(
            scales,
            objective.damp,
            partial(null.remove_from, monitor.space) if null else None,
            monitor.findings.condensed if monitor.may_precondition else None,
        )
        self._size = math.sqrt(monitor.space.unknowns) if unit_columns else 1.0
        self._is_even = unit_columns or spread(monitor.space, objective.lengths) <= EVEN_COLUMNS
        self._run: Bidiagonalisation | None = None
        self._has_ended = True
        self._least, self._passed_at, self._x_size = math.inf, 0, 0.0
        self._best_pull, self._fruitless = math.inf, 0
        self._origin, self._condition = monitor.x[:0], 1.0

    def review(self) -> Asking[Status | None]:
        if not self._has_ended:
            return None
        monitor, objective, knew = self._monitor, self._objective, self._objective.least < math.inf
        self._descent = yield from objective.descent()
        moved = (
            objective.scaled_norm(monitor.x - self._origin)
            if knew and self._unit_columns
            else math.inf
        )
        if ending := objective.judge(self._descent, self._run is not None, moved, self._condition):
            return ending
        pull = objective.pull(self._descent)
        self._fruitless = 0 if pull < self._best_pull / 2 else self._fruitless + 1
        self._best_pull = min(self._best_pull, pull)
        if self._fruitless >= _FRUITLESS_RUNS and not monitor.fixed_count:
            return Status.STALLED
        if not monitor.has_residual:
            self._descent = yield from objective.descent()
        return None

    def step(self) -> Asking[Step | Status]:
        monitor, objective = self._monitor, self._objective
        if self._has_ended:
            if ending := (yield from self.review()):
                return ending
            if not objective.residual:
                return Step(0.0)
            start = self._descent, objective.factor, objective.residual, objective.damping_residual
            self._run, self._passed_at = Bidiagonalisation(monitor.space, self._scaled, *start), 0
            self._origin = monitor.x.copy() if objective.least < math.inf else self._origin
            monitor.calibrate(objective.residual)
        run = self._run
        assert run is not None
        yield from run.step(monitor.x)
        self._least = min(self._least, run.least)
        self._condition = max(self._condition, run.greatest / self._least)
        if self._is_even and run.steps:
            monitor.condition = max(monitor.condition or 1.0, self._condition)
        self._has_ended = run.is_spent or self._passes(run)
        return Step(run.residual, run.cosine * run.residual, run.is_condensed)

    def _passes(self, run: Bidiagonalisation) -> bool:
        """Whether the recurrences say that the test is passed, and that x is accurate."""
        monitor, objective = self._monitor, self._objective
        if run.cosine > objective.rtol * self._size * min(
            1, _BENIGN / (self._size * run.inverse_norm)
        ):
            return False
        # Its own norm comes first, which needs no message. This is the test itself.
        weights = 1.0 if self._unit_columns else objective.size * objective.unit_scales
        if run.cosine * monitor.space.largest(run.v * weights) > 0.9 * objective.rtol:
            return False
        if not self._passed_at:
            self._passed_at = run.steps
            self._x_size = (
                objective.scaled_norm(monitor.x)
                if self._unit_columns
                else objective.size * monitor.space.norm(monitor.x)
            )
        # Singular values that fall away without a gap would keep the bound out of reach for ever.
        if run.steps > 2 * self._passed_at + 10 and objective.least == math.inf:
            return True
        return (
            run.error(min(self._least, objective.least / (1 if self._unit_columns else 1e3)))
            <= objective.accuracy * self._x_size
        )
