"""One call of ``solve``: each right-hand side to its own end, and the result of them all."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np

from dkz_mpi.accuracy.inverse import Report
from dkz_mpi.auto.candidates import Candidates, asked_preconditioner
from dkz_mpi.auto.policy import Facts, spare_work
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.monitor.monitor import Monitor, Watcher
from dkz_mpi.monitor.noise_floor import NoiseFloor
from dkz_mpi.monitor.state import Side, Snapshot
from dkz_mpi.monitor.unmatched import UnmatchedAdjoint, status_despite_mismatch
from dkz_mpi.options import Goal, Setup
from dkz_mpi.posing.right_sides import RightSides
from dkz_mpi.posing.starting import Start
from dkz_mpi.regularise.minimise import Minimiser
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.relaxation.row_order import SMALL
from dkz_mpi.result import Measurement, Outcomes, Result, Seconds, Status, Traffic
from dkz_mpi.rows.select import norm
from dkz_mpi.solver import notes as remarks
from dkz_mpi.solver.batches import Batches
from dkz_mpi.solver.uncertainty import Uncertainty, to_the_minimum, undetermined
from dkz_mpi.system import Array

_PASSES_A_COLUMN = 2  # the least that iterating costs
_FEW_COLUMNS = 4  # up to which each is solved on its own, factor or not


class Context(NamedTuple):
    """What all right-hand sides of a solve share."""

    setup: Setup
    goal: Goal
    cache: MatrixCache
    relaxation: Controller


class Solving:
    """Every rank makes one. The team then calls `run`."""

    def __init__(
        self,
        context: Context,
        sides: RightSides,
        start: Start,
        watchers: Sequence[Watcher],
        report: Report | None,
    ) -> None:
        _, goal, cache, relaxation = self._context = context
        route = self._route = cache.ranks.route
        self._sides, self._start = sides, start
        self._precondition = asked_preconditioner(context.setup, goal)
        sides.load(goal.is_nonsmooth)
        is_swept = context.setup.method == "kaczmarz"
        relaxation.attach(route, goal.weight_of("damp") if is_swept else 0.0)
        self.minimiser = Minimiser(context.setup, relaxation, cache, sides)
        self._put, self._candidates = route.shared(sides.put), cache.kept(Candidates)
        is_small = cache.traits.shape[1] <= SMALL
        self._spare_work = spare_work(Facts(is_small=is_small, precondition=self._precondition))
        self._candidates.begin_solve(context.setup, goal, start.bounds is not None)
        self._batches = Batches(sides, cache, goal, start)
        self._watches = [watcher(route) for watcher in watchers]
        self._outcomes = Outcomes(sides.norms)
        self._minima = sides.norms.copy()
        """The residuals with the penalty's or the damping rows."""
        self._longest: list[Measurement] = []
        self._factors: list[float] = []
        self._omega, self._preconditioner = relaxation.omega, "none"
        self._stop: Status | None = None
        self._causes: list[str] = []
        """Notes on why right-hand sides have ended as they did."""
        self._estimate: float | None = None
        self.x: Array = np.broadcast_to(route.dtype.type(0), route.space.length)
        if sides.count > 1:
            self.x = np.zeros((route.space.length, sides.count), route.dtype)
            if (first := start.x0 if start.x is None else start.x) is not None:
                self.x[...] = first.reshape(len(first), first.size // (len(first) or 1) or 1)
            if start.history:
                self._outcomes.iterations[:], self._outcomes.residual_norm[:] = zip(
                    *start.history, strict=True
                )
        self.uncertainty = Uncertainty(cache, goal, sides, self.x.shape, report)
        self.undetermined = np.zeros(route.space.length, bool)

    def run(self) -> Result:
        """The result lacks what is each rank's own, and what the engine knows."""
        setup, goal, cache, relaxation = self._context
        route, outcomes = self._route, self._outcomes
        route.space.deadline = perf_counter() + (goal.time_limit or np.inf)
        if goal.wants_errors:
            self.uncertainty.prepare()
        for column in self._unsolved():
            self._solve(column)
        notes = self._find_uncertainty() if goal.wants_errors else []
        notes += remarks.on_memory(self._candidates)
        notes += dict.fromkeys(self._causes)
        condition, rank = remarks.condition_and_rank(
            cache, self._candidates.spectrum, self._estimate
        )
        condition = condition if goal.check or self._candidates.spectrum else None
        if goal.min_norm:
            notes += remarks.on_the_shortest(cache, route.space, rank)
        if (
            flags := undetermined(cache, replace(goal, bounds=self._start.bounds), rank)
        ) is not None:
            self.undetermined = flags
        longest = outcomes[int(outcomes.iterations.argmax())]
        is_unused = (self._precondition, self._preconditioner) == ("given", "none")
        if is_unused and longest.iterations and longest.method.endswith("lsq"):
            notes.append(remarks.GIVEN_UNUSED)
        gradient = norm(outcomes.gradient_norm)
        return Result(
            x=np.empty(0),
            status=max(set(outcomes.status.tolist()), key=list(Status).index),
            method=longest.method,
            iterations=longest.iterations,
            residual_norm=norm(outcomes.residual_norm),
            rhs_norm=norm(outcomes.rhs_norm),
            gradient_norm=None if np.isnan(gradient) else gradient,
            omega=self._omega,
            ranks=route.world.size,
            kernel="",
            seconds=Seconds(0.0, 0.0, 0.0),
            traffic=Traffic(0, 0, ()),
            subnetworks=relaxation.report(self._factors),
            leaf_factors=tuple(self._factors),
            history=self._history(longest.iterations, longest.residual_norm),
            condition=condition,
            rank=rank,
            per_column=outcomes,
            preconditioner=self._preconditioner,
            damp=goal.weight_of("damp"),
            l1=goal.weight_of("l1"),
            loss_scale=scales[0]
            if len(scales := self.minimiser.scales) == 1
            else tuple(scales) or None,
            undetermined=None if flags is None else flags[:0],
            covariance=self.uncertainty.covariance,
            notes=(
                *remarks.on_the_condition(cache, goal, condition),
                *remarks.on_the_method(setup, goal, longest.method),
                *notes,
            ),
        )

    def _history(self, iterations: int, residual: float) -> tuple[Measurement, ...]:
        is_known = self._longest and self._longest[-1].iteration == iterations
        return tuple(self._longest) if is_known else (Measurement(iterations, residual),)

    def _unsolved(self) -> Iterator[int]:
        """The columns that need a solve of their own. Once there is a factor, few do."""
        route, goal, traits = self._route, self._context.goal, self._context.cache.traits
        count, first_pass, column = self._sides.count, route.cost, 0
        suits = (
            count > _FEW_COLUMNS and self._precondition in ("auto", "factor") and traits.is_stored
        )
        # A callback is promised every iteration of every column.
        suits = suits and self._batches.is_applicable and not goal.is_nonsmooth
        suits = suits and not route.space.any(goal.callback)
        while column < count:
            # What iterating has cost so far, and what it would cost the columns that are left.
            passes = max((route.cost - first_pass) / (column or 1), _PASSES_A_COLUMN) * count
            work = passes * traits.one_pass + self._spare_work
            if suits and not self._stop and (factor := self._candidates.factor(work)):
                part = slice(column, min(column + self._batches.width, count))
                left = self._batches.solve(factor, part, self.x, self._outcomes, self._minima)
                self._preconditioner = factor.name
                self._watch_batch(part.stop - 1)
                yield from left
                column = part.stop
            else:
                yield column
                column += 1

    def _watch_batch(self, column: int) -> None:
        """Let the watchers see one of its columns, so that they can save or stop."""
        if self._watches or self._context.goal.time_limit:
            monitor, outcome = self._monitor(column), self._outcomes[column]
            monitor.adopt(self.x[:, column], outcome)
            for watch in self._watches:
                self._stop = self._stop or watch(monitor)
            self._stop = self._stop or (monitor.limit() if monitor.goal.maxiter is None else None)

    def _monitor(self, column: int) -> Monitor:
        setup, goal, cache, _ = self._context
        # With an unmatched adjoint, any method may raise the residual.
        keeps_best = (
            setup.method == "auto" or bool(cache.traits.mismatch)
        ) and not goal.is_nonsmooth
        side = Side(float(self._sides.posed_norms[column]), float(self._sides.withheld[column]))
        if self._sides.count == 1:
            return Monitor(cache, goal, self._start, side, keeps_best=keeps_best)
        side = side._replace(column=column, snapshot=partial(self._snapshot, column))
        return Monitor(cache, goal, self._start.of_column(column), side, keeps_best=keeps_best)

    def _solve(self, column: int) -> None:
        setup, goal, _, relaxation = self._context
        has_own_unknowns = setup.method == "kaczmarz" and bool(goal.damp)
        if self._sides.count > 1 or has_own_unknowns:
            self._put(column, has_own_unknowns)
        monitor = self._monitor(column)
        monitor.watches, monitor.stop = self._watches, self._stop
        if goal.noise and setup.method == "auto" and relaxation.choice.is_image:
            monitor.watches = [*self._watches, NoiseFloor(goal.noise)]
        if monitor.cache.traits.mismatch:
            monitor.watches = [*monitor.watches, UnmatchedAdjoint()]
        status = self.minimiser.run(monitor)
        if goal.wants_errors:
            status = to_the_minimum(monitor, status, self.minimiser.run)
        if monitor.cache.traits.mismatch:
            status = status_despite_mismatch(monitor, status)
        if monitor.stop in (Status.STOPPED, Status.INTERRUPTED, Status.TIME_LIMIT):
            self._stop = monitor.stop
        self._keep(column, monitor, status)

    def _keep(self, column: int, monitor: Monitor, status: Status) -> None:
        outcomes = self._outcomes
        if self._sides.count == 1:
            self.x = monitor.point.x
        else:
            self.x[:, column] = monitor.point.x
        outcomes.status[column] = status
        outcomes.method[column] = "+".join(monitor.log.methods) or self._context.setup.method
        outcomes.iterations[column] = monitor.log.iteration
        outcomes.residual_norm[column] = monitor.point.residual
        outcomes.gradient_norm[column] = (
            np.nan if monitor.point.gradient is None else monitor.point.gradient
        )
        if monitor.goal.wants_errors:
            damping = monitor.cache.damp * monitor.space.norm(monitor.point.x - monitor.point.x0)
            self._minima[column] = math.hypot(
                monitor.point.stacked_residual, damping, monitor.side.withheld
            )
        if not self._longest or monitor.log.iteration > self._longest[-1].iteration:
            self._longest, self._factors = monitor.log.history, monitor.log.leaf_factors
            self._omega = monitor.log.omega or self._context.relaxation.omega
        self._preconditioner = monitor.log.preconditioner
        self._causes += remarks.on_the_end(monitor, status, self._context.setup)
        if monitor.log.condition is not None:
            self._estimate = max(self._estimate or 1.0, monitor.log.condition)

    def _snapshot(self, column: int, estimate: Array, last: Measurement) -> Snapshot:
        """All columns of x and their last measurements, with those given for one ``column``."""
        x, outcomes = self.x.copy(), self._outcomes
        figures = outcomes.iterations.tolist(), outcomes.residual_norm.tolist()
        history = list(map(Measurement, *figures))
        x[:, column], history[column] = estimate, last
        return x, history

    def _find_uncertainty(self) -> list[str]:
        """Returns notes. A stop that cuts it short is the end of every right-hand side."""
        answered = np.array([status.answered for status in self._outcomes.status])
        minima = np.where(answered, self._minima, np.nan)
        notes = self.uncertainty.find(self.x, minima, self._spare_work)
        if self.uncertainty.stop:
            for column in np.flatnonzero(answered):
                self._outcomes.status[column] = self.uncertainty.stop
        return notes
