"""Choose ``damp`` or ``l1`` from the data, before the solve proper."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from time import perf_counter
from typing import NamedTuple

import numpy as np

from dkz_mpi.accuracy.criteria import LOOSE
from dkz_mpi.auto.candidates import Candidates
from dkz_mpi.auto.stages import asked_preconditioner
from dkz_mpi.comm import alerts
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.state import Side
from dkz_mpi.options import Goal, Setup
from dkz_mpi.parallel.cancellable import Interruption
from dkz_mpi.parallel.requests import ColumnSquares
from dkz_mpi.posing.right_sides import RightSides
from dkz_mpi.posing.starting import Start
from dkz_mpi.regularise.curves import Curve, Exact, Projected, Raised, TooLong, Trials
from dkz_mpi.regularise.minimise import Minimiser
from dkz_mpi.regularise.search import Search, Span
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.result import Result, Status, Trial
from dkz_mpi.rows.columns import positions
from dkz_mpi.system import Array

_MOST_EXACT = 512  # unknowns
_PROBED, _MOST_PROBES = 20_000, 7  # rows of all probes together
_MOST_STEPS = 2000  # of a projected curve, after which solves with a preconditioner take over
_ROUGH_L1 = 1e-4  # the rtol of a trial with l1


class ChosenWeight(NamedTuple):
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


class WeightChooser:
    """Making one is collective. The team then calls `run`.

    ``prepare`` poses the problem with a damping, and is collective over all ranks.
    """

    def __init__(
        self, posed: Posed, cache: MatrixCache, prepare: Callable[[float], MatrixCache]
    ) -> None:
        (self._setup, goal, self._start, relaxation, sides), traits = posed, cache.traits
        self._goal, self._name = goal, goal.chosen
        self._cache, self._route, self._sides = cache, cache.ranks.route, sides
        may_pool = self._setup.precondition not in ("none", "columns")
        self._is_exact = traits.shape[1] <= _MOST_EXACT and may_pool
        probes = min(math.ceil(_PROBED / sides.measurements), _MOST_PROBES)
        self._probes = 0 if goal.noise or self._is_exact else probes
        sides.load(1 + self._probes, goal.is_nonsmooth)
        self._lanes = [Side(float(sides.posed_norms[0]), float(sides.withheld[0]))]
        self._lanes += [Side(sides.put_probe(1 + k)) for k in range(self._probes)]
        self._minimiser = Minimiser(self._setup, goal, relaxation, cache, sides)
        self._prepare = self._route.shared(prepare)
        self._grams = self._route.shared(self._grams_everywhere)
        self._is_cut_short = False  # whether maxiter ended the last trial
        self.x: Array | None = None
        """Near the solution for the weight chosen."""

    def close(self) -> None:
        self._minimiser.close()

    def run(self) -> ChosenWeight:
        """It starts with no damping of its own."""
        noise, space = self._goal.noise, self._route.space
        space.deadline = perf_counter() + (self._goal.time_limit or math.inf)
        if self._cache.traits.has_penalty:
            self._route.A.centre_penalty(self._centre())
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
        return ChosenWeight(search.best, tuple(sorted(search.trials.values())), note, status)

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
        cache, space, centre = self._cache, self._route.space, self._centre()
        lengths, penalty = cache.lengths, np.ones(space.length)
        if cache.traits.has_penalty:
            penalty = np.sqrt(self._route.ask(ColumnSquares(penalty_only=True), centre).vector.real)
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
        goal, cache = self._goal, self._cache
        if goal.is_nonsmooth or (goal.noise and self._start.bounds is not None):
            return None
        if self._is_exact:
            return Exact(cache, self._centre(), self._grams())
        if cache.traits.has_penalty:
            return None
        return Projected(cache, self._centre(), self._probes, _MOST_STEPS)

    def _grams_everywhere(self) -> Array:
        """Of A and of the penalty."""
        traits, network = self._cache.traits, self._cache.ranks.network
        unknowns = traits.shape[1]
        with network.world.together():
            grams = np.zeros((2, unknowns, unknowns), self._route.dtype)
            for block in network.forest.blocks.values():
                at = np.arange(unknowns)[positions(block.numbers, range(unknowns))]
                with block.unweighted(block.is_penalty):
                    grams[int(block.is_penalty)][np.ix_(at, at)] += block.dense_gram()
        network.world.reduce(grams)
        if not traits.has_penalty:
            grams[1] = np.eye(unknowns)
        return grams

    def _solve(self, weight: float, lane: int, x: Array | None) -> Monitor:
        goal, route = self._goal.with_weight(weight), self._route
        rtol = _ROUGH_L1 if goal.l1 else LOOSE
        goal = replace(goal, rtol=rtol, check=False, callback=None)
        cache = self._prepare(goal.weight_of("damp"))
        bounds = self._start.bounds if self._goal.noise else None
        start = Start(None if lane else self._start.x0, bounds, x)
        cache.kept(Candidates).begin_solve(
            asked_preconditioner(self._setup, goal), bounds is not None
        )
        route.lane = lane
        monitor = Monitor(cache, goal, start, self._lanes[lane])
        status = self._minimiser.run(monitor)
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
