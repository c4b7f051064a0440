"""Take one right-hand side to the minimum of its objective, be that smooth or not."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from dkz_mpi.auto import named
from dkz_mpi.auto.shortest import nearest_to_x0
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.options import Goal, Setup
from dkz_mpi.posing.right_sides import RightSides
from dkz_mpi.regularise.newton import Newton
from dkz_mpi.regularise.noise_scale import NoiseScale
from dkz_mpi.regularise.nonsmooth import NonsmoothTerms
from dkz_mpi.regularise.primal_dual import PrimalDual
from dkz_mpi.regularise.retreat import retreat
from dkz_mpi.regularise.terms import TermParameters
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.result import Status


class Minimiser:
    """Every rank makes one, and closes it. `run` is collective over the team."""

    def __init__(
        self,
        setup: Setup,
        goal: Goal,
        relaxation: Controller,
        cache: MatrixCache,
        sides: RightSides,
    ) -> None:
        self._setup, self._relaxation, self._sides = setup, relaxation, sides
        self.terms: NonsmoothTerms | None = None
        if goal.is_nonsmooth:
            self.terms = NonsmoothTerms(cache.ranks, cache.traits, sides.parts == 2)
        self.scales = list[float]()
        """Of Huber's loss, for each right-hand side so far."""
        self._scale = math.inf

    def run(self, monitor: Monitor) -> Status:
        """Returns the status of the x that it leaves in the monitor."""
        if monitor.cache.traits.has_penalty and monitor.point.has_x0:
            monitor.A.centre_penalty(monitor.point.x0)
        if self.terms is None:
            solve = partial(named.solve, monitor, self._setup, self._relaxation)
        else:
            solve = partial(self._minimise_nonsmooth, monitor, self.terms)
        status = nearest_to_x0(monitor, self._setup, solve)
        if self.terms and monitor.goal.loss == "huber":
            monitor.A.keep_image(monitor.point.x)
            self.scales.append(self._scale)
            self.terms.name_outliers(self._scale)
        return status

    def _minimise_nonsmooth(self, monitor: Monitor, terms: NonsmoothTerms) -> Status:
        goal, point = monitor.goal, monitor.point
        limit, is_huber = goal.weight_of("l1") / 2, goal.loss == "huber"
        terms.begin(bool(limit), is_huber)
        parameters = TermParameters(goal.loss_scale or math.inf, limit, 1.0 if limit else 0.0)
        noise = self._noise_scale(monitor, terms) if is_huber and not goal.loss_scale else None
        newton = Newton(monitor, self._setup, self._relaxation, terms, parameters, noise)
        start = point.x.copy() if monitor.space.norm(point.x) else 0.0

        status = monitor.begin() or monitor.stop
        if not status and not is_huber:
            monitor.run("primal-dual", PrimalDual(monitor, terms, limit).run, certifies=True)
            if not (status := monitor.stop):
                terms.end_ascent(limit)
        status = status or monitor.run("newton", newton.run, certifies=True)

        if is_huber:
            self._scale = newton.final_scale()
            parameters = replace(parameters, scale=self._scale)
        if monitor.stop and not status.answered:
            retreat(monitor, terms, parameters, start)
        return status

    def _noise_scale(self, monitor: Monitor, terms: NonsmoothTerms) -> NoiseScale:
        goal, rows, parts = monitor.goal, self._sides.measurements, self._sides.parts
        # Where x is held by more than the data, nobody knows how many of them it takes up.
        fitted = monitor.cache.nonzero_columns / rows
        fitted = min(fitted, 0.5) if goal.damp or goal.l1 or fitted >= 1 else fitted
        is_complex = monitor.space.dtype.kind == "c" or parts == 2
        return NoiseScale(terms, rows / parts, fitted, is_complex, goal.rtol)

    def close(self) -> None:
        if self.terms:
            self.terms.close()
