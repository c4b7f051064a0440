"""The ordinary least-squares solution, with any preconditioner.

It goes in runs. Each starts from the true residual, which is judged first. A run is LSQR, or
within bounds conjugate gradients on one face. With an exact preconditioner, their first step ends
it, and that correction is also the error by which x is judged.
"""

from __future__ import annotations

from typing import Protocol

from dkz_mpi.network.orders import Asking
from dkz_mpi.result import Status
from dkz_mpi.solver.methods.bounded import Faces
from dkz_mpi.solver.methods.driver import Method
from dkz_mpi.solver.methods.lsqr import Lsqr
from dkz_mpi.solver.preconditioners.face import Factor, Preconditioner
from dkz_mpi.solver.state.forecast import Step
from dkz_mpi.solver.state.monitor import Monitor
from dkz_mpi.solver.verdict.by_bound import Bound, Weakest
from dkz_mpi.solver.verdict.by_correction import Corrections
from dkz_mpi.solver.verdict.objective import Objective


class Runs(Protocol):
    @property
    def is_running(self) -> bool: ...

    def judge(self) -> Asking[Status | None]:
        """Between two runs: measure x, and say whether to end there."""

    def step(self) -> Asking[Step]:
        """Of the present run, or the first of a new one."""


class LeastSquares(Method):
    """If it ``may_condense``, LSQR runs on the blocks' Gram matrices where they have them.

    Given the ``weakest`` direction, it goes on until the error along that is small too.
    """

    name = "lsq"

    def __init__(
        self,
        monitor: Monitor,
        preconditioner: Preconditioner,
        may_condense: bool,
        weakest: Weakest | None = None,
        may_wait: bool = False,
    ) -> None:
        self._log, self._preconditioner, objective = monitor.log, preconditioner, Objective(monitor)
        self._bound = bound = weakest and Bound(monitor, objective, weakest)
        self._runs: Runs
        if isinstance(preconditioner, Factor):
            self._runs = Corrections(monitor, objective, preconditioner, may_wait)
        elif monitor.point.bounds is None:
            self._runs = Lsqr(monitor, objective, bound, preconditioner, may_condense)
        else:
            self._runs = Faces(monitor, objective, bound, preconditioner)

    @property
    def vouches(self) -> bool:
        return self._preconditioner.is_exact or self._bound is not None

    @property
    def declined(self) -> float | None:
        """`Corrections.declined`, with a factor."""
        return self._runs.declined if isinstance(self._runs, Corrections) else None

    def review(self) -> Asking[Status | None]:
        if self._runs.is_running:
            return None
        self._log.note_preconditioner(self._preconditioner.name)
        return (yield from self._runs.judge())

    def step(self) -> Asking[Step | Status]:
        if not self._runs.is_running and (ending := (yield from self.review())):
            return ending
        return (yield from self._runs.step())
