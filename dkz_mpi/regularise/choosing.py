"""Choose ``damp`` or ``l1`` from the data, before the solve proper."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np

from dkz_mpi.auto.candidates import Candidates
from dkz_mpi.auto.constants import CONSTANTS
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.monitor.monitor import Monitor, cause_of_interruption
from dkz_mpi.monitor.state import Side
from dkz_mpi.options import Goal, Setup
from dkz_mpi.parallel.cancellable import Interruption, MemoryShortage, check_interrupt
from dkz_mpi.parallel.generic import generic_at
from dkz_mpi.parallel.requests import ColumnSquares, Product, RowVector
from dkz_mpi.posing.right_sides import RightSides
from dkz_mpi.posing.starting import Start
from dkz_mpi.precondition.dense.pooling import triangle
from dkz_mpi.regularise.gsvd import FEW_UNKNOWNS, by_decomposition
from dkz_mpi.regularise.minimise import Minimiser
from dkz_mpi.regularise.quadrature import by_quadrature
from dkz_mpi.regularise.search import Criterion, Curve, best_on, by_solving
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.result import Result, Status, Trial
from dkz_mpi.rows.select import SAFE_TO_SQUARE
from dkz_mpi.rows.stored import AFFORDABLE_QR
from dkz_mpi.system import Array


class ChosenWeight(NamedTuple):
    weight: float
    trials: tuple[Trial, ...]
    note: str
    status: Status | None
    """That the solve must end with, whatever it finds."""
    asked: list[float | str | None] | None
    """The `Goal.choice_inputs` that it holds for. None if a limit has cut the choice short."""

    def recorded_in(self, result: Result) -> Result:
        """That of the solve with this weight."""
        statuses = result.per_column.status
        if self.status and result.status.answered:
            statuses[0] = self.status
        notes = (*result.notes, self.note) if self.note else result.notes
        return replace(result, status=statuses[0], trials=self.trials, notes=notes)


class WeightChooser:
    """Making one is collective. The team then calls `run`.

    ``prepare`` poses the problem with a damping, and is collective over all ranks.
    """

    def __init__(
        self,
        setup: Setup,
        goal: Goal,
        start: Start,
        relaxation: Controller,
        sides: RightSides,
        prepare: Callable[[float], MatrixCache],
    ) -> None:
        self._setup, self._goal, self._start, self._cache = setup, goal, start, prepare(0.0)
        cache, traits, self._route = self._cache, self._cache.traits, self._cache.ranks.route
        m, n = sides.measurements, traits.shape[1]
        error = max(goal.rtol if goal.is_nonsmooth else 0.0, 1e-8)
        self._criterion = Criterion(goal.noise, m, n, float(sides.withheld[0]), error)
        may_pool = setup.precondition not in ("none", "columns") or traits.ranks == 1
        is_wide = not traits.has_penalty and m <= FEW_UNKNOWNS and m * m * n <= AFFORDABLE_QR
        fits = traits.is_stored or m * n * n <= 10 * AFFORDABLE_QR  # an operator becomes a matrix
        self._is_small = may_pool and ((n <= FEW_UNKNOWNS and fits) or is_wide)
        sides.load(is_written=True)
        self._store_signs = self._route.shared(self._store_signs_everywhere)
        self._swap = self._route.shared(self._route.swap)
        self._zero_rows = math.nan  # until there are signs
        self._triangle = cache.ranks.shared(lambda of_penalty: triangle(cache, of_penalty))
        self.minimiser = Minimiser(setup, relaxation, cache, sides)
        self._prepare = self._route.shared(prepare)
        self._estimates: list[Array | None] = [None, None]
        """Where the last solves for b and for the probe have ended."""
        self._is_cut_short = self._has_factor = False
        """Whether maxiter has ended a trial, and whether a factor has served one."""

    def run(self) -> ChosenWeight:
        goal, space, criterion = self._goal, self._route.space, self._criterion
        space.deadline = perf_counter() + (goal.time_limit or math.inf)
        balance = self._balance()
        try:
            curve = self._curve(balance)
            rough = criterion._replace(error=0.01) if self._is_cut_short else criterion
            search = partial(best_on, curve, rough)
            weight, end = space.decide(search) if curve.is_model else search()
        except (Interruption, MemoryShortage):
            note = f"{goal.chosen} was not chosen, since a trial was stopped or found no answer"
            status = cause_of_interruption(space) or Status.STALLED
            return ChosenWeight(float(balance[1]), (), note, status, None)
        weights, trials = np.unique([*curve.weights, weight]), {}
        for each, residual, freedom in np.column_stack([weights, *curve.at(weights)]).tolist():
            root = residual / freedom if freedom > 0 else math.inf
            score = None if goal.noise else criterion.measurements * root * root
            trials[each] = Trial(each, residual, score)
        note = self._note(trials[weight], end)
        if self._is_cut_short:
            return ChosenWeight(weight, (*trials.values(),), note, Status.MAX_ITERATIONS, None)
        outcome = Status.ABOVE_NOISE if goal.noise and end < 0 else None
        return ChosenWeight(weight, (*trials.values(),), note, outcome, goal.choice_inputs)

    def _balance(self) -> Array:
        """The weights at which the penalty equals the weakest, usual and strongest column."""
        space, lengths = self._route.space, self._cache.lengths
        penalty = np.ones(space.length)
        if self._cache.traits.has_penalty:
            request = ColumnSquares(penalty_only=True)
            penalty = np.sqrt(self._route.ask(request, space.zeros()).vector.real)
        ratios = (lengths / penalty)[(lengths > 0) & (penalty > 1 / SAFE_TO_SQUARE)]
        if not space.any(len(ratios)):
            return np.ones(3)
        # An operator's norms are estimates. The nearest power of 10 is the same in every form.
        usual = space.norm(lengths.copy()) / space.norm(penalty)
        least, most = space.least(ratios.min(initial=np.inf)), space.largest(ratios)
        balance = np.array([least, 10.0 ** round(math.log10(usual)), most])
        if self._goal.chosen == "l1":  # which has the units of a gradient
            balance *= (self._goal.noise or 0) / math.sqrt(self._criterion.measurements)
        return balance

    def _curve(self, balance: Array) -> Curve:
        """The cheapest that applies."""
        cache, criterion, A, space = self._cache, self._criterion, self._route.A, self._route.space
        is_linear = not self._goal.is_nonsmooth and self._start.bounds is None  # x, in b
        if is_linear and cache.traits.has_penalty:
            self._centre(balance[1])
        x = space.zeros() if self._start.x0 is None else self._start.x0.astype(space.dtype)
        if is_linear and self._is_small:
            A.residual(x)
            return by_decomposition(cache, self._triangle, balance[1], criterion)
        if not criterion.noise:
            self._zero_rows = criterion.measurements - self._store_signs()
        is_plain = is_linear and not cache.traits.has_penalty
        curve = is_plain and by_quadrature(cache, x, self._zero_rows, criterion, self._is_slow)
        return curve or by_solving(self._sample, criterion, balance)

    def _store_signs_everywhere(self) -> int:
        """Give the rows of A that are not 0 a random sign z each, and count them (Girard, 1989).

        ``z^H (I - H) z`` estimates the trace, and is the least objective with z in place of b.
        A sign follows its row's number. Made from the data, it would be alike on alike rows.
        """
        count = 0
        for block in self._route.network.forest.blocks.values():
            z = self._route.row_vector(block, RowVector.SIGNS)
            z.fill(0)
            if not block.is_penalty:
                rows = np.flatnonzero(block.norms < np.inf)
                roots = 1 if block.scales is None else block.scales[rows]
                z[rows] = np.sign(generic_at(block.start + rows, 1)) / roots
                count += len(rows)
        return sum(self._route.world.allgather(count))

    def _centre(self, weight: float) -> None:
        """From here on, solve for the correction to a first fit. That has no offset in it."""
        fit = self._solve(weight)[0].point.x
        enlarged = (2**13 + 1) * fit  # rounded to 40 bits (Veltkamp), it has exact differences
        self._route.A.ask(Product(RowVector.B, -1.0, RowVector.B, 1.0), enlarged - (enlarged - fit))
        self._start, self._estimates, self._is_cut_short = Start(), [None, None], False

    def _is_slow(self, weight: float, steps: int) -> bool:
        """Whether the steps have cost what a few factors would, or show a hopeless condition."""
        work = CONSTANTS.share_of_spent * self._route.cost * self._cache.traits.one_pass
        return steps > 2000 or self._pose(weight).kept(Candidates).factor(work) is not None

    def _pose(self, weight: float) -> MatrixCache:
        goal = self._goal.with_weight(weight)
        cache, has_bounds = self._prepare(goal.weight_of("damp")), self._start.bounds is not None
        cache.kept(Candidates).begin_solve(self._setup, goal, has_bounds)
        return cache

    def _solve(self, weight: float, is_probe: bool = False) -> tuple[Monitor, bool]:
        """From where the last solve for that b has ended. Also returns whether x can serve."""
        goal = replace(self._goal.with_weight(weight), callback=None)
        goal = goal if goal.is_nonsmooth else replace(goal, rtol=1e-10, check=False)
        cache, (x0, bounds, *_) = self._pose(weight), self._start
        norm = self._route.A.residual(self._route.space.zeros(), is_zero=True).data_norm
        start = Start(None if is_probe else x0, bounds, self._estimates[is_probe])
        monitor = Monitor(cache, goal, start, Side(norm, self._criterion.withheld))
        status = self.minimiser.run(monitor)
        is_cut_short = status is Status.MAX_ITERATIONS and goal.maxiter is not None
        self._is_cut_short |= is_cut_short
        self._estimates[is_probe] = monitor.point.x
        check_interrupt(monitor.space)
        return monitor, status.answered or is_cut_short

    def _sample(self, weight: float) -> tuple[float, float, bool] | None:
        candidates = self._pose(weight).kept(Candidates)
        if self._has_factor and not candidates.factor(CONSTANTS.last_resort):
            return None  # for so high a condition that iterating is hopeless
        data, can_serve = self._solve(weight)
        if self._criterion.noise:
            return (data.point.residual, 1.0, False) if can_serve else None
        self._swap(RowVector.B, RowVector.SIGNS)
        probed, can_probe = self._solve(weight, is_probe=True)
        self._swap(RowVector.B, RowVector.SIGNS)
        self._has_factor = bool(candidates.made(candidates.factors))
        damping = probed.cache.damp * probed.point.norm
        freedom = self._zero_rows + probed.point.stacked_residual**2 + damping**2
        fit = data.point.residual, freedom, self._has_factor
        return fit if can_serve and can_probe and freedom > 0 else None

    def _note(self, best: Trial, end: int) -> str:
        name, noise = self._goal.chosen, self._goal.noise
        if self._is_cut_short:
            return f"maxiter cut the trials short, so the choice of {name} is rough"
        if noise and end:
            meaning = "more noise or model error than that" if end < 0 else "no more"
            return (
                f"the noise of {noise:.4g} cannot be reached: even {name} {best.weight:.3g} leaves "
                f"a residual of {best.residual_norm:.4g}, so the data hold {meaning}"
            )
        if end:
            way = "with no damping" if end < 0 else "with the most, as if they were noise"
            return f"cross-validation shows no minimum: the data are predicted best {way}"
        return ""
