"""How much more work iterating is expected to take, and whether a rung is therefore due."""

from __future__ import annotations

import math
from collections import deque

from dkz_mpi.solver.auto.choice import LEAP, passes_left
from dkz_mpi.solver.auto.rungs import Rungs
from dkz_mpi.solver.preconditioners.face import Preconditioner
from dkz_mpi.solver.state.forecast import Step
from dkz_mpi.solver.state.monitor import Monitor
from dkz_mpi.solver.verdict.rule import LOOSE

LONG = 30
"""Iterations that few solves to a tight tolerance stay below."""
_USUAL = 80  # passes that such a solve and its check take, before any rate is known
_LEAST_SHARE = 0.25  # of the work spent: worth paying for a rung even at the end, as a check
_FEWEST = 3  # steps that show a rate
_FACES = 30  # factors that a solve within bounds takes


class Outlook:
    """For one right-hand side. All is collective over the team."""

    def __init__(self, monitor: Monitor, rungs: Rungs) -> None:
        self._monitor, self._rungs = monitor, rungs
        self._one_pass, goal = monitor.findings.facts.one_pass, monitor.goal
        self.is_tight = goal.rtol <= LOOSE and goal.atol <= LOOSE * monitor.side.norm
        self.is_long = self.is_tight and (goal.maxiter is None or goal.maxiter >= LONG)
        """Whether the caller lets the solve run for long."""
        self.usual = _USUAL * self.is_long
        self.spent = list[Preconditioner]()
        """The rungs that it has used."""
        self._began, self._known, self._holds = 0.0, math.inf, math.inf
        """Passes: at the last restart, of a like iteration, and for which that guess holds."""
        self._watched = 0.0
        """The passes of all iterations whose rate it has seen."""
        self._marks: deque[tuple[int, float, float, float]] = deque()
        self._price, self._factors = 0.0, 1 if monitor.point.bounds is None else _FACES

    @property
    def work(self) -> float:
        """So far."""
        return self._monitor.passes * self._one_pass

    @property
    def has_rung(self) -> bool:
        """Whether one is already made."""
        return self._rungs.cheapest() == 0

    def restart(self) -> None:
        """Another iteration begins, with a rate of its own."""
        self._marks.clear()
        self._began = self._monitor.passes

    def _worth(self, passes: float) -> float:
        """What one factor may cost, if it saves so many passes."""
        return (_LEAST_SHARE * self._monitor.passes + passes) * self._one_pass / self._factors

    def rung(self, passes: float = 0.0, extra: float = 0.0) -> Preconditioner | None:
        """One that is not yet spent, if it is made, or costs less than so many ``passes``.

        It may cost some ``extra`` work beyond them.
        """
        found = self._rungs.reach(self._worth(passes) + extra, self.spent, self._make_room)
        self._price = self._rungs.cheapest(self.spent)
        return found

    def _make_room(self) -> None:
        """A rung is about to be made."""

    def is_due(self, passes: float) -> bool:
        """Whether a rung is ready, once any has been tried that saves so many ``passes``."""
        return self._price <= self._worth(passes) and self.rung(passes) is not None

    def after(self, step: Step, may_end: bool = True, times: int = 1) -> bool:
        """The same, after an iteration of a method. Unless that ``may_end``, it is only noted.

        A probe to follow doubles its ``times``.
        """
        target = self._monitor.tolerance.target
        above = self._monitor.forecast.residual / target if target > 0 else math.inf
        passes = self._expected(above, step.distance, times)
        return may_end and self.is_due(passes)

    def after_probing(self, one: float, other: float, times: int = 2) -> bool:
        """The same, after a step of a probe. A solve to follow doubles its ``times``."""
        return self.is_due(self._expected(one, other, times))

    def note_probed(self, more: float) -> None:
        """The solve will take about as long as that probe did, and so will ``more`` probes.

        Their number is a rough guess, so only the next two count.
        """
        self._known = self._holds = (min(more, 2) + 1) * (self._monitor.passes - self._began)

    def note_solved(self) -> None:
        """A probe will take about as long as the solve did, however slowly it starts."""
        self._known, self._holds = self._monitor.passes, 2 * self._monitor.passes

    def _expected(self, one: float, other: float, times: int = 1) -> float:
        """The passes until either figure is down to 1, at the rate of the later steps."""
        marks, passes = self._marks, self._monitor.passes
        count, _, best, best_other = marks[-1] if marks else (0, 0, math.inf, math.inf)
        now = min(best, one), min(best_other, other)
        self._watched += passes - marks[-1][1] if marks else 1
        marks.append((count + 1, passes, *now))
        if count + 1 < _FEWEST:
            return 0.0
        while 2 * marks[0][0] < count:
            marks.popleft()
        # A loose goal may be meant to regularise, so a rung then waits until it is a bargain.
        most = (LEAP if self.is_long else self.is_tight) * self._watched
        if passes - self._began < self._holds:
            most = min(most, self._known)
        if self._price > self._worth(most):
            return 0.0
        _, earlier, *then = marks[0]
        left = min(passes_left(passes - earlier, *ends) for ends in zip(then, now, strict=True))
        return min(most, times * left + (times - 1) * passes)
