"""Runs of LSQR, and when each has gone far enough."""

from __future__ import annotations

import math

from dkz_mpi.network.orders import Asking
from dkz_mpi.result import Status
from dkz_mpi.solver.findings.scales import EVEN_COLUMNS
from dkz_mpi.solver.methods.bidiagonal import Bidiagonalisation, Scaled
from dkz_mpi.solver.preconditioners.face import Preconditioner
from dkz_mpi.solver.state.forecast import Step
from dkz_mpi.solver.state.monitor import Monitor
from dkz_mpi.solver.state.patience import Fruitless
from dkz_mpi.solver.verdict.by_bound import Bound, Weakest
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
        bound: Bound | None,
        preconditioner: Preconditioner,
        may_condense: bool,
    ) -> None:
        self._monitor, self._objective, findings = monitor, objective, monitor.findings
        self._bound, self._has_looked = bound, False
        condensed = findings.condensed if may_condense and preconditioner.is_diagonal else None
        self._scaled = Scaled(preconditioner, findings.damp, condensed)
        self._is_plain = isinstance(preconditioner.scales, float)
        self._size = 1.0 if self._is_plain else math.sqrt(monitor.space.unknowns)
        """The Frobenius norm of the preconditioned A."""
        self._sees_condition = preconditioner.is_diagonal and (
            not self._is_plain or findings.column_spread <= EVEN_COLUMNS
        )
        self._run: Bidiagonalisation | None = None
        self.is_running, self._fruitless = False, Fruitless()
        self._least, self._condition, self._passed_at, self._x_size = math.inf, 1.0, 0, 0.0
        self._origin = self._descent = monitor.point.x[:0]

    def judge(self) -> Asking[Status | None]:
        monitor, objective, has_run = self._monitor, self._objective, self._run is not None
        self._descent = yield from objective.descent()
        status = objective.test(self._descent, has_run)
        ending, left = monitor.verdict() or status, objective.pull(self._descent)
        if self._bound:
            left = objective.scaled_norm(monitor.point.x - self._origin) if has_run else math.inf
            ending = self._bound.judge(ending, self._descent, left)
        self._fruitless.see(left)
        is_stuck = self._fruitless.count >= _FRUITLESS_RUNS and not monitor.goal.is_fixed_count
        return ending or (Status.STALLED if is_stuck else None)

    def step(self) -> Asking[Step]:
        monitor, objective = self._monitor, self._objective
        if not self.is_running:
            if not objective.residual:
                return Step(0.0)
            start = self._descent, objective.factor, objective.residual, objective.damping_residual
            self._run, self._passed_at = Bidiagonalisation(monitor.space, self._scaled, *start), 0
            self._origin = monitor.point.x.copy() if self._bound else self._origin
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
        has_passed = self._is_within_bound(run) or (run.cosine <= wanted and self._passes(run))
        self.is_running = not (run.is_spent or has_passed)
        distance = 3 * run.cosine / wanted if wanted else math.inf
        return Step(run.residual, run.cosine * run.residual, run.is_condensed, distance)

    def _is_within_bound(self, run: Bidiagonalisation) -> bool:
        """Whether the residual meets its tolerance, and x is accurate."""
        bound, target = self._bound, self._monitor.tolerance.target
        if bound is None or not 2 * run.residual <= target:
            return False
        if not self._has_looked:
            bound.look()
            self._has_looked = True
        least, metric, _ = bound.weakest
        if metric.is_diagonal:
            return 2 * run.residual <= bound.allowed * least
        return self._error(run, bound.weakest) <= bound.allowed

    def _passes(self, run: Bidiagonalisation) -> bool:
        """Whether the recurrences say that the test is passed, and that x is accurate."""
        monitor, objective, space = self._monitor, self._objective, self._monitor.space
        if run.largest_cosine(monitor.findings.unit_scales) > 0.9 * objective.rtol:
            return False
        if not self._passed_at:
            x, self._passed_at = monitor.point.x, run.steps
            if self._bound:
                self._bound.look()
            scales = self._scaled.preconditioner.scales
            self._x_size = (
                space.norm(x) / scales if isinstance(scales, float) else objective.scaled_norm(x)
            )
        if self._bound:
            return self._error(run, self._bound.weakest) <= self._bound.allowed
        # Singular values that fall away without a gap would keep the bound out of reach for ever.
        if run.steps > 2 * self._passed_at + 10:
            return True
        error = run.error(self._least)
        if not self._scaled.preconditioner.is_diagonal:
            error *= objective.scaled_norm(run.preconditioned)
        return bool(error <= objective.accuracy * self._x_size)

    def _error(self, run: Bidiagonalisation, weakest: Weakest) -> float:
        """With unit columns."""
        objective, (least, metric, _) = self._objective, weakest
        step = metric.apply(run.direction) if metric.is_diagonal else run.preconditioned
        return run.error(least) * objective.scaled_norm(step)
