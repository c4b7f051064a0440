"""Newton's method for an objective with kinks. Each step is a plain solve with other weights.

Huber's loss is smooth enough for that as it is. For l1 it minimises the augmented Lagrangian, and
then moves the multipliers (Li, Sun and Toh, 2018). A search along each step makes it a descent.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from dkz_mpi.accuracy import criteria
from dkz_mpi.auto import named
from dkz_mpi.auto.candidates import Candidates
from dkz_mpi.auto.stages import asked_preconditioner
from dkz_mpi.matrix.norms import without_zeros
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.patience import Stagnation
from dkz_mpi.monitor.state import Side, Step
from dkz_mpi.options import Setup
from dkz_mpi.parallel.requests import RowNorms, RowVector
from dkz_mpi.posing.starting import Start
from dkz_mpi.regularise.inexact import InexactStep, Reused
from dkz_mpi.regularise.noise_scale import NoiseScale
from dkz_mpi.regularise.nonsmooth import Model, NonsmoothTerms
from dkz_mpi.regularise.terms import TermParameters
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.result import Status
from dkz_mpi.rows.select import EPSILON
from dkz_mpi.system import Array

_LEAST_SLACK = 1e-6
_STIFFER, _STIFFEST = 4.0, 1e8  # rounding allows no more
_SEARCHES, _FLAT, _LONGEST = 30, 0.1, 1e3  # of a line; the share of its slope left; in steps
_FRUITLESS = 300  # steps that do not halve the distance from the test


class Newton:
    """It also finds the scale of the loss, given a ``noise``. All is collective over the team."""

    def __init__(
        self,
        monitor: Monitor,
        setup: Setup,
        relaxation: Controller,
        terms: NonsmoothTerms,
        parameters: TermParameters,
        noise: NoiseScale | None,
    ) -> None:
        self._monitor, self._setup, self._relaxation = monitor, setup, relaxation
        self._terms, self._noise, self._A = terms, noise, monitor.A
        self._x, self.parameters = monitor.point.x, parameters
        self._descent = self._x[:0]
        self._reused, self._stagnation = Reused(terms.forget), Stagnation()
        self._violation = self._violation_before = self._gain = math.inf
        self._is_thorough = False
        """Whether a check has shown that rough steps miss a weak direction."""

    @cached_property
    def _lengths(self) -> Array:
        """Of the columns. Collective."""
        return without_zeros(self._monitor.space, self._monitor.cache.lengths)

    def _norm(self, x: Array) -> float:
        return self._monitor.space.norm(x * self._lengths)

    def _measure(self, parameters: TermParameters) -> float:
        """Given the image of x. Returns the factor by which the gradient misses its test."""
        monitor, point, damp = self._monitor, self._monitor.point, self._monitor.cache.damp
        (residual,) = self._terms.pull(parameters, False)
        descent = self._A.adjoint_of_u(self._x).copy()
        self._violation = 0.0
        if parameters.limit:
            (self._violation,) = self._terms.pull(parameters, True)
            descent += self._A.adjoint_of_u(self._x, penalty_only=True)
        if damp:
            descent -= damp * (away := damp * (self._x - point.x0))
            residual = math.hypot(residual, monitor.space.norm(away))
        self._descent, direction = descent, point.projected(descent)
        point.gradient = monitor.space.norm(direction)
        pull = monitor.space.largest(direction / self._lengths)
        rounding = 8 * monitor.cache.traits.precision * (residual + self._norm(self._x))
        wanted = max(monitor.goal.rtol * residual, rounding * (1 + parameters.stiffness))
        return pull / wanted if pull else 0.0

    def _judge(self) -> float:
        """The factor by which x misses the conditions for a minimum. Moves the multipliers."""
        self._A.keep_image(self._x)
        drift, size = 0.0, self._norm(self._x)
        if self._noise:
            scale, drift = self._noise.follow(self.parameters.scale, size)
            self.parameters = replace(self.parameters, scale=scale)
        miss = max((self._measure(self.parameters)), drift)
        if not self.parameters.limit:
            return miss
        violation, stiffness = self._violation, self.parameters.stiffness
        allowed = max(self._monitor.goal.rtol, 100 * EPSILON) * max(size, self._first_size())
        if max(miss, violation / allowed) <= 1 and (self._snap()) <= 1:
            return 0.0
        if miss <= 1 or self._gain <= 0.1 * stiffness * violation * violation:
            self._terms.ascend(self.parameters)
            if violation > max(self._violation_before / 5, allowed * (miss > 1) / 10):
                self.parameters = replace(
                    self.parameters, stiffness=min(_STIFFER * stiffness, _STIFFEST)
                )
            self._violation_before, self._gain = violation, math.inf
            self._measure(self.parameters)
        return max(miss, violation / allowed, 1.01)

    def _first_size(self) -> float:
        """It lets a solution of 0 pass."""
        point = self._monitor.point
        return 1e-3 * min(point.residual, point.stacked_residual) or 1e-300

    def _snap(self) -> float:
        """Make the zeros exact, and test x with the multipliers that it had. Undone if it fails."""
        point, before = self._monitor.point, self._x.copy()
        self._terms.mark_zeros(self.parameters)
        is_zero = self._A.adjoint_of_u(self._x, penalty_only=True) != 0
        self._x[is_zero] = point.x0[is_zero]
        self._keep_within()
        if not self._monitor.space.sums(bool((self._x != before).any()))[0]:
            return 0.0
        self._terms.ascend(self.parameters)
        self._A.keep_image(self._x)
        miss = self._measure(replace(self.parameters, stiffness=0.0))
        if miss > 1:
            self._x[...] = before
            self._A.keep_image(self._x)
            self._measure(self.parameters)
        return miss

    def _keep_within(self) -> None:
        if (bounds := self._monitor.point.bounds) is not None:
            np.clip(self._x, *bounds, out=self._x)

    def run(self) -> Status:
        monitor = self._monitor
        if self.parameters.limit:
            self._A.ask(RowNorms(penalty_only=True), (1 / self._lengths).astype(self._x.dtype))
        if monitor.goal.loss == "huber" and not (
            monitor.log.iteration or monitor.point.is_arbitrary
        ):
            # On a fresh x, the first step is one of plain least squares.
            self._A.keep_image(self._x)
            squares = replace(self.parameters, scale=math.inf, stiffness=0.0)
            self._x[...] = self._solve(squares, is_full=False)[0].point.x
            if status := monitor.count(Step(0.0)):
                return status
        while True:
            step = self._step()
            if status := monitor.count(step) if isinstance(step, Step) else step:
                return status

    def _step(self) -> Step | Status:
        goal = self._monitor.goal
        miss = self._judge()
        if not math.isfinite(miss):
            return Status.DIVERGED
        has_passed = miss <= 1 and not goal.is_fixed_count
        if has_passed and not (goal.check and goal.rtol <= criteria.LOOSE):
            return Status.LEAST_SQUARES
        self._stagnation.see(miss)
        if self._stagnation.count > _FRUITLESS and not goal.is_fixed_count:
            return Status.STALLED
        # With no slack, the check meets only those weak directions that are A's own.
        parameters = replace(self.parameters, slack=1.0) if has_passed else self.parameters
        inner, status = self._solve(parameters, has_passed or self._is_thorough)
        move = inner.point.x - self._x
        if has_passed:
            if ending := self._checked(inner, status, move):
                return ending
            self._is_thorough = True
        self._search(move, inner.point.x)
        return Step(0.0, miss)

    def final_scale(self) -> float:
        """A solve that has stopped early may have none yet. The ranks keep their residual."""
        if not (self._noise and self.parameters.scale == math.inf):
            return self.parameters.scale
        self._A.keep_image(self._x)
        scale = self._noise.follow(math.inf, self._norm(self._x))[0]
        self._A.residual(self._x)
        return scale

    def _checked(self, inner: Monitor, status: Status, move: Array) -> Status | None:
        """x has passed on its gradient. It stands if a whole plain solve leaves it where it is."""
        monitor = self._monitor
        if not status.answered:
            monitor.log.is_unchecked |= inner.log.is_unchecked
            return status
        size = max(self._norm(self._x), self._first_size())
        is_still = self._norm(move) <= criteria.accuracy(monitor.goal.rtol) * size
        return Status.LEAST_SQUARES if is_still else None

    def _solve(self, parameters: TermParameters, is_full: bool) -> tuple[Monitor, Status]:
        """The model at x, which it leaves alone. Its iterations count as this solve's."""
        if is_full:
            self._reused.drop()
        outer = self._monitor
        with self._terms.modelled(parameters, outer.cache.damp, self._reused.slot) as model:
            inner = self._monitor_for(model, is_full)
            if is_full:
                status = named.solve(inner, self._setup, self._relaxation)
            else:
                status = self._solve_inexactly(inner)
        outer.log.iteration += max(inner.log.iteration - 1, 0)  # the step itself will count one
        outer.log.preconditioner = inner.log.preconditioner
        return inner, status

    def _monitor_for(self, model: Model, is_full: bool) -> Monitor:
        outer, goal, bounds = self._monitor, self._monitor.goal, self._monitor.point.bounds
        plain = replace(
            goal,
            l1=0.0,
            loss="linear",
            loss_scale=None,
            damp=goal.damp or 1.0,  # so that no small residual ends it
            rtol=goal.rtol if is_full else EPSILON,
            check=goal.check and is_full,
            min_norm=goal.min_norm and not goal.l1 and bounds is None,
            maxiter=goal.maxiter and max(goal.maxiter - outer.log.iteration, 1),
        )
        asked = asked_preconditioner(self._setup, plain)
        model.cache.kept(Candidates).begin_solve(asked, bounds is not None)
        start = Start(outer.point.x0, bounds, self._x)
        return Monitor(model.cache, plain, start, Side(model.rhs_norm))

    def _solve_inexactly(self, inner: Monitor) -> Status:
        first = inner.begin()
        step = InexactStep(inner, self._setup, self._relaxation, self._reused)
        status = step.run(first)
        # New weights on the penalty change the columns' lengths, and bounds the unknowns in play.
        M, is_bounded = step.last, inner.point.bounds is not None
        if M and not is_bounded and (M.has_preconditioner or not self.parameters.limit):
            self._reused.take(M, step.candidates)
        return status

    def _search(self, move: Array, end: Array) -> None:
        """Go to the minimum on the line, and trust the model more or less for where that lies."""
        monitor, damp = self._monitor, self._monitor.cache.damp
        self._A.keep_image(self._x)
        self._A.keep_image(move, RowVector.U)
        away = monitor.space.dot(damp * move, damp * (self._x - monitor.point.x0)) if damp else 0
        bend = monitor.space.dot(damp * move, damp * move) if damp else 0

        def slope(length: float) -> float:
            return float(self._terms.slope(self.parameters, length)[0] - away - length * bend)

        self._gain = first = monitor.space.dot(self._descent, move)
        longest = _LONGEST if monitor.point.bounds is None else 1.0
        length = _root(slope, first, longest) if first > 0 else 0.0
        self._terms.learn(self.parameters, length)
        self._x[...] = end if length == 1 else self._x + length * move
        self._keep_within()
        change = 0.3 if length > 0.7 else 3.0 if length < 0.3 else 1.0
        self.parameters = replace(
            self.parameters, slack=min(max(self.parameters.slack * change, _LEAST_SLACK), 1)
        )


def _root(slope: Callable[[float], float], first: float, longest: float) -> float:
    """About where a falling ``slope`` is 0, which is ``first`` at 0."""
    low, high, length = (0.0, first), (math.inf, 0.0), 1.0
    for _ in range(_SEARCHES):
        found = slope(length)
        if abs(found) <= _FLAT * first or (found > 0 and length == longest):
            return length
        low, high = ((length, found), high) if found > 0 else (low, (length, found))
        if high[0] == math.inf:
            length = min(length * min(first / max(first - found, 1e-300), 10), longest)
        else:
            share = low[1] / (low[1] - high[1])
            length = low[0] + (high[0] - low[0]) * min(max(share, 0.1), 0.9)
    return low[0]
