"""How long the opening sweeps may run, although a rung would be quicker."""

from __future__ import annotations

from dkz_mpi.relaxation.rows import SMALL
from dkz_mpi.solver.auto.gentle import CORRECTIONS, FEWEST_ALLOWED
from dkz_mpi.solver.auto.steps import INSISTED, Steps
from dkz_mpi.solver.state.forecast import Step
from dkz_mpi.solver.state.monitor import Monitor

_FEW_PASSES = 4  # that they get on any system
_BRIEF, _FEW_ENTRIES = 1.5e7, 100_000  # the work that they get on a small one, about 10 ms


class Allowance:
    """All is collective over the team."""

    def __init__(self, monitor: Monitor, steps: Steps) -> None:
        self._monitor, self._steps, self._outlook = monitor, steps, steps.outlook
        facts, self._is_asked = monitor.findings.facts, steps.asked in (*INSISTED, "given")
        is_small = facts.entries < _FEW_ENTRIES and not steps.outlook.has_rung
        # Between hosts an iteration is a round trip, and a small factor takes only a few.
        self._brief = _BRIEF * ((is_small or facts.shape[1] <= SMALL) and facts.hosts == 1)

    def _is_late(self) -> bool:
        return self._outlook.work >= self._brief and self._monitor.passes >= _FEW_PASSES

    def _is_last_call(self) -> bool:
        """Whether a small system would miss its answer for want of iterations."""
        goal, outlook = self._monitor.goal, self._outlook
        if goal.maxiter is None or not (outlook.is_tight and goal.rtol):
            return False
        is_near = self._monitor.log.iteration + CORRECTIONS >= goal.maxiter >= FEWEST_ALLOWED
        return is_near and outlook.rung(0, self._steps.spare) is not None

    def gives_way(self, step: Step) -> bool:
        """After an iteration."""
        is_late, times = self._is_late(), 1 + self._steps.is_strict
        is_due = self._outlook.after(step, is_late, times)
        return is_due or (self._is_asked and is_late) or self._is_last_call()

    def is_over(self) -> bool:
        """Whether no ``cg`` is to follow. After slow sweeps, a small factor is quicker."""
        monitor, outlook, facts = self._monitor, self._outlook, self._monitor.findings.facts
        has_swept = bool(monitor.log.methods)
        if self._is_late() or (has_swept and facts.shape[1] <= SMALL):
            return self._is_asked or outlook.is_due(outlook.usual) or self._is_last_call()
        return has_swept and self._is_last_call()
