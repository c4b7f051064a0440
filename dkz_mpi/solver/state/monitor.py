"""Holds the parts of a solve's state together, and measures x for all of them.

Only a measurement ends a solve with an answer.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeAlias

from dkz_mpi.comm import alerts
from dkz_mpi.network import orders
from dkz_mpi.network.orders import Asking, Reply
from dkz_mpi.options import Goal
from dkz_mpi.result import Measurement, Outcome, Status
from dkz_mpi.solver.findings.findings import Findings, beside_mean
from dkz_mpi.solver.posing.starting import Start
from dkz_mpi.solver.state.best import Best
from dkz_mpi.solver.state.forecast import Forecast, Step
from dkz_mpi.solver.state.log import Log
from dkz_mpi.solver.state.point import Point
from dkz_mpi.solver.state.tolerance import Tolerance
from dkz_mpi.system import Array

Snapshot: TypeAlias = tuple[Array, list[Measurement]]
"""A copy of x and its history, as `Start` takes them."""


_LAST = 30  # iterations before maxiter, each of which may be the best


class Side(NamedTuple):
    """The right-hand side."""

    norm: float
    withheld: float = 0.0
    """What the true residual has beyond that of the lane's b. See `RightSides`."""
    column: int | None = None
    """Which of several it is."""
    snapshot: Callable[[], Snapshot] | None = None
    """Of them all."""


class Monitor:
    """Each rank of the team has one, and they all hold the same numbers."""

    def __init__(
        self, findings: Findings, goal: Goal, start: Start, side: Side, keeps_best: bool = False
    ) -> None:
        self.findings, self.goal, self.side = findings, goal, side
        self.route, self.space = findings.ranks.route, findings.ranks.space
        self.point, self.log = Point(self.space, start), Log(start.history)
        self.tolerance = Tolerance(self.space, findings.scales, goal, side.norm)
        self.forecast = Forecast(self.point, self.log, self.tolerance, findings.facts.entries)
        self.best = Best(self.point, findings) if keeps_best else None
        self._uncounted = self.route.cost

    def measure(self, factor: float = 0.0, known: Reply | None = None) -> Asking[Array]:
        """Measure the true residual, which the ranks keep. Returns ``factor * A^H r``.

        A method that has just made that very pass gives the ``known`` reply.
        """
        point = self.point
        norm = self.space.norm(point.x)
        reply = known or (yield orders.residual(norm == 0, factor), point.x)
        point.note(norm, reply, self.side.withheld)
        self.forecast.note(point.residual)
        self.log.note_residual(point.residual)
        if self.best:
            self.best.see(reply.norm, norm == 0)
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
        elif self.best and step.gradient == math.inf and self._is_near_limit():
            self.look()  # since a sweep may raise the residual

    def _is_near_limit(self) -> bool:
        return self.goal.maxiter is not None and self.goal.maxiter - self.log.iteration < _LAST

    def adopt(self, outcome: Outcome) -> None:
        """Show a watcher how a batch has left this right-hand side."""
        self.log = Log([Measurement(outcome.iterations, outcome.residual_norm)])
        self.log.note_method(outcome.method)
        self.forecast.note(outcome.residual_norm)

    def look(self) -> float:
        """The true residual, for a watcher. Collective. The solve goes on as if nobody looked."""
        log = self.log
        if not (log.history and log.history[-1].iteration == log.iteration):
            reply = self.route.ask(orders.residual(keep=False), self.point.x)
            log.note_residual(math.hypot(reply.other, self.side.withheld))
            if self.best and (self.goal.maxiter is None or self._is_near_limit()):
                self.best.see(reply.norm)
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

    def contrast(self) -> float:
        """The share of b, or of x, that is left beside a constant. Collective."""
        x, of_x = self.point.x, 1.0
        if self.space.unknowns > 1 and 0 < self.point.norm < math.inf:
            total = complex(x.sum()) / self.point.norm
            of_x = beside_mean(
                abs(complex(*self.space.sums(total.real, total.imag))), self.space.unknowns
            )
        return min(of_x, self._contrast_of_b)

    @cached_property
    def _contrast_of_b(self) -> float:
        return self.findings.contrast_of_b(self.side.norm)

    def verdict(self) -> Status | None:
        """The answer that x is, if it has been measured and is one."""
        point, noise = self.point, self.goal.noise
        if not (point.measured and math.isfinite(point.norm)):
            return None
        if point.residual <= self.tolerance.target:
            return Status.CONVERGED
        return Status.NOISE_LEVEL if noise is not None and point.residual <= noise else None

    def limit(self) -> Status | None:
        """The limit that has been reached, if any. A signal counts as one."""
        goal = self.goal
        if self.space.alerts(alerts.STOP):
            return Status.INTERRUPTED
        if goal.maxiter is not None and self.log.iteration >= goal.maxiter:
            return Status.MAX_ITERATIONS
        if goal.time_limit is not None and self.space.alerts(alerts.TIME_UP):
            return Status.TIME_LIMIT
        return None

    def is_resolved(self, resolution: float) -> bool:
        """Whether the residual exceeds what a relative error of ``resolution`` would leave."""
        column = self.findings.scales.sizes.norm / math.sqrt(self.space.unknowns)
        return self.point.residual > resolution * max(
            self.tolerance.rhs_norm, column * self.point.norm
        )
