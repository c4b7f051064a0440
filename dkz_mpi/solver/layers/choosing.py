"""Choose ``damp`` or ``l1`` from the data, before the solve proper."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from time import perf_counter
from typing import NamedTuple

import numpy as np

from dkz_mpi.comm import alerts
from dkz_mpi.kernels.columns import positions
from dkz_mpi.network import orders
from dkz_mpi.network.effort import Interruption
from dkz_mpi.options import Goal, Setup
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.result import Result, Status, Trial
from dkz_mpi.solver.auto.rungs import Rungs
from dkz_mpi.solver.auto.steps import preconditioner
from dkz_mpi.solver.findings.findings import Findings
from dkz_mpi.solver.layers.course import Course
from dkz_mpi.solver.layers.curves import Curve, Exact, Projected, Raised, TooLong, Trials
from dkz_mpi.solver.layers.search import Search, Span
from dkz_mpi.solver.methods.driver import Driver
from dkz_mpi.solver.posing.right_sides import RightSides
from dkz_mpi.solver.posing.starting import Start
from dkz_mpi.solver.state.monitor import Monitor, Side
from dkz_mpi.solver.verdict.rule import LOOSE
from dkz_mpi.system import Array

_MOST_EXACT = 512  # unknowns
_PROBED, _MOST_PROBES = 20_000, 7  # rows of all probes together
_MOST_STEPS = 2000  # of a projected curve, after which solves with a preconditioner take over
_ROUGH_L1 = 1e-4  # the rtol of a trial with l1


class Choice(NamedTuple):
    weight: float
    trials: tuple[Trial, ...]
    note: str
    status: Status | None
    """That the solve must end with, whatever it finds."""

    def recorded_in(self, result: Result) -> Result:
        """That of the solve with this weight."""
        statuses = result.per_column.status
        if self.status and result.status.answered:
            statuses[0] = self.status
        notes = (*result.notes, self.note) if self.note else result.notes
        return replace(result, status=statuses[0], trials=self.trials, notes=notes)


class Posed(NamedTuple):
    setup: Setup
    goal: Goal
    start: Start
    relaxation: Controller
    sides: RightSides


class Choosing:
    """Making one is collective. The team then calls `run`.

    ``prepare`` poses the problem with a damping, and is collective over all ranks.
    """

    def __init__(
        self, posed: Posed, findings: Findings, prepare: Callable[[float], Findings]
    ) -> None:
        (self._setup, goal, self._start, relaxation, sides), facts = posed, findings.facts
        self._goal, self._name = goal, goal.chosen
        self._findings, self._route, self._sides = findings, findings.ranks.route, sides
        may_pool = self._setup.precondition not in ("none", "columns")
        self._is_exact = facts.shape[1] <= _MOST_EXACT and may_pool
        probes = min(math.ceil(_PROBED / sides.measurements), _MOST_PROBES)
        self._probes = 0 if goal.noise or self._is_exact else probes
        sides.load(1 + self._probes, goal.has_kinks)
        self._lanes = [Side(float(sides.posed_norms[0]), float(sides.withheld[0]))]
        self._lanes += [Side(sides.put_probe(1 + k)) for k in range(self._probes)]
        self._course = Course(self._setup, goal, relaxation, findings, sides)
        self._prepare = self._route.shared(prepare)
        self._grams = self._route.shared(self._grams_everywhere)
        self._is_cut_short = False  # whether maxiter ended the last trial
        self.x: Array | None = None
        """Near the solution for the weight chosen."""

    def close(self) -> None:
        self._course.close()

    def run(self) -> Choice:
        """It starts with no damping of its own."""
        noise, space = self._goal.noise, self._route.space
        space.deadline = perf_counter() + (self._goal.time_limit or math.inf)
        if self._findings.facts.has_penalty:
            self._route.ask(orders.CENTRE, self._centre())
        search = Search(self._span(), self._sides.measurements)
        trials = Trials(self._solve, self._probes)
        status: Status | None
        try:
            is_chosen = False
            with suppress(TooLong):
                if curve := self._cheap_curve():
                    self._search(search, Raised(curve, self._lanes[0].withheld))
                    is_chosen = noise is None  # the noise is to be met by a true solve
            if not is_chosen:
                self._search(search, trials)
        except Interruption:
            status = Status.INTERRUPTED if space.alerts(alerts.STOP) else Status.TIME_LIMIT
            note = f"the solve was stopped before {self._name} was chosen"
        else:
            status = Status.ABOVE_NOISE if noise and search.end < 0 else None
            note = self._note(search)
        self.x = trials.starts[0]
        return Choice(search.best, tuple(sorted(search.trials.values())), note, status)

    def _search(self, search: Search, curve: Curve) -> None:
        if self._goal.noise:
            search.reach_noise(curve, self._goal.noise)
        else:
            search.cross_validate(curve, self._is_exact)

    def _centre(self) -> Array:
        x0, space = self._start.x0, self._route.space
        return space.zeros() if x0 is None else x0.astype(space.dtype)

    def _span(self) -> Span:
        """For l1 it is in the units of a gradient."""
        findings, space, centre = self._findings, self._route.space, self._centre()
        lengths, penalty = findings.lengths, np.ones(space.length)
        if findings.facts.has_penalty:
            penalty = np.sqrt(self._route.ask(orders.PENALTY_COLUMNS, centre).vector.real)
        is_both = (lengths > 0) & (penalty > 1e-140)
        ratios = lengths[is_both] / penalty[is_both]
        count, logs = space.sums(len(ratios), float(np.log(ratios).sum()))
        if not count:
            return Span(1.0, 1.0, 1.0)
        least, most = space.least(ratios.min(initial=np.inf)), space.largest(ratios)
        factor = (self._goal.noise or 0) / math.sqrt(self._sides.measurements)
        factor = factor if self._name == "l1" else 1.0
        return Span(factor * least, factor * math.exp(logs / count), factor * most)

    def _cheap_curve(self) -> Curve | None:
        """Where x is linear in b. Cross-validation leaves any bounds aside."""
        goal, findings = self._goal, self._findings
        if goal.has_kinks or (goal.noise and self._start.bounds is not None):
            return None
        if self._is_exact:
            return Exact(findings, self._centre(), self._grams())
        if findings.facts.has_penalty:
            return None
        return Projected(findings, self._centre(), self._probes, _MOST_STEPS)

    def _grams_everywhere(self) -> Array:
        """Of A and of the penalty."""
        facts, network = self._findings.facts, self._findings.ranks.network
        unknowns = facts.shape[1]
        with network.world.together():
            grams = np.zeros((2, unknowns, unknowns), self._route.dtype)
            for block in network.forest.blocks.values():
                at = np.arange(unknowns)[positions(block.numbers, range(unknowns))]
                with block.unweighted(block.is_penalty):
                    grams[int(block.is_penalty)][np.ix_(at, at)] += block.dense_gram()
        network.world.reduce(grams)
        grams[1] += np.eye(unknowns) * (not facts.has_penalty)
        return grams

    def _solve(self, weight: float, lane: int, x: Array | None) -> Monitor:
        goal, route = self._goal.with_weight(weight), self._route
        rtol = _ROUGH_L1 if goal.l1 else LOOSE
        goal = replace(goal, rtol=rtol, check=False, callback=None)
        findings = self._prepare(goal.weight_of("damp"))
        bounds = self._start.bounds if self._goal.noise else None
        start = Start(None if lane else self._start.x0, bounds, x)
        rungs, route.lane = findings.kept(Rungs), lane
        rungs.begin_solve(preconditioner(self._setup, goal), bounds is not None)
        monitor = Monitor(findings, goal, start, self._lanes[lane])
        status = route.serve(self._course.run(Driver(monitor, (), None), rungs))
        self._is_cut_short = status is Status.MAX_ITERATIONS and goal.maxiter is not None
        route.lane = 0
        return monitor

    def _note(self, search: Search) -> str:
        name, weight, noise = self._name, search.best, self._goal.noise
        if self._is_cut_short:
            return f"maxiter cut the trials short, so the choice of {name} is rough"
        if noise and search.end:
            left = min(search.trials.values(), key=lambda t: abs(t.weight - weight)).residual_norm
            meaning = "more noise or model error than that" if search.end < 0 else "no more"
            return (
                f"the noise of {noise:.4g} cannot be reached: even {name} {weight:.3g} leaves a "
                f"residual of {left:.4g}, so the data hold {meaning}"
            )
        if search.end:
            way = "with no damping" if search.end < 0 else "with the most, as if they were noise"
            return f"cross-validation shows no minimum: the data are predicted best {way}"
        if not noise and self._start.bounds is not None:
            return "cross-validation chose damp for the problem without its bounds"
        return ""
