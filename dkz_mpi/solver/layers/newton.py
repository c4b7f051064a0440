"""Newton's method for an objective with kinks. Each step is a plain solve with other weights.

Huber's loss is smooth enough for that as it is. For l1 it minimises the augmented Lagrangian, and
then moves the multipliers (Li, Sun and Toh, 2018). A search along each step makes it a descent.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dkz_mpi.kernels.select import EPSILON
from dkz_mpi.network import orders
from dkz_mpi.network.orders import Asking
from dkz_mpi.options import Setup
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.result import Status
from dkz_mpi.solver.auto.ladder import Ladder
from dkz_mpi.solver.auto.steps import preconditioner
from dkz_mpi.solver.findings.scales import without_zeros
from dkz_mpi.solver.layers.kinks import Kinks, Model
from dkz_mpi.solver.layers.noise_scale import NoiseScale
from dkz_mpi.solver.layers.rough import Handed, Rough
from dkz_mpi.solver.layers.terms import Shape
from dkz_mpi.solver.methods.driver import Driver, Method, Turn
from dkz_mpi.solver.posing.starting import Start
from dkz_mpi.solver.state.forecast import Step
from dkz_mpi.solver.state.monitor import Monitor, Side
from dkz_mpi.solver.state.patience import Fruitless
from dkz_mpi.solver.verdict import rule
from dkz_mpi.system import Array

_LEAST_SLACK = 1e-6
_STIFFER, _STIFFEST = 4.0, 1e8  # rounding allows no more
_SEARCHES, _FLAT, _LONGEST = 30, 0.1, 1e3  # of a line; the share of its slope left; in steps
_FRUITLESS = 300  # steps that do not halve the distance from the test


class Means(NamedTuple):
    """What a solve with kinks works with."""

    setup: Setup
    relaxation: Controller
    kinks: Kinks


class Newton(Method):
    """It finds the scale of the loss, given a ``noise``."""

    name, vouches = "newton", True

    def __init__(
        self, monitor: Monitor, means: Means, shape: Shape, noise: NoiseScale | None
    ) -> None:
        self._monitor, self._means, self._kinks, self._noise = monitor, means, means.kinks, noise
        self._x, self.shape, self._has_begun = monitor.point.x, shape, False
        self._descent = self._x[:0]
        self._handed, self._fruitless = Handed(means.kinks), Fruitless()
        self._violation = self._violation_before = self._gain = math.inf
        self._is_thorough = False
        """Whether a check has shown that rough steps miss a weak direction."""

    @cached_property
    def _lengths(self) -> Array:
        """Of the columns. Collective."""
        return without_zeros(self._monitor.space, self._monitor.findings.lengths)

    def _norm(self, x: Array) -> float:
        return self._monitor.space.norm(x * self._lengths)

    def _measure(self, shape: Shape) -> Asking[float]:
        """Given the image of x. Returns the factor by which the gradient misses its test."""
        monitor, point, damp = self._monitor, self._monitor.point, self._monitor.findings.damp
        (residual,) = self._kinks.pull(shape, False)
        descent = (yield orders.BACK, self._x).vector.copy()
        self._violation = 0.0
        if shape.limit:
            (self._violation,) = self._kinks.pull(shape, True)
            descent += (yield orders.PENALTY_BACK, self._x).vector
        if damp:
            descent -= damp * (away := damp * (self._x - point.centre))
            residual = math.hypot(residual, monitor.space.norm(away))
        self._descent, direction = descent, point.projected(descent)
        point.note_gradient(monitor.space.norm(direction))
        pull = monitor.space.largest(direction / self._lengths)
        rounding = 8 * monitor.findings.facts.precision * (residual + self._norm(self._x))
        wanted = max(monitor.goal.rtol * residual, rounding * (1 + shape.stiffness))
        return pull / wanted if pull else 0.0

    def _judge(self) -> Asking[float]:
        """The factor by which x misses the conditions for a minimum. Moves the multipliers."""
        yield orders.IMAGE, self._x
        drift, size = 0.0, self._norm(self._x)
        if self._noise:
            scale, drift = self._noise.follow(self.shape.scale, size)
            self.shape = replace(self.shape, scale=scale)
        miss = max((yield from self._measure(self.shape)), drift)
        if not self.shape.limit:
            return miss
        violation, stiffness = self._violation, self.shape.stiffness
        allowed = max(self._monitor.goal.rtol, 100 * EPSILON) * max(size, self._first_size())
        if max(miss, violation / allowed) <= 1 and (yield from self._snap()) <= 1:
            return 0.0
        if miss <= 1 or self._gain <= 0.1 * stiffness * violation * violation:
            self._kinks.ascend(self.shape)
            if violation > max(self._violation_before / 5, allowed * (miss > 1) / 10):
                self.shape = replace(self.shape, stiffness=min(_STIFFER * stiffness, _STIFFEST))
            self._violation_before, self._gain = violation, math.inf
            yield from self._measure(self.shape)
        return max(miss, violation / allowed, 1.01)

    def _first_size(self) -> float:
        """It lets a solution of 0 pass."""
        point = self._monitor.point
        return 1e-3 * min(point.residual, point.whole_residual) or 1e-300

    def _snap(self) -> Asking[float]:
        """Make the zeros exact, and test x with the multipliers that it had. Undone if it fails."""
        point, before = self._monitor.point, self._x.copy()
        self._kinks.mark_zeros(self.shape)
        is_zero = (yield orders.PENALTY_BACK, self._x).vector != 0
        self._x[is_zero] = point.centre[is_zero]
        self._keep_within()
        if not self._monitor.space.sums(bool((self._x != before).any()))[0]:
            return 0.0
        self._kinks.ascend(self.shape)
        yield orders.IMAGE, self._x
        miss = yield from self._measure(replace(self.shape, stiffness=0.0))
        if miss > 1:
            self._x[...] = before
            yield orders.IMAGE, self._x
            yield from self._measure(self.shape)
        return miss

    def _keep_within(self) -> None:
        if (bounds := self._monitor.point.bounds) is not None:
            np.clip(self._x, *bounds, out=self._x)

    def _begin(self) -> Asking[bool]:
        """Returns whether it took a step of least squares, as Huber's loss does on a fresh x."""
        monitor, self._has_begun = self._monitor, True
        if self.shape.limit:
            yield orders.PENALTY_LENGTHS, (1 / self._lengths).astype(self._x.dtype)
        if monitor.goal.loss != "huber" or monitor.log.iteration:
            return False
        yield orders.IMAGE, self._x
        squares = replace(self.shape, scale=math.inf, stiffness=0.0)
        self._x[...] = (yield from self._solve(squares, is_full=False)).monitor.point.x
        return True

    def step(self) -> Asking[Step | Status]:
        goal = self._monitor.goal
        if not self._has_begun and (yield from self._begin()):
            return Step(0.0)
        miss = yield from self._judge()
        if not math.isfinite(miss):
            return Status.DIVERGED
        has_passed = miss <= 1 and not goal.is_fixed_count
        if has_passed and not (goal.check and goal.rtol <= rule.LOOSE):
            return Status.LEAST_SQUARES
        self._fruitless.see(miss)
        if self._fruitless.count > _FRUITLESS and not goal.is_fixed_count:
            return Status.STALLED
        # With no slack, the check meets only those weak directions that are A's own.
        shape = replace(self.shape, slack=1.0) if has_passed else self.shape
        inner = yield from self._solve(shape, has_passed or self._is_thorough)
        move = inner.monitor.point.x - self._x
        if has_passed:
            if ending := self._checked(inner, move):
                return ending
            self._is_thorough = True
        yield from self._search(move, inner.monitor.point.x)
        return Step(0.0, miss)

    def final_scale(self) -> Asking[float]:
        """A solve that has stopped early may have none yet. The ranks keep their residual."""
        if not (self._noise and self.shape.scale == math.inf):
            return self.shape.scale
        yield orders.IMAGE, self._x
        scale = self._noise.follow(math.inf, self._norm(self._x))[0]
        yield orders.residual(), self._x
        return scale

    def _checked(self, inner: Driver, move: Array) -> Status | None:
        """x has passed on its gradient. It stands if a whole plain solve leaves it where it is."""
        monitor = self._monitor
        if not (inner.status and inner.status.answered):
            if inner.monitor.log.is_unchecked:
                monitor.log.note_unchecked()
            return inner.status or Status.STALLED
        size = max(self._norm(self._x), self._first_size())
        is_still = self._norm(move) <= rule.accuracy(monitor.goal.rtol) * size
        return Status.LEAST_SQUARES if is_still else None

    def _solve(self, shape: Shape, is_full: bool) -> Asking[Driver]:
        """The model at x, which it leaves alone. Its iterations count as this solve's."""
        if is_full:
            self._handed.drop()
        with self._kinks.modelled(shape, self._monitor.findings.damp, self._handed.slot) as model:
            return (yield from self._drive(model, is_full))

    def _drive(self, model: Model, is_full: bool) -> Asking[Driver]:
        outer, setup, goal = self._monitor, self._means.setup, self._monitor.goal
        bounds, is_l1 = outer.point.bounds, bool(self.shape.limit)
        plain = replace(
            goal,
            l1=0.0,
            loss="linear",
            loss_scale=None,
            damp=goal.damp or 1.0,  # so that no small residual ends it
            rtol=goal.rtol if is_full else EPSILON,
            check=goal.check and is_full,
            min_norm=goal.min_norm and not is_l1 and bounds is None,
            maxiter=goal.maxiter and max(goal.maxiter - outer.log.iteration, 1),
        )
        start = Start(outer.point.centre, bounds, self._x)
        driver = Driver(Monitor(model.findings, plain, start, Side(model.rhs_norm)), (), None)
        model.rungs.begin_solve(preconditioner(setup, plain), bounds is not None)
        rough = None if is_full else Rough(setup, driver, model.rungs, self._handed)
        turns: Iterable[Turn] = rough or Ladder(setup, driver, self._means.relaxation, model.rungs)
        yield from driver.drive(turns)
        outer.log.absorb(driver.monitor.log)
        # New weights on the penalty change the columns' lengths, and bounds the unknowns in play.
        if rough and (made := rough.made) and bounds is None and not (is_l1 and made.is_diagonal):
            self._handed.take(made)
        return driver

    def _search(self, move: Array, end: Array) -> Asking[None]:
        """Go to the minimum on the line, and trust the model more or less for where that lies."""
        monitor, damp = self._monitor, self._monitor.findings.damp
        yield orders.IMAGE, self._x
        yield orders.IMAGE._replace(target=orders.U), move
        away = (
            monitor.space.dot(damp * move, damp * (self._x - monitor.point.centre)) if damp else 0
        )
        bend = monitor.space.dot(damp * move, damp * move) if damp else 0

        def slope(length: float) -> float:
            return float(self._kinks.slope(self.shape, length)[0] - away - length * bend)

        self._gain = first = monitor.space.dot(self._descent, move)
        longest = _LONGEST if monitor.point.bounds is None else 1.0
        length = _root(slope, first, longest) if first > 0 else 0.0
        self._kinks.learn(self.shape, length)
        self._x[...] = end if length == 1 else self._x + length * move
        self._keep_within()
        change = 0.3 if length > 0.7 else 3.0 if length < 0.3 else 1.0
        self.shape = replace(self.shape, slack=min(max(self.shape.slack * change, _LEAST_SLACK), 1))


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
