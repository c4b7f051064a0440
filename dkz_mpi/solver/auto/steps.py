"""The turns of least squares that the ladder and the check are both made of."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

from dkz_mpi.errors import InputError
from dkz_mpi.options import Goal, Setup
from dkz_mpi.relaxation.rows import SMALL
from dkz_mpi.solver.auto import gentle
from dkz_mpi.solver.auto.outlook import Outlook
from dkz_mpi.solver.auto.rungs import Rungs
from dkz_mpi.solver.auto.scalings import Scalings
from dkz_mpi.solver.findings.spectrum import Spectrum
from dkz_mpi.solver.methods.driver import Driver, Turn
from dkz_mpi.solver.methods.least_squares import LeastSquares
from dkz_mpi.solver.preconditioners.face import Preconditioner
from dkz_mpi.solver.preconditioners.given import Given
from dkz_mpi.solver.preconditioners.scaling import UnitColumns
from dkz_mpi.solver.verdict.by_bound import Weakest
from dkz_mpi.solver.verdict.rule import LOOSE

AFFORDABLE = 3e8
"""Work that a factor may take for the sake of accuracy alone, under a second."""
_LAST_RESORT, _TIMES_SPENT = 3e10, 100  # work that a factor may take once iterating has failed
INSISTED = "factor", "multilevel"


def preconditioner(setup: Setup, goal: Goal) -> str:
    """Stopping early regularises only if the residual falls steadily, as under plain lsq."""
    asked = setup.precondition if isinstance(setup.precondition, str) else "given"
    is_plain = asked == "auto" and (setup.method != "auto" or goal.noise is not None)
    return "none" if is_plain else asked


def spare_work(unknowns: int, precondition: str) -> float:
    """What a factor may cost beyond what it saves."""
    return math.inf if precondition in INSISTED else AFFORDABLE * (unknowns <= SMALL)


class Steps:
    """All is collective over the team."""

    def __init__(
        self, setup: Setup, driver: Driver, rungs: Rungs, outlook: Outlook | None = None
    ) -> None:
        self.driver, self._monitor, self._precondition = driver, driver.monitor, setup.precondition
        goal = self._monitor.goal
        self.asked = asked = preconditioner(setup, goal)
        self.outlook = outlook or Outlook(self._monitor, rungs)
        self.spare = spare_work(self._monitor.space.unknowns, asked)
        self.is_strict = setup.method == "auto" and goal.check and goal.rtol <= LOOSE
        """Whether a success must bound the error of x."""
        self._rungs, self._has_passed = rungs, False
        self.scaling: Preconditioner | None = None
        """The last one that was iterated with."""
        self.may_sweep = False
        """Whether sweeps have opened, and ``cg`` could go on from them."""

    @cached_property
    def given(self) -> Given | None:
        given = self._precondition
        return None if isinstance(given, str) else Given(self._monitor.findings, given)

    @property
    def last_resort(self) -> float:
        return max(_LAST_RESORT, _TIMES_SPENT * self.outlook.work, self.spare)

    def note_passed(self) -> None:
        """An x has passed on its residual, so there is nothing left to regularise."""
        self._has_passed = True
        self.outlook.note_solved()

    def weakest(self, spectrum: Spectrum | None, given: Given | None) -> Weakest:
        """From the damping, and from a ``spectrum`` that was probed with ``given``."""
        findings = self._monitor.findings
        by_damping = Weakest(findings.least_by_damping, UnitColumns(findings.unit_scales))
        if spectrum is None:
            return by_damping
        least, is_light = min(spectrum.least, 2) / 2, spectrum.rests_on_light_rows
        if spectrum.is_blind or not spectrum.has_ended or least <= by_damping.least:
            return by_damping._replace(is_light=is_light)
        return Weakest(least, given or by_damping.metric, is_light)

    @property
    def _heeds_error(self) -> bool:
        goal = self._monitor.goal
        return self.is_strict and goal.noise is None and not goal.atol and goal.rtol > 0

    def known_weakest(self) -> Weakest | None:
        """If the check will ask for it and needs no probe. A solve then heeds it from the start."""
        findings = self._monitor.findings
        if not self._heeds_error:
            return None
        if findings.is_well_damped:
            return self.weakest(None, None)
        found = self.weakest(findings.spectrum, self.given) if findings.has_probed else None
        return found if found and found.least else None

    def scalings(self) -> Scalings:
        return Scalings(self._monitor, self.given, self.asked, self.outlook)

    def scaling_to_go_on(self) -> Preconditioner:
        return next(iter(self.scalings()))

    def scaled(self, scaling: Preconditioner, weakest: Weakest | None = None) -> Iterator[Turn]:
        """With a preconditioner that costs nothing, which gives way to any rung that is due."""
        self.scaling, outlook = scaling, self.outlook
        while True:
            yield from self.rungs(0, 0)
            if self._is_answered():
                return
            outlook.restart()
            method = LeastSquares(self._monitor, scaling, self.asked != "none", weakest)
            yield Turn(method, outlook.after)
            if self._is_answered() or self.driver.stop or not outlook.rung():
                return

    def _is_answered(self) -> bool:
        return self.driver.status is not None and self.driver.status.answered

    def rungs(self, passes: float, extra: float) -> Iterator[Turn]:
        """Any that `Outlook.rung` gives for that. After a stall, any that is affordable."""
        may_go_on = not self._is_answered()  # also at a limit, where a factor may still pass x
        while may_go_on and (rung := self.outlook.rung(passes, extra)):
            self.outlook.spent.append(rung)
            yield from self._with(rung)
            extra, may_go_on = self.last_resort, self.driver.is_open
        if not self.outlook.spent and (reason := self._rungs.refusal):
            refusal = InputError(f"precondition {self.asked} does not apply: {reason}; use auto")
            self._monitor.space.team.agree(refusal)

    def _with(self, rung: Preconditioner) -> Iterator[Turn]:
        monitor, may_wait = self._monitor, self.asked == "auto" and not self._has_passed
        end = gentle.last_iteration(monitor, rung.knowledge) if may_wait else 0
        weakest = Weakest(rung.least, rung) if rung.least and self._heeds_error else None
        method = LeastSquares(monitor, rung, False, weakest, monitor.log.iteration < end)
        self.outlook.restart()
        yield Turn(method, None if rung.is_exact else self.outlook.after)
        if method.declined is not None:
            self.outlook.spent.remove(rung)  # so that the check may use it
            may_sweep = self.may_sweep and self.scaling is None
            yield from gentle.turns(self.driver, end, method.declined, may_sweep)
            if self.driver.is_open:
                self.outlook.spent.append(rung)
                yield Turn(LeastSquares(monitor, rung, False))
