"""The ladder that ``auto`` climbs, to end at the least-squares solution nearest x0.

Every method moves x within the row space of A, unless the caller has said that any minimiser will
do. So one can take over from another.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator

from dkz_mpi.options import Setup
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.result import Status
from dkz_mpi.solver.auto import named, opening
from dkz_mpi.solver.auto.allowance import Allowance
from dkz_mpi.solver.auto.check import Check
from dkz_mpi.solver.auto.rungs import Rungs
from dkz_mpi.solver.auto.steps import Steps
from dkz_mpi.solver.methods.driver import Driver, Turn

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
        is_blind = steps.outlook.is_long and bool(goal.damp)
        yield from steps.rungs(steps.outlook.usual, max(steps.spare, _QUICK * is_blind))
        for scaling in steps.scalings():
            yield from steps.scaled(scaling, steps.known_weakest())
        yield from steps.rungs(0, steps.last_resort)
        if steps.may_sweep and not steps.outlook.spent:
            yield from opening.last_resort(self._driver)

    def _sweeps(self) -> Iterator[Turn]:
        steps = self._steps
        allowance, steps.may_sweep = Allowance(self._monitor, steps), self._relaxation.suits_cg
        for method in opening.sweeps(
            self._driver, self._relaxation, steps.asked != "none", allowance.is_over
        ):
            steps.outlook.restart()
            yield Turn(method, allowance.gives_way)
