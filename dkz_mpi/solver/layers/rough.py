"""A few iterations towards the minimum of a plain problem, for a step of Newton's method.

One step's problem is much like the next one's. So a preconditioner is handed on, until the ladder's
usual rule finds that a new one costs less.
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
from dkz_mpi.solver.methods.driver import Driver, Turn
from dkz_mpi.solver.preconditioners.face import Preconditioner
from dkz_mpi.solver.state.forecast import Step
from dkz_mpi.system import Array

_ENOUGH = 0.05  # of its first gradient
_STEPS_SERVED = 4  # by a preconditioner that is made now
_A_SOLVE = 4  # passes that one with a sparse factor takes


class Stale(Preconditioner):
    """One that was made for other weights. Its null space is still the right one."""

    def __init__(self, made: Preconditioner, findings: Findings) -> None:
        super().__init__()
        self.name, self._made, self._findings = made.name, made, findings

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

    def __init__(self, driver: Driver, rungs: Rungs) -> None:
        super().__init__(driver.monitor, rungs)
        self._driver, self._first = driver, 0.0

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
    """The turns of such a solve. ``earlier`` is what the last one handed on."""

    def __init__(
        self, setup: Setup, driver: Driver, rungs: Rungs, earlier: Preconditioner | None
    ) -> None:
        self._driver, self._earlier = driver, earlier
        self._steps = Steps(setup, driver, rungs, _Short(driver, rungs))
        self._steps.note_passed()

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
        steps, earlier = self._steps, self._earlier
        yield from steps.rungs(0 if earlier else steps.outlook.usual, steps.spare)
        if earlier and not earlier.is_diagonal:
            earlier = Stale(earlier, self._driver.monitor.findings)
        for scaling in [earlier] if earlier else steps.scalings():
            yield from steps.scaled(scaling)

    @property
    def made(self) -> Preconditioner | None:
        """The preconditioner that it ended with, unless that is the ``earlier`` one."""
        steps = self._steps
        if steps.outlook.spent:
            return steps.outlook.spent[-1]
        return None if self._earlier else steps.scaling
