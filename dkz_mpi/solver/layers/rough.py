"""A few iterations towards the minimum of a plain problem, for a step of Newton's method.

One step's problem is much like the next one's. So a preconditioner is handed on, until the ladder's
usual rule finds that a new one costs less. It is freed before that is made, so memory holds one.
"""

from __future__ import annotations

from collections.abc import Iterator

from dkz_mpi.network.space import Space
from dkz_mpi.options import Setup
from dkz_mpi.result import Status
from dkz_mpi.solver.auto.outlook import Outlook
from dkz_mpi.solver.auto.rungs import Rungs
from dkz_mpi.solver.auto.steps import Steps
from dkz_mpi.solver.findings.findings import Findings
from dkz_mpi.solver.layers.kinks import Kinks
from dkz_mpi.solver.methods.driver import Driver, Turn
from dkz_mpi.solver.methods.least_squares import LeastSquares
from dkz_mpi.solver.preconditioners.face import Preconditioner
from dkz_mpi.solver.state.forecast import Step
from dkz_mpi.system import Array

_ENOUGH = 0.05  # of its first gradient
_STEPS_SERVED = 4  # by a preconditioner that is made now
_A_SOLVE = 4  # passes that one with a sparse factor takes


class Handed:
    """What one step hands to the next. All is collective over the team."""

    def __init__(self, kinks: Kinks) -> None:
        self._kinks, self.slot = kinks, 0
        """For the next model. The other slot has the findings of what is ``made``."""
        self.made: Preconditioner | None = None

    @property
    def is_rung(self) -> bool:
        return self.made is not None and not self.made.is_diagonal

    def take(self, made: Preconditioner) -> None:
        """One of the last model."""
        self.drop()
        self.made, self.slot = made, 1 - self.slot

    def drop(self) -> None:
        if self.made:
            self.made = None
            self._kinks.forget(1 - self.slot)


class Stale(Preconditioner):
    """A rung that was made for other weights. Its null space is still the right one."""

    def __init__(self, handed: Handed, findings: Findings) -> None:
        super().__init__()
        self._handed, self._findings = handed, findings
        self.name = self._made.name

    @property
    def _made(self) -> Preconditioner:
        assert self._handed.made is not None
        return self._handed.made

    @property
    def scales(self) -> Array:
        return self._findings.unit_scales

    def apply(self, descent: Array) -> Array:
        self._findings.ranks.route.cost += _A_SOLVE * self._made.is_exact
        return self._made.apply(descent)

    def confine(self, space: Space, x: Array) -> Array:
        return self._made.confine(space, x)


class _Short(Outlook):
    """It ends the solve once the gradient has fallen enough."""

    def __init__(self, driver: Driver, rungs: Rungs, handed: Handed) -> None:
        super().__init__(driver.monitor, rungs)
        self._driver, self._handed, self._first = driver, handed, 0.0

    def _make_room(self) -> None:
        if self._handed.is_rung:
            self._handed.drop()

    def restart(self) -> None:
        super().restart()
        self._first = 0.0

    def after(self, step: Step, may_end: bool = True, times: int = 1) -> bool:
        self._first = self._first or step.gradient
        if step.gradient <= _ENOUGH * self._first:
            self._driver.halt(Status.STOPPED)
            return False
        left = min(step.gradient / (_ENOUGH * self._first), 1e30) ** _STEPS_SERVED
        return super().after(step._replace(distance=left), may_end, times)


class Rough:
    """The turns of such a solve."""

    def __init__(self, setup: Setup, driver: Driver, rungs: Rungs, handed: Handed) -> None:
        self._driver, self._handed = driver, handed
        self._steps = Steps(setup, driver, rungs, _Short(driver, rungs, handed))
        self._steps.note_passed()
        if handed.made:
            rungs.follow(handed.made)

    def __iter__(self) -> Iterator[Turn]:
        turns = self._turns()
        while self._driver.is_open and (turn := next(turns, None)):
            yield turn if turn.gives_way else turn._replace(gives_way=self._halt)
            del turn

    def _halt(self, _step: Step) -> bool:
        """With an exact preconditioner, one step is all."""
        self._driver.halt(Status.STOPPED)
        return False

    def _turns(self) -> Iterator[Turn]:
        steps, handed, monitor = self._steps, self._handed, self._driver.monitor
        if handed.is_rung:
            yield from steps.rungs(0, steps.spare)
        if handed.is_rung:
            steps.outlook.restart()
            method = LeastSquares(monitor, Stale(handed, monitor.findings), True)
            yield Turn(method, lambda step: steps.outlook.after(step) or not handed.is_rung)
            del method
        if handed.is_rung:
            return
        earlier = handed.made
        yield from steps.rungs(0 if earlier else steps.outlook.usual, steps.spare)
        for scaling in [earlier] if earlier else steps.scalings():
            yield from steps.scaled(scaling)

    @property
    def made(self) -> Preconditioner | None:
        """The preconditioner that it ended with, unless that was handed to it."""
        steps = self._steps
        if steps.outlook.spent:
            return steps.outlook.spent[-1]
        return None if self._handed.made else steps.scaling
