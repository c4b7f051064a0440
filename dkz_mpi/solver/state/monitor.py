"""Holds the parts of a solve's state together, and measures x for all of them.

Only a measurement ends a solve with an answer.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from dkz_mpi.comm import alerts
from dkz_mpi.network import orders
from dkz_mpi.network.orders import Asking
from dkz_mpi.options import Goal
from dkz_mpi.result import Measurement, Outcome, Status
from dkz_mpi.solver.findings.findings import Findings
from dkz_mpi.solver.posing.starting import Start
from dkz_mpi.solver.state.forecast import Forecast, Step
from dkz_mpi.solver.state.log import Log
from dkz_mpi.solver.state.point import Point
from dkz_mpi.solver.state.tolerance import Tolerance
from dkz_mpi.system import Array

Snapshot: TypeAlias = tuple[Array, list[Measurement]]
"""A copy of x and its history, as `Start` takes them."""


class Side(NamedTuple):
    """The right-hand side."""

    norm: float
    column: int | None = None
    """Which of several it is."""
    snapshot: Callable[[], Snapshot] | None = None
    """Of them all."""


class Monitor:
    """Each rank of the team has one, and they all hold the same numbers."""

    def __init__(self, findings: Findings, goal: Goal, start: Start, side: Side) -> None:
        self.findings, self.goal, self.side = findings, goal, side
        self.route, self.space = findings.ranks.route, findings.ranks.space
        self.point, self.log = Point(self.space, start), Log(start.history)
        self.tolerance = Tolerance(self.space, findings.scales, goal, side.norm)
        self.forecast = Forecast(self.point, self.log, self.tolerance, findings.facts.entries)
        self._uncounted = self.route.cost

    def measure(self, factor: float = 0.0) -> Asking[Array]:
        """Measure the true residual, which the ranks keep. Returns ``factor * A^H r``."""
        point = self.point
        norm = self.space.norm(point.x)
        reply = yield orders.residual(norm == 0, factor), point.x
        point.note(norm, reply)
        self.forecast.note(point.residual)
        self.log.note_residual(point.residual)
        if not self.tolerance.is_in_doubt(point):
            return reply.vector
        vector = reply.vector.copy()
        yield from self.tolerance.review(point)
        return vector

    def count(self, step: Step, predicts: bool) -> Asking[None]:
        """Count an iteration, and measure if that is due."""
        self.log.count(step.gradient)
        self.point.note_move()
        if self.forecast.is_due(step, self.goal.noise, predicts):
            yield from self.measure()
            self.forecast.calibrate(step.signal)

    def adopt(self, outcome: Outcome) -> None:
        """Show a watcher how a batch has left this right-hand side."""
        self.log = Log([Measurement(outcome.iterations, outcome.residual_norm)])
        self.log.note_method(outcome.method)
        self.forecast.note(outcome.residual_norm)

    def look(self) -> float:
        """The true residual, for a watcher. Collective. The solve goes on as if nobody looked."""
        log = self.log
        if not (log.history and log.history[-1].iteration == log.iteration):
            log.note_residual(self.route.ask(orders.residual(keep=False), self.point.x).other)
            self._uncounted += 1
        return log.history[-1].residual_norm

    def snapshot(self) -> Snapshot:
        """Of all right-hand sides. Collective."""
        if self.side.snapshot:
            return self.side.snapshot()
        self.look()
        return self.point.x.copy(), list(self.log.history)

    @property
    def passes(self) -> float:
        """What those of this solve have cost, not counting any for watchers."""
        return self.route.cost - self._uncounted

    def verdict(self) -> Status | None:
        """The answer that x is, if it has been measured and is one."""
        point, noise = self.point, self.goal.noise
        if not (point.measured and math.isfinite(point.norm)):
            return None
        if point.residual <= self.tolerance.target:
            return Status.CONVERGED
        return Status.NOISE_LEVEL if noise is not None and point.residual <= noise else None

    def limit(self) -> Status | None:
        """The limit of the caller's that has been reached, if any."""
        if self.goal.maxiter is not None and self.log.iteration >= self.goal.maxiter:
            return Status.MAX_ITERATIONS
        if self.goal.time_limit is not None and self.space.alerts(alerts.TIME_UP):
            return Status.TIME_LIMIT
        return None

    def is_resolved(self, resolution: float) -> bool:
        """Whether the residual exceeds what a relative error of ``resolution`` would leave."""
        column = self.findings.scales.sizes.norm / math.sqrt(self.space.unknowns)
        return self.point.residual > resolution * max(
            self.tolerance.rhs_norm, column * self.point.norm
        )
