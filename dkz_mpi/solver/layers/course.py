"""Which methods one right-hand side goes through: the ladder, or those for kinks."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from dkz_mpi.network import orders
from dkz_mpi.network.orders import Asking
from dkz_mpi.options import Goal, Setup
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.result import Status
from dkz_mpi.solver.auto.ladder import Ladder
from dkz_mpi.solver.auto.rungs import Rungs
from dkz_mpi.solver.findings.findings import Findings
from dkz_mpi.solver.layers.kinks import Kinks
from dkz_mpi.solver.layers.newton import Means, Newton
from dkz_mpi.solver.layers.noise_scale import NoiseScale
from dkz_mpi.solver.layers.primal_dual import PrimalDual
from dkz_mpi.solver.layers.retreat import retreat
from dkz_mpi.solver.layers.terms import Shape
from dkz_mpi.solver.methods.driver import Driver, Turn
from dkz_mpi.solver.posing.right_sides import RightSides
from dkz_mpi.solver.state.monitor import Monitor


class Course:
    """Every rank makes one, and closes it. `run` is collective over the team."""

    def __init__(
        self,
        setup: Setup,
        goal: Goal,
        relaxation: Controller,
        findings: Findings,
        sides: RightSides,
    ) -> None:
        self._setup, self._relaxation, self._sides = setup, relaxation, sides
        self.kinks = (
            Kinks(findings.ranks, findings.facts, sides.parts == 2) if goal.has_kinks else None
        )
        self.scales = list[float]()
        """Of Huber's loss, for each right-hand side so far."""

    def run(self, driver: Driver, rungs: Rungs) -> Asking[Status]:
        monitor, goal, kinks = driver.monitor, driver.monitor.goal, self.kinks
        if monitor.findings.facts.has_penalty and monitor.point.has_centre:
            yield orders.CENTRE, monitor.point.centre
        if kinks is None:
            return (yield from driver.drive(Ladder(self._setup, driver, self._relaxation, rungs)))
        limit = goal.weight_of("l1") / 2
        kinks.begin(bool(limit), goal.loss == "huber")
        means = Means(self._setup, self._relaxation, kinks)
        shape = Shape(goal.loss_scale or math.inf, limit, float(bool(limit)))
        newton = Newton(monitor, means, shape, self._noise(monitor, kinks))

        def turns() -> Iterator[Turn]:
            if limit and goal.loss == "linear" and not driver.stop:
                yield Turn(PrimalDual(monitor, kinks, limit))
                if driver.is_open:
                    kinks.end_ascent(limit)
            if driver.is_open:
                yield Turn(newton)

        start = monitor.point.x.copy() if monitor.space.norm(monitor.point.x) else 0.0
        status = yield from driver.drive(turns())
        if goal.loss == "huber":
            shape = replace(shape, scale=(yield from newton.final_scale()))
        if driver.stop and not status.answered:
            yield from retreat(monitor, kinks, shape, start)
        if goal.loss == "huber":
            yield orders.IMAGE, monitor.point.x
            self.scales.append(shape.scale)
            kinks.name_outliers(shape.scale)
        return status

    def _noise(self, monitor: Monitor, kinks: Kinks) -> NoiseScale | None:
        goal, rows, parts = monitor.goal, self._sides.measurements, self._sides.parts
        if goal.loss != "huber" or goal.loss_scale:
            return None
        # Where x is held by more than the data, nobody knows how many of them it takes up.
        fitted = monitor.findings.columns / rows
        fitted = min(fitted, 0.5) if goal.damp or goal.l1 or fitted >= 1 else fitted
        is_complex = monitor.space.dtype.kind == "c" or parts == 2
        return NoiseScale(kinks, rows / parts, fitted, is_complex, goal.rtol)

    def close(self) -> None:
        if self.kinks:
            self.kinks.close()
