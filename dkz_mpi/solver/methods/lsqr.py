"""Runs of LSQR, and when each has gone far enough."""

from __future__ import annotations

import math

from dkz_mpi.network.orders import Asking
from dkz_mpi.result import Status
from dkz_mpi.solver.findings.scales import EVEN_COLUMNS, spread
from dkz_mpi.solver.methods.bidiagonal import Bidiagonalisation, Scaled
from dkz_mpi.solver.preconditioners.face import Preconditioner
from dkz_mpi.solver.state.forecast import Step
from dkz_mpi.solver.state.monitor import Monitor
from dkz_mpi.solver.state.patience import Fruitless
from dkz_mpi.solver.verdict.objective import Objective

# A small gradient can hide a direction that A barely sees. Beyond this estimated condition number
# (in the Frobenius norm), a run goes on past the test, in proportion.
_BENIGN = 1e4
_FRUITLESS_RUNS = 4


class Lsqr:
    def __init__(
        self,
        monitor: Monitor,
        objective: Objective,
        preconditioner: Preconditioner,
        may_condense: bool,
    ) -> None:
        self._monitor, self._objective, findings = monitor, objective, monitor.findings
        condensed = findings.condensed if may_condense and preconditioner.is_diagonal else None
        self._scaled = Scaled(preconditioner, findings.damp, condensed)
        self._is_plain = isinstance(preconditioner.scales, float)
        self._size = 1.0 if self._is_plain else math.sqrt(monitor.space.unknowns)
        """The Frobenius norm of the preconditioned A."""
        self._sees_condition = preconditioner.is_diagonal and (
            not self._is_plain or spread(monitor.space, findings.lengths) <= EVEN_COLUMNS
        )
        self._run: Bidiagonalisation | None = None
        self.is_running, self._fruitless = False, Fruitless()
        self._least, self._condition, self._passed_at, self._x_size = math.inf, 1.0, 0, 0.0
        self._origin = self._descent = monitor.point.x[:0]

    def judge(self) -> Asking[Status | None]:
        monitor, objective = self._monitor, self._objective
        knew = objective.least < math.inf and not self._is_plain and self._run is not None
        self._descent = yield from objective.descent()
        moved = objective.scaled_norm(monitor.point.x - self._origin) if knew else math.inf
        passes = monitor.passes
        if ending := objective.judge(self._descent, self._run is not None, moved, self._condition):
            return ending
        self._fruitless.see(objective.pull(self._descent))
        if self._fruitless.count >= _FRUITLESS_RUNS and not monitor.goal.is_fixed_count:
            return Status.STALLED
        if monitor.passes > passes:  # a probe has overwritten the kept residual
            self._descent = yield from objective.descent()
        return None

    def step(self) -> Asking[Step]:
        monitor, objective = self._monitor, self._objective
        if not self.is_running:
            if not objective.residual:
                return Step(0.0)
            start = self._descent, objective.factor, objective.residual, objective.damping_residual
            self._run, self._passed_at = Bidiagonalisation(monitor.space, self._scaled, *start), 0
            self._origin = monitor.point.x.copy() if objective.least < math.inf else self._origin
            monitor.forecast.calibrate(objective.residual)
        run = self._run
        assert run is not None
        yield from run.step(monitor.point.x)
        self._least = min(self._least, run.least)
        self._condition = max(self._condition, run.greatest / self._least)
        if self._sees_condition and run.steps:
            monitor.log.note_condition(self._condition)
        wanted = (
            objective.rtol * self._size * min(1, _BENIGN / (self._size * run.inverse_norm or 1))
        )
        self.is_running = not (run.is_spent or (run.cosine <= wanted and self._passes(run)))
        distance = 3 * run.cosine / wanted if wanted else math.inf
        return Step(run.residual, run.cosine * run.residual, run.is_condensed, distance)

    def _passes(self, run: Bidiagonalisation) -> bool:
        """Whether the recurrences say that the test is passed, and that x is accurate."""
        monitor, objective, space = self._monitor, self._objective, self._monitor.space
        if run.largest_cosine(monitor.findings.unit_scales) > 0.9 * objective.rtol:
            return False
        if not self._passed_at:
            x, self._passed_at = monitor.point.x, run.steps
            scales = self._scaled.preconditioner.scales
            self._x_size = (
                space.norm(x) / scales if isinstance(scales, float) else objective.scaled_norm(x)
            )
        # Singular values that fall away without a gap would keep the bound out of reach for ever.
        if run.steps > 2 * self._passed_at + 10 and objective.least == math.inf:
            return True
        error = run.error(min(self._least, objective.least / (1e3 if self._is_plain else 1)))
        if not self._scaled.preconditioner.is_diagonal:
            error *= run.stretch(monitor.findings.lengths)
        return bool(error <= objective.accuracy * self._x_size)
