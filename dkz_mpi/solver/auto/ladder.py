"""The ladder that ``auto`` climbs, to end at the least-squares solution nearest x0.

Every method moves x within the row space of A, unless the caller has said that any minimiser will
do. So one can take over from another.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from dkz_mpi.options import Goal, Setup
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.relaxation.rows import SMALL
from dkz_mpi.result import Status
from dkz_mpi.solver.auto import named, opening
from dkz_mpi.solver.auto.outlook import LOOSE, Outlook
from dkz_mpi.solver.auto.rungs import Rungs
from dkz_mpi.solver.auto.scalings import Scalings
from dkz_mpi.solver.methods.driver import Driver, Turn
from dkz_mpi.solver.methods.least_squares import LeastSquares
from dkz_mpi.solver.state.forecast import Step
from dkz_mpi.solver.verdict.trust import FEW_DIGITS

_AFFORDABLE = 3e8  # work that the check of a small system may take, about a second
# Sweeps get a few passes although a factor would be quicker, and on a small system about 10 ms.
_FEW_SWEEPS, _BRIEF, _FEW_ENTRIES = 4, 1.5e7, 100_000
_LAST_RESORT, _TIMES_SPENT = 3e10, 100  # work that a factor may take once iterating has failed


def preconditioner(setup: Setup, goal: Goal) -> str:
    """Stopping early regularises only if the residual falls steadily, as under plain lsq."""
    asked = setup.precondition if isinstance(setup.precondition, str) else "given"
    is_plain = asked == "auto" and (setup.method != "auto" or goal.noise is not None)
    return "none" if is_plain else asked


def spare_work(unknowns: int, precondition: str) -> float:
    """What a factor may cost beyond what it saves."""
    return math.inf if precondition == "factor" else _AFFORDABLE * (unknowns <= SMALL)


class Ladder:
    """Each turn is asked for once the one before has ended. Collective over the team."""

    def __init__(self, setup: Setup, driver: Driver, relaxation: Controller, rungs: Rungs) -> None:
        self._setup, self._driver, self._relaxation = setup, driver, relaxation
        self._monitor = monitor = driver.monitor
        self._asked = asked = preconditioner(setup, monitor.goal)
        self._outlook = Outlook(monitor, rungs if asked in ("auto", "factor") else None)
        self._spare = spare_work(monitor.space.unknowns, asked)

    def __iter__(self) -> Iterator[Turn]:
        turns = self._climb()
        while self._driver.is_open and (turn := next(turns, None)):
            yield turn
        yield from self._check()

    def _climb(self) -> Iterator[Turn]:
        """Sweeps, then scaled columns. Both give way to a rung that costs less than they would."""
        monitor, method, goal = self._monitor, self._setup.method, self._monitor.goal
        if method in ("kaczmarz", "cg"):
            yield Turn(named.method(method, monitor, self._relaxation))
            return
        may_sweep = method == "auto" and monitor.findings.facts.is_stored and not goal.damp
        sweeps = may_sweep and monitor.point.bounds is None and goal.noise is None
        if sweeps:
            yield from self._sweeps()
        elif may_sweep and monitor.point.bounds is not None and self._relaxation.choice.tapers:
            yield from opening.projected_sweeps(monitor, self._relaxation)
        yield from self._rungs(self._outlook.usual, self._spare)
        yield from self._scaled()
        yield from self._rungs(0, self._last_resort)
        if sweeps and self._relaxation.suits_cg and not self._outlook.spent:
            yield from opening.last_resort(self._driver)

    @property
    def _last_resort(self) -> float:
        return max(_LAST_RESORT, _TIMES_SPENT * self._outlook.work, self._spare)

    def _sweeps(self) -> Iterator[Turn]:
        monitor, outlook, is_asked = (
            self._monitor,
            self._outlook,
            self._asked in ("factor", "given"),
        )
        facts = monitor.findings.facts
        brief = _BRIEF * (facts.entries < _FEW_ENTRIES or facts.shape[1] <= SMALL)

        def is_late() -> bool:
            return outlook.work >= brief and monitor.passes >= _FEW_SWEEPS

        def gives_way(step: Step) -> bool:
            return outlook.after(step, is_late()) or (is_asked and is_late())

        def is_over() -> bool:
            return is_late() and (is_asked or outlook.is_due(outlook.usual))

        for method in opening.sweeps(
            self._driver, self._relaxation, self._asked != "none", is_over
        ):
            outlook.restart()
            yield Turn(method, gives_way)

    def _scaled(self) -> Iterator[Turn]:
        monitor, outlook = self._monitor, self._outlook
        for scaling in Scalings(monitor, self._setup, self._asked, outlook):
            while True:
                yield from self._rungs(0, 0)
                outlook.restart()
                yield Turn(LeastSquares(monitor, scaling, self._asked != "none"), outlook.after)
                if not outlook.rung():
                    break

    def _rungs(self, passes: float, extra: float) -> Iterator[Turn]:
        """Any that is worth that. If it stalls, a better one is worth much more."""
        while rung := self._outlook.rung(passes, extra):
            self._outlook.spent.append(rung)
            yield Turn(LeastSquares(self._monitor, rung, False))
            extra = self._last_resort

    def _check(self) -> Iterator[Turn]:
        """Have a factor correct an answer that none has seen, if that is cheap or is needed."""
        monitor, goal, status = self._monitor, self._monitor.goal, self._driver.status
        if status not in (Status.CONVERGED, Status.LEAST_SQUARES) or self._outlook.spent:
            return
        # With a loose tolerance, or an absolute one, the caller has asked for a residual only.
        is_asked = status is Status.LEAST_SQUARES or goal.rtol <= LOOSE
        seen = monitor.findings.probed
        has_few_digits = seen is not None and goal.rtol * seen.greatest > FEW_DIGITS * seen.least
        for turn in self._rungs(0, max(self._spare, _AFFORDABLE * (is_asked and has_few_digits))):
            if not is_asked or 0 < monitor.point.residual <= goal.atol:
                return
            yield turn
            if not self._driver.is_open:
                return
