"""How much more work iterating is expected to take, and whether a rung is therefore due."""

from __future__ import annotations

import math
from collections import deque

from dkz_mpi.solver.auto.choice import LEAP, passes_left
from dkz_mpi.solver.auto.rungs import Rungs
from dkz_mpi.solver.preconditioners.face import Preconditioner
from dkz_mpi.solver.state.forecast import Step
from dkz_mpi.solver.state.monitor import Monitor

LOOSE = 1e-6
"""The rtol above which a solve may end long before x has settled."""
LONG = 30
"""Iterations that few solves to a tight tolerance stay below."""
_LEAST_SHARE = 0.25  # of the work spent: worth paying for a rung even at the end, as a check
_FEWEST = 6  # steps that show a rate
_FACES = 8  # factors that a solve within bounds takes


class Outlook:
    """For one right-hand side. All is collective over the team."""

    def __init__(self, monitor: Monitor, rungs: Rungs | None) -> None:
        self._monitor, self._rungs = monitor, rungs
        self._one_pass, goal = monitor.findings.facts.one_pass, monitor.goal
        self.is_long = goal.rtol <= LOOSE and (goal.maxiter is None or goal.maxiter >= LONG)
        """Whether the caller lets the solve run for long."""
        self.spent = list[Preconditioner]()
        """The rungs that it has used."""
        self._marks: deque[tuple[int, float, float, float]] = deque()
        self._price = 0.0

    @property
    def work(self) -> float:
        """So far."""
        return self._monitor.passes * self._one_pass

    def restart(self) -> None:
        """Another iteration begins, with a rate of its own."""
        self._marks.clear()

    def rung(self, extra: float = 0.0) -> Preconditioner | None:
        """One that is not yet spent, if it is made or is worth some ``extra`` work."""
        if self._rungs is None:
            return None
        found = self._rungs.reach(_LEAST_SHARE * self.work + extra, self.spent)
        self._price = self._rungs.cheapest(self.spent)
        return found

    def is_due(self, passes: float) -> bool:
        """Whether a rung is ready, once any has been tried that saves so many ``passes``."""
        has_bounds = self._monitor.point.bounds is not None
        extra = passes * self._one_pass / (_FACES if has_bounds else 1)
        is_worth = self._price <= _LEAST_SHARE * self.work + extra
        return is_worth and self.rung(extra) is not None

    def after(self, step: Step) -> bool:
        """The same, after an iteration of a method."""
        target = self._monitor.tolerance.target
        above = self._monitor.forecast.residual / target if target > 0 else math.inf
        return self.is_due(self._expected(above, step.distance))

    def after_probing(self, one: float, other: float) -> bool:
        """The same, after a step of a probe. The solve that follows it would take as long again."""
        left = self._expected(one, other)
        return self.is_due(2 * left + self._monitor.passes)

    def _expected(self, one: float, other: float) -> float:
        """The passes until either figure is down to 1, at the rate of the later steps."""
        marks, passes = self._marks, self._monitor.passes
        count, _, best, best_other = marks[-1] if marks else (0, 0, math.inf, math.inf)
        now = min(best, one), min(best_other, other)
        marks.append((count + 1, passes, *now))
        if count + 1 < _FEWEST:
            return 0.0
        while 2 * marks[0][0] < count:
            marks.popleft()
        most = (LEAP if self.is_long else 1) * passes
        if self._price > (_LEAST_SHARE * passes + 2 * most + passes) * self._one_pass:
            return 0.0
        _, earlier, *then = marks[0]
        return min(
            most, *(passes_left(passes - earlier, *ends) for ends in zip(then, now, strict=True))
        )
