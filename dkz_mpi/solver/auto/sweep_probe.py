"""Look for weak directions with the sweeps that have solved the system.

They start again from a generic x that is so long that b no longer counts. What they leave of it is
a null vector, or a direction that they hardly see. All is in the user's units, as sweeps are.
"""

from __future__ import annotations

import math

from dkz_mpi.comm import alerts
from dkz_mpi.kernels.columns import as_array
from dkz_mpi.kernels.select import combine, norm
from dkz_mpi.options import Goal
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.relaxation.krylov import generic_at
from dkz_mpi.result import Status
from dkz_mpi.solver.auto import opening
from dkz_mpi.solver.auto.outlook import Outlook
from dkz_mpi.solver.findings.spectrum import GONE, NULL
from dkz_mpi.solver.methods.driver import Driver, Method
from dkz_mpi.solver.posing.starting import Start
from dkz_mpi.solver.state.forecast import Step
from dkz_mpi.solver.state.monitor import Monitor, Side

_LONGER = 2.0**30  # than the answer, in each entry
_SAFE = 1e100  # beyond it, or its inverse, squares may leave the range
_DROP = 3  # of the residual, after which the distance gone is taken anew


class SweepProbe:
    """After the solve of ``solved``. Collective over the team."""

    def __init__(self, solved: Monitor, outlook: Outlook) -> None:
        space, findings, self._outlook = solved.space, solved.findings, outlook
        self._scale = _LONGER * solved.point.norm
        self._column = findings.scales.sizes.norm / math.sqrt(space.unknowns)
        start = Start(x=self._scale * generic_at(as_array(space.ownership.owned), 1))
        self._monitor = Monitor(findings, Goal(rtol=1e-300), start, Side(solved.side.norm))
        self._end = solved.route.cost + 3 * solved.passes + 10
        self._anchor, self._anchor_residual = self._monitor.point.x.copy(), math.inf
        self._least, self._away = self._column, space.zeros()

    def run(self, relaxation: Controller) -> float | None:
        """The least singular value that is not zero, or None if the sweeps cannot tell."""
        monitor, driver = self._monitor, Driver(self._monitor, (), None)
        if not all(1 / _SAFE < size < _SAFE for size in (self._scale, self._column)):
            return None
        size = monitor.space.norm(monitor.point.x)
        # A generic x has about this residual, which saves a pass.
        monitor.point.assume(size, self._column * size)
        self._anchor_residual = self._column * size
        for method in opening.sweeps(driver, relaxation, False, lambda: False):
            if (is_settled := self._follow(method)) is not None:
                return self._least / 2 if is_settled else None
            monitor.route.serve(monitor.measure())
        return None

    def _follow(self, method: Method) -> bool | None:
        """Whether it has settled the matter, or None if it has ended before."""
        monitor, route, space = self._monitor, self._monitor.route, self._monitor.space
        self._outlook.restart()
        while isinstance(step := self._step(method), Step):
            route.serve(monitor.count(step, False))
            x, residual, size = monitor.point.x, monitor.forecast.residual, self._look()
            if 0 < _DROP * residual < self._anchor_residual:
                self._anchor[...], self._anchor_residual = x, residual
            ends = size / (GONE * self._scale), residual / (NULL * self._column * size or 1)
            if ends[0] <= 1 or (ends[1] <= 1 and self._is_null(size)):
                return True
            is_cut_short = route.cost > self._end or space.alerts(alerts.ENDING)
            if is_cut_short or self._outlook.after_probing(*ends, times=1):
                return False
        return (step.answered or self._is_null(space.norm(monitor.point.x))) or None

    def _step(self, method: Method) -> Step | Status:
        """One that pools several times ends as soon as x is gone."""
        monitor, asking = self._monitor, method.step()
        try:
            order, x = next(asking)
            while order.share == 1 or monitor.space.norm(x) > GONE * self._scale:
                order, x = asking.send(monitor.route.ask(order, x))
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]
        self._look()
        return Status.CONVERGED

    def _look(self) -> float:
        """Lower the estimate by how far x has gone from the anchor. Returns its size."""
        x, away = self._monitor.point.x, self._away
        lengths = norm(x), norm(away, combine(away, 1.0, x, -1.0, self._anchor))
        size, distance = self._monitor.space.hypots(*lengths)
        self._least = min(self._least, self._anchor_residual / (distance or 1e-300))
        return size

    def _is_null(self, size: float) -> bool:
        monitor, point = self._monitor, self._monitor.point
        if not point.measured:
            monitor.route.serve(monitor.measure())
        m, n = monitor.findings.facts.shape
        is_unseen = point.unit_residual <= 10 * NULL * math.sqrt(m / n) * size
        return is_unseen and point.residual <= NULL * self._column * size
