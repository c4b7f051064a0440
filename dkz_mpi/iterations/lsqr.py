"""LSQR with any preconditioner, and when a run of it has gone far enough.

`dkz_mpi.krylov.golub_kahan` has the recurrences. They drift from the true residual, so x is judged
by that, and a new run starts from it if x does not pass.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from dkz_mpi.accuracy import criteria
from dkz_mpi.accuracy.error_bound import ErrorBound, SigmaMin
from dkz_mpi.accuracy.objective import Objective
from dkz_mpi.iterations.restarts import restarted
from dkz_mpi.krylov.golub_kahan import GolubKahan
from dkz_mpi.matrix.local_grams import LocalGrams
from dkz_mpi.matrix.norms import EVEN_COLUMNS
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.patience import Stagnation
from dkz_mpi.monitor.state import Step
from dkz_mpi.precondition.diagonal import Preconditioning
from dkz_mpi.result import Status
from dkz_mpi.rows.select import EPSILON

# A small gradient can hide a direction that A barely sees. Beyond this estimated condition number
# (in the Frobenius norm), a run goes on past the test, in proportion.
_BENIGN = 1e4
_FRUITLESS_RUNS = 4
_UNMATCHED_STEPS = 20  # for which the recurrences hold well enough with an unmatched adjoint


def lsqr(
    monitor: Monitor, M: Preconditioning, sigma_min: SigmaMin | None, grams: LocalGrams | None
) -> Status:
    """Given ``sigma_min``, it goes on until that bounds the error of x.

    It runs on the blocks' Gram matrices where ``grams`` has them.
    """
    method = _Lsqr(monitor, M, sigma_min, grams)
    return restarted(monitor, method.judge, method.run)


class _Lsqr:
    def __init__(
        self,
        monitor: Monitor,
        M: Preconditioning,
        sigma_min: SigmaMin | None,
        grams: LocalGrams | None,
    ) -> None:
        self._monitor, self._M, self._grams = monitor, M, grams
        self._objective = Objective(monitor)
        self._bound = sigma_min and ErrorBound(monitor, self._objective, sigma_min)
        self._has_run = self._has_looked = False
        self._stagnation, self._sigma_min = Stagnation(), math.inf
        self._passed_at, self._x_size = 0, 0.0
        """The step at which this run's gradient first passed, and the norm of x there."""
        self._origin = self._descent = monitor.point.x[:0]

    def judge(self) -> Status | None:
        monitor, objective = self._monitor, self._objective
        self._descent = objective.descent()
        status = objective.test(self._descent, self._has_run)
        status, left = monitor.verdict() or status, objective.gradient_norm(self._descent)
        if self._bound:
            left = math.inf
            if self._has_run:
                left = objective.scaled_norm(monitor.point.x - self._origin)
            status = self._bound.judge(status, self._descent, left)
        self._stagnation.see(left)
        is_stuck = self._stagnation.count >= _FRUITLESS_RUNS and not monitor.goal.is_fixed_count
        return status or (monitor.stalled() if is_stuck else None)

    def run(self) -> Iterator[Step]:
        monitor, objective, M = self._monitor, self._objective, self._M
        if not objective.residual:
            yield Step(0.0, ends_run=True)
            return
        run = GolubKahan(
            monitor.A,
            monitor.space,
            M,
            descent=self._descent,
            residual=objective.residual,
            factor=objective.factor,
            damp=objective.damp,
            damping=objective.damping_residual,
            precision=monitor.cache.traits.precision,
            grams=self._grams,
        )
        self._has_run, self._passed_at, self._descent = True, 0, self._origin[:0].copy()
        if self._bound:
            self._origin = monitor.point.x.copy()
        monitor.calibrate(objective.residual)
        has_unit_columns = M.name == "columns" or (
            M.name == "none" and monitor.cache.column_spread <= EVEN_COLUMNS
        )
        frobenius = math.sqrt(monitor.space.unknowns)  # of the preconditioned A
        # With no test to end it, a run would take the gradient's rounding for a singular value.
        is_endless = not (self._bound or criteria.is_reachable(objective.rtol))
        rounding = EPSILON * frobenius if is_endless else 0.0
        is_unmatched = bool(monitor.cache.traits.mismatch)
        is_residual = not is_unmatched and not (monitor.goal.noise and monitor.goal.damp)
        while True:
            run.step(monitor.point.x)
            self._sigma_min = min(self._sigma_min, run.sigma_min)
            if has_unit_columns and run.steps:
                condition = run.sigma_max / self._sigma_min
                monitor.log.condition = max(monitor.log.condition or 1.0, condition)
            # Paige and Saunders' test: |A^H r| <= rtol |A| |r|.
            wanted = (
                objective.rtol * frobenius * min(1, _BENIGN / (frobenius * run.inverse_norm or 1))
            )
            has_passed = self._is_solved(run) or (run.cosine <= wanted and self._is_minimal(run))
            has_drifted = is_unmatched and run.steps >= _UNMATCHED_STEPS
            is_spent = run.is_spent or run.cosine <= rounding * max(run.sigma_max, 1)
            yield Step(
                run.residual,
                gradient=run.cosine * run.residual,
                distance=3 * run.cosine / wanted if wanted else math.inf,
                is_residual=is_residual,
                ends_run=is_spent or has_passed or has_drifted,
            )

    def _is_solved(self, run: GolubKahan) -> bool:
        """Whether the recurrences say that the residual meets its tolerance, and x is accurate."""
        bound = self._bound
        if bound is None or not 2 * run.residual <= self._monitor.tolerance.target:
            return False
        if not self._has_looked:
            bound.look()
            self._has_looked = True
        if bound.sigma_min.preconditioner:
            return self._error(run, bound) <= bound.allowed
        return bound.holds_for_residual(2 * run.residual)

    def _is_minimal(self, run: GolubKahan) -> bool:
        """Whether they say that r is orthogonal to each column, and x is accurate."""
        monitor, objective, lengths = self._monitor, self._objective, self._M.lengths
        if run.largest_cosine(objective.unit_scales) > 0.9 * objective.rtol:
            return False
        if not self._passed_at:
            self._passed_at, self._x_size = run.steps, monitor.space.norm(monitor.point.x * lengths)
            if self._bound:
                self._bound.look()
        if self._bound:
            return self._error(run, self._bound) <= self._bound.allowed
        # Singular values that fall away without a gap would keep the bound out of reach for ever.
        if run.steps > 2 * self._passed_at + 10:
            return True
        error = run.error_bound(self._sigma_min) * run.norm_of_v(lengths)
        return error <= objective.accuracy * self._x_size

    def _error(self, run: GolubKahan, bound: ErrorBound) -> float:
        """With unit columns. Its v saves applying the run's own preconditioner again."""
        sigma_min, M, _ = bound.sigma_min
        if M and M.name == self._M.name:
            return run.error_bound(sigma_min) * run.norm_of_v(self._objective.lengths)
        return run.error_bound(sigma_min) * bound.step_norm(run.direction)
