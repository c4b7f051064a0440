"""Choose ``damp`` or ``l1`` from the data, before the solve proper."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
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
from dkz_mpi.regularise.curves import FitCurve, KrylovCurve, Sample, SampledCurve, SvdCurve, TooSlow
from dkz_mpi.regularise.gsvd import AFFORDABLE_QR, FEW_UNKNOWNS, Decomposer
from dkz_mpi.regularise.minimise import Minimiser
from dkz_mpi.regularise.search import BalancingWeights, Fit, Optimum, loss, minimum, reach_noise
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
        self._measurements, self._withheld = sides.measurements, float(sides.withheld[0])
        (_, n), m, traits = cache.traits.shape, self._measurements, cache.traits
        may_pool = self._setup.precondition not in ("none", "columns")
        is_wide = not traits.has_penalty and m <= FEW_UNKNOWNS and m * m * n <= AFFORDABLE_QR / 4
        fits = traits.is_stored or m * n * n <= 10 * AFFORDABLE_QR  # an operator becomes a matrix
        self._is_small = may_pool and ((n <= FEW_UNKNOWNS and fits) or is_wide)
        # A larger SVD would take over ten seconds, in which it cannot be stopped.
        self._is_dense = may_pool and n <= 2000 and n * n <= traits.entries
        # The probes' error falls with the number of their entries.
        self._probes = 0 if goal.noise or self._is_small else min(math.ceil(20_000 / m), 7)
        sides.load(1 + self._probes, goal.is_nonsmooth)
        self._norms = [float(sides.posed_norms[0])]
        self._norms += [sides.put_probe(1 + k) for k in range(self._probes)]
        self._minimiser = Minimiser(self._setup, goal, relaxation, cache, sides)
        self._prepare, self._decomposer = self._route.shared(prepare), Decomposer(cache)
        self._estimates: list[Array | None] = [None] * len(self._norms)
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
            ratios *= (self._goal.noise or 0) / math.sqrt(self._measurements)
        count, logs = space.sums(len(ratios), float(np.log(ratios).sum()))
        if not count:
            return BalancingWeights(1.0, 1.0, 1.0)
        least = space.least(ratios.min(initial=np.inf))
        return BalancingWeights(least, math.exp(logs / count), space.largest(ratios))

    def _choose(self) -> None:
        for make_curve in self._curves():
            with suppress(TooSlow, MemoryShortage):
                self._follow(make_curve())
                return
        assert self._goal.noise is not None
        self._best = reach_noise(self._residual_at, self._goal.noise, self._balance)

    def _curves(self) -> Iterator[Callable[[], FitCurve]]:
        """Those that apply, the cheapest first. Each needs an x that is linear in b."""
        cache, m = self._cache, self._measurements
        if self._goal.is_nonsmooth or self._start.bounds is not None:
            return
        if not (self._is_small or cache.traits.has_penalty):
            yield partial(KrylovCurve, cache, self._x0, self._probes, m, self._is_krylov_slow)
        if self._is_small or (self._is_dense and not self._goal.noise):
            unit = self._balance.usual
            yield lambda: SvdCurve(self._decomposer.run(self._x0, unit), unit, m)
        if not self._goal.noise:
            yield partial(SampledCurve, self._fit_at, self._balance, (m, cache.traits.shape[1]))

    def _follow(self, curve: FitCurve) -> None:
        """Improve the curve until its best weight can be trusted."""
        space, noise = self._route.space, self._goal.noise

        def at(weights: Array) -> Fit:
            residual, freedom = curve.at(weights)
            return Fit(np.hypot(residual, self._withheld), freedom)

        def roughly() -> Optimum:
            return Optimum(float(curve.shown()[loss(at(curve.shown()), noise).argmin()]))

        def closely() -> Optimum:
            if noise and at(np.array([curve.lowest])).residual[0] > noise:
                return Optimum(curve.lowest, -1)
            return minimum(lambda weights: loss(at(weights), noise), curve.lowest, curve.highest)

        for find in (roughly, closely):
            self._best = space.decide(find)
            while curve.improve(self._best.weight):
                self._best = space.decide(find)
        weights = np.append(curve.shown(), self._best.weight)
        residuals, freedoms = at(weights)
        scores = self._measurements * (residuals / freedoms) ** 2
        for weight, residual, score in np.column_stack([weights, residuals, scores]).tolist():
            self._trials[weight] = Trial(weight, residual, None if noise else score)

    def _is_krylov_slow(self, weight: float, steps: int) -> bool:
        """Whether the steps have cost what a few factors would, or show a hopeless condition."""
        candidates = self._pose(self._goal.with_weight(weight)).kept(Candidates)
        spent = self._route.cost * self._cache.traits.one_pass
        return steps > 2000 or candidates.factor(spent / 3) is not None

    def _pose(self, goal: Goal) -> MatrixCache:
        cache, has_bounds = self._prepare(goal.weight_of("damp")), self._start.bounds is not None
        cache.kept(Candidates).begin_solve(asked_preconditioner(self._setup, goal), has_bounds)
        return cache

    def _solve(self, weight: float, lane: int) -> tuple[Monitor, Status]:
        """Roughly, and from where the lane's last solve has ended."""
        goal = self._goal.with_weight(weight)
        goal = replace(goal, rtol=1e-4 if goal.l1 else LOOSE, check=False, callback=None)
        start = Start(None if lane else self._start.x0, self._start.bounds, self._estimates[lane])
        cache, self._route.lane = self._pose(goal), lane
        monitor = Monitor(cache, goal, start, Side(self._norms[lane]))
        status = self._minimiser.run(monitor)
        if self._goal.noise:  # only the last trial counts
            self._is_cut_short = False
        self._is_cut_short |= status is Status.MAX_ITERATIONS and goal.maxiter is not None
        self._route.lane, self._estimates[lane] = 0, monitor.point.x
        check_interrupt(monitor.space)
        return monitor, status

    def _residual_at(self, weight: float) -> float:
        residual = math.hypot(self._solve(weight, 0)[0].point.residual, self._withheld)
        self._best, self._trials[weight] = Optimum(weight), Trial(weight, residual, None)
        return residual

    def _fit_at(self, weight: float, wants_factor: bool) -> Sample | None:
        candidates = self._pose(self._goal.with_weight(weight)).kept(Candidates)
        if wants_factor and not candidates.factor(CONSTANTS.last_resort):
            have_all_failed = candidates.price(candidates.others) == math.inf
            if have_all_failed and candidates.factors and not candidates.excluded:
                return None  # for so high a condition that iterating is hopeless
        monitor, status = self._solve(weight, 0)
        residual = monitor.point.residual
        if not (status.answered or self._is_cut_short):
            return None
        if factor := candidates.made(candidates.factors):  # z^H H z = <A^H z, inverse A^H z>
            descents = self._probe_descents
            fitted = monitor.space.dot(descents.ravel(), factor.apply(descents).ravel())
            return Sample(residual, self._measurements - fitted / self._probes, has_factor=True)
        fitted = 0.0
        for lane in range(1, 1 + self._probes):
            monitor, status = self._solve(weight, lane)
            if not (status.answered or self._is_cut_short):
                return None
            damping = monitor.cache.damp * monitor.point.norm
            fitted += self._norms[lane] ** 2 - monitor.point.stacked_residual**2 - damping**2
        return Sample(residual, self._measurements - fitted / self._probes)

    @cached_property
    def _probe_descents(self) -> Array:
        """``A^H z`` for each probe z, as columns."""
        route = self._route
        descents = np.empty((route.space.length, self._probes), route.dtype)
        for k in range(self._probes):
            route.lane = 1 + k
            descents[:, k] = route.A.residual(route.space.zeros(), 1.0, is_zero=True).vector
        route.lane = 0
        return descents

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
