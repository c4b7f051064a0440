"""The ladder that ``auto`` climbs, to end at the least-squares solution nearest x0.

Every method moves x within the row space of A, unless the caller has said that any minimiser will
do. So one can take over from another.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator

from dkz_mpi.options import Setup
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.relaxation.rows import SMALL
from dkz_mpi.result import Status
from dkz_mpi.solver.auto import named, opening
from dkz_mpi.solver.auto.check import Check
from dkz_mpi.solver.auto.rungs import Rungs
from dkz_mpi.solver.auto.steps import INSISTED, Steps
from dkz_mpi.solver.methods.driver import Driver, Turn
from dkz_mpi.solver.state.forecast import Step

# Sweeps get a few passes although a factor would be quicker, and on a small system about 10 ms.
_FEW_SWEEPS, _BRIEF, _FEW_ENTRIES = 4, 1.5e7, 100_000
_QUICK = 8e7  # work, under a tenth of a second


class Ladder:
    """Each turn is asked for once the one before has ended. Collective over the team."""

    def __init__(self, setup: Setup, driver: Driver, relaxation: Controller, rungs: Rungs) -> None:
        self._method, self._driver, self._relaxation = setup.method, driver, relaxation
        self._monitor, self._steps = driver.monitor, Steps(setup, driver, rungs)

    def __iter__(self) -> Iterator[Turn]:
        driver, monitor, steps = self._driver, self._monitor, self._steps
        if self._method in ("kaczmarz", "cg"):
            if driver.is_open:
                yield Turn(named.method(self._method, monitor, self._relaxation))
            return
        turns = self._climb()
        while driver.is_open and (turn := next(turns, None)):
            yield turn
            del turn
        turns.close()  # which lets go of their vectors
        has_passed = driver.status in (Status.CONVERGED, Status.LEAST_SQUARES)
        if has_passed and monitor.goal.check and not driver.is_vouched:
            steps.note_passed()
            yield from Check(steps, self._relaxation)

    def _climb(self) -> Generator[Turn, None, None]:
        """Sweeps, then scaled columns. Both give way to a rung that costs less than they would."""
        monitor, steps, goal = self._monitor, self._steps, self._monitor.goal
        may_sweep = self._method == "auto" and monitor.findings.facts.is_stored and not goal.damp
        sweeps = may_sweep and monitor.point.bounds is None and goal.noise is None
        if sweeps:
            yield from self._sweeps()
        elif may_sweep and monitor.point.bounds is not None and self._relaxation.choice.tapers:
            yield from opening.projected_sweeps(monitor, self._relaxation)
        # Where no sweep has shown how hard the system is, a quick factor is the safer start.
        is_blind = steps.outlook.is_long and goal.damp > 0
        yield from steps.rungs(steps.outlook.usual, max(steps.spare, _QUICK * is_blind))
        for scaling in steps.scalings():
            yield from steps.scaled(scaling, steps.known_weakest())
        yield from steps.rungs(0, steps.last_resort)
        if sweeps and self._relaxation.suits_cg and not steps.outlook.spent:
            yield from opening.last_resort(self._driver)

    def _sweeps(self) -> Iterator[Turn]:
        monitor, outlook, asked = self._monitor, self._steps.outlook, self._steps.asked
        facts, is_asked = monitor.findings.facts, asked in (*INSISTED, "given")
        is_small = facts.shape[1] <= SMALL or (
            facts.entries < _FEW_ENTRIES and not outlook.has_rung
        )
        brief = _BRIEF * is_small

        def is_late() -> bool:
            return outlook.work >= brief and monitor.passes >= _FEW_SWEEPS

        def is_last_call() -> bool:
            """Whether a small system would miss its answer for want of iterations."""
            goal = monitor.goal
            is_near = goal.maxiter is not None and monitor.log.iteration + 2 >= goal.maxiter >= 5
            is_wanted = is_near and outlook.is_tight and goal.rtol > 0
            return is_wanted and outlook.rung(0, self._steps.spare) is not None

        def gives_way(step: Step) -> bool:
            return outlook.after(step, is_late()) or (is_asked and is_late()) or is_last_call()

        def is_over() -> bool:
            return (is_late() and (is_asked or outlook.is_due(outlook.usual))) or (
                monitor.log.iteration > 0 and is_last_call()
            )

        for method in opening.sweeps(self._driver, self._relaxation, asked != "none", is_over):
            outlook.restart()
            yield Turn(method, gives_way)
