"""Choose ``damp`` or ``l1`` from the data, before the solve proper."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from time import perf_counter
from typing import NamedTuple

import numpy as np

from dkz_mpi.accuracy.criteria import LOOSE
from dkz_mpi.auto.candidates import Candidates
from dkz_mpi.auto.constants import CONSTANTS
from dkz_mpi.auto.stages import asked_preconditioner
from dkz_mpi.comm import alerts
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.state import Side
from dkz_mpi.options import Goal, Setup
from dkz_mpi.parallel.cancellable import Interruption, MemoryShortage, check_interrupt
from dkz_mpi.parallel.requests import ColumnSquares
from dkz_mpi.posing.right_sides import RightSides
from dkz_mpi.posing.starting import Start
from dkz_mpi.regularise import search
from dkz_mpi.regularise.gsvd import AFFORDABLE_QR, FEW_UNKNOWNS, Decomposer
from dkz_mpi.regularise.minimise import Minimiser
from dkz_mpi.regularise.probes import TraceProbes
from dkz_mpi.regularise.quadrature import by_quadrature
from dkz_mpi.regularise.sampling import Sample, by_sampling
from dkz_mpi.regularise.search import BalancingWeights, Criterion, Curve, Optimum
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.result import Result, Status, Trial
from dkz_mpi.system import Array


def question(goal: Goal) -> list[float | str | None]:
    """What a chosen weight depends on, beside the rows, x0 and the bounds."""
    return [goal.damp, goal.l1, goal.noise]


class ChosenWeight(NamedTuple):
    weight: float
    trials: tuple[Trial, ...]
    note: str
    status: Status | None
    """That the solve must end with, whatever it finds."""
    asked: list[float | str | None] | None
    """The `question` that it settles. None if a limit has cut the choice short."""

    def recorded_in(self, result: Result) -> Result:
        """That of the solve with this weight."""
        statuses = result.per_column.status
        if self.status and result.status.answered:
            statuses[0] = self.status
        notes = (*result.notes, self.note) if self.note else result.notes
        return replace(result, status=statuses[0], trials=self.trials, notes=notes)


class ProblemWithoutWeight(NamedTuple):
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
        self,
        posed: ProblemWithoutWeight,
        cache: MatrixCache,
        prepare: Callable[[float], MatrixCache],
    ) -> None:
        self._setup, goal, self._start, relaxation, sides = posed
        self._goal, self._cache, self._route = goal, cache, cache.ranks.route
        (_, n), m, traits = cache.traits.shape, sides.measurements, cache.traits
        self._criterion = Criterion(goal.noise, m, n, float(sides.withheld[0]))
        may_pool = self._setup.precondition not in ("none", "columns")
        is_wide = not traits.has_penalty and m <= FEW_UNKNOWNS and m * m * n <= AFFORDABLE_QR / 4
        fits = traits.is_stored or m * n * n <= 10 * AFFORDABLE_QR  # an operator becomes a matrix
        self._is_small = may_pool and ((n <= FEW_UNKNOWNS and fits) or is_wide)
        # A larger SVD would take over ten seconds, in which it cannot be stopped.
        self._is_dense = may_pool and n <= 2000 and n * n <= traits.entries
        # The probes' error falls with the number of their entries.
        count = 0 if goal.noise or self._is_small else min(math.ceil(20_000 / m), 7)
        sides.load(1 + count, goal.is_nonsmooth)
        self._probes, self._norm = TraceProbes(cache, count, m), float(sides.posed_norms[0])
        self._minimiser = Minimiser(self._setup, relaxation, cache, sides)
        self._prepare, self._decomposer = self._route.shared(prepare), Decomposer(cache)
        self._estimates: list[Array | None] = [None] * (1 + count)
        """Where each lane's last solve has ended."""
        self._best = Optimum(1.0)
        self._trials: dict[float, Trial] = {}
        self._is_cut_short = False  # whether maxiter ended a trial that counts

    @property
    def x(self) -> Array | None:
        """Near the solution for the weight chosen."""
        return self._estimates[0]

    def close(self) -> None:
        self._minimiser.close()

    def run(self) -> ChosenWeight:
        """It starts with no damping of its own."""
        goal, space = self._goal, self._route.space
        space.deadline = perf_counter() + (goal.time_limit or math.inf)
        if self._cache.traits.has_penalty:
            self._route.A.centre_penalty(self._x0)
        self._best = Optimum(self._balance.usual)
        status: Status | None
        asked = None
        try:
            self._choose()
        except Interruption:
            space.sums(0.0)  # so that the team hears of it
            status = Status.INTERRUPTED if space.alerts(alerts.STOP) else Status.TIME_LIMIT
            note = f"the solve was stopped before {goal.chosen} was chosen"
        else:
            status = Status.ABOVE_NOISE if goal.noise and self._best.end < 0 else None
            note, asked = self._note(), None if self._is_cut_short else question(goal)
        trials = tuple(sorted(self._trials.values()))
        return ChosenWeight(self._best.weight, trials, note, status, asked)

    @cached_property
    def _x0(self) -> Array:
        x0, space = self._start.x0, self._route.space
        return space.zeros() if x0 is None else x0.astype(space.dtype)

    @cached_property
    def _balance(self) -> BalancingWeights:
        """For l1 they are in the units of a gradient."""
        cache, space = self._cache, self._route.space
        lengths, penalty = cache.lengths, np.ones(space.length)
        if cache.traits.has_penalty:
            penalty = self._route.ask(ColumnSquares(penalty_only=True), self._x0).vector.real ** 0.5
        is_both = (lengths > 0) & (penalty > 1e-140)
        ratios = lengths[is_both] / penalty[is_both]
        if self._goal.chosen == "l1":
            ratios *= (self._goal.noise or 0) / math.sqrt(self._criterion.measurements)
        count, logs = space.sums(len(ratios), float(np.log(ratios).sum()))
        if not count:
            return BalancingWeights(1.0, 1.0, 1.0)
        least = space.least(ratios.min(initial=np.inf))
        return BalancingWeights(least, math.exp(logs / count), space.largest(ratios))

    def _choose(self) -> None:
        criterion, curve = self._criterion, None
        if not self._goal.is_nonsmooth and self._start.bounds is None:  # so that x is linear in b
            with suppress(MemoryShortage):
                curve = self._curve()
        if not (curve or criterion.noise):
            curve = by_sampling(self._sample, self._route.space, self._balance, criterion)
        if curve:
            self._best = self._route.space.decide(partial(search.best_on, curve, criterion))
            weights = np.append(search.grid(curve.lowest, curve.highest, 4), self._best.weight)
            for row in np.column_stack([weights, *curve.at(weights)]).tolist():
                self._record(*row)
        elif criterion.noise:
            self._best = search.reach_noise(self._residual_at, criterion.noise, self._balance)

    def _curve(self) -> Curve | None:
        """The cheapest that applies."""
        criterion, curve = self._criterion, None
        if not (self._is_small or self._cache.traits.has_penalty):
            curve = by_quadrature(self._cache, self._x0, self._probes, criterion, self._is_slow)
        if not curve and (self._is_small or (self._is_dense and not criterion.noise)):
            return self._decomposer.run(self._x0, self._balance.usual, criterion.measurements)
        return curve

    def _record(self, weight: float, residual: float, freedom: float) -> float:
        """Add a trial, and return its true residual."""
        noise, measurements, _, withheld = self._criterion
        residual = math.hypot(residual, withheld)
        root = residual / freedom if freedom > 0 else math.inf
        self._trials[weight] = Trial(
            weight, residual, None if noise else measurements * root * root
        )
        return residual

    def _is_slow(self, weight: float, steps: int) -> bool:
        """Whether the steps have cost what a few factors would, or show a hopeless condition."""
        candidates = self._pose(self._goal.with_weight(weight)).kept(Candidates)
        spent = self._route.cost * self._cache.traits.one_pass
        return steps > 2000 or candidates.factor(spent / 3) is not None

    def _pose(self, goal: Goal) -> MatrixCache:
        cache, has_bounds = self._prepare(goal.weight_of("damp")), self._start.bounds is not None
        cache.kept(Candidates).begin_solve(asked_preconditioner(self._setup, goal), has_bounds)
        return cache

    def _solve(self, weight: float, lane: int) -> tuple[Monitor, bool]:
        """Roughly, from where the lane's last solve has ended. Also returns whether x can serve."""
        goal = self._goal.with_weight(weight)
        goal = replace(goal, rtol=1e-4 if goal.l1 else LOOSE, check=False, callback=None)
        cache, self._route.lane = self._pose(goal), lane
        x0, norm = self._start.x0, self._norm
        if lane:
            x0 = None if cache.traits.has_penalty else self._probes.start(lane)
            norm = self._route.A.residual(self._x0, is_zero=True).norm
        start = Start(x0, self._start.bounds, self._estimates[lane])
        monitor = Monitor(cache, goal, start, Side(norm))
        status = self._minimiser.run(monitor)
        if self._goal.noise:  # only the last trial counts
            self._is_cut_short = False
        self._is_cut_short |= status is Status.MAX_ITERATIONS and goal.maxiter is not None
        self._route.lane, self._estimates[lane] = 0, monitor.point.x
        check_interrupt(monitor.space)
        return monitor, status.answered or self._is_cut_short

    def _residual_at(self, weight: float) -> float:
        self._best = Optimum(weight)
        return self._record(weight, self._solve(weight, 0)[0].point.residual, math.nan)

    def _sample(self, weight: float, wants_factor: bool) -> Sample | None:
        candidates = self._pose(self._goal.with_weight(weight)).kept(Candidates)
        if wants_factor and not candidates.factor(CONSTANTS.last_resort):
            have_all_failed = candidates.price(candidates.others) == math.inf
            if have_all_failed and candidates.factors and not candidates.excluded:
                return None  # for so high a condition that iterating is hopeless
        monitor, can_serve = self._solve(weight, 0)
        factor = candidates.made(candidates.factors)

        def inverse(lane: int, descent: Array) -> Array:
            if factor:
                return factor.apply(descent)
            probed, can_serve = self._solve(weight, lane)
            return probed.point.x if can_serve else descent * np.nan

        freedom = self._probes.freedom(monitor.cache, weight, inverse) if can_serve else math.nan
        residual = monitor.point.residual
        return Sample(residual, freedom, bool(factor)) if residual > 0 and freedom > 0 else None

    def _note(self) -> str:
        name, (weight, end), noise = self._goal.chosen, self._best, self._goal.noise
        if self._is_cut_short:
            return f"maxiter cut the trials short, so the choice of {name} is rough"
        if noise and end:
            meaning = "more noise or model error than that" if end < 0 else "no more"
            return (
                f"the noise of {noise:.4g} cannot be reached: even {name} {weight:.3g} leaves a "
                f"residual of {self._trials[weight].residual_norm:.4g}, so the data hold {meaning}"
            )
        if end:
            way = "with no damping" if end < 0 else "with the most, as if they were noise"
            return f"cross-validation shows no minimum: the data are predicted best {way}"
        return ""
