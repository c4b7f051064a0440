"""The reweighted least-squares problem of a Newton step, solved by the stages of ``auto``."""

from __future__ import annotations

import math
from dataclasses import replace

from dkz_mpi.accuracy.inverse import count_null_vectors
from dkz_mpi.auto import named
from dkz_mpi.auto.candidates import Candidates
from dkz_mpi.auto.constants import CONSTANTS
from dkz_mpi.auto.policy import spare_work, worth
from dkz_mpi.auto.stages import Stages
from dkz_mpi.iterations.least_squares import least_squares
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.stalls import Stall
from dkz_mpi.monitor.state import Side, Step
from dkz_mpi.options import Setup
from dkz_mpi.posing.starting import Start
from dkz_mpi.precondition.diagonal import Preconditioning, unscaled
from dkz_mpi.regularise.iterate import Iterate
from dkz_mpi.regularise.terms import Nonsmooth, Squares
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.result import Measurement, Status
from dkz_mpi.rows.select import EPSILON
from dkz_mpi.system import Array

_FORCING = 0.05  # the share of its first gradient at which an inexact step ends


class Subproblems:
    """Their iterations count as those of the whole solve. All is collective over the team."""

    def __init__(self, iterate: Iterate, setup: Setup, relaxation: Controller) -> None:
        self._iterate, self._setup, self._relaxation = iterate, setup, relaxation
        self._outer, self._terms = iterate.monitor, iterate.terms
        self._cache = self._outer.cache
        self._M: Preconditioning | None = None
        """That of an earlier step, which serves until it has taken the `_spare_passes`."""
        self._spare_passes = 0.0
        self.is_factored = False
        """Whether the last step came from a factor."""
        self.nullity: int | None = None
        """Of A, once a preconditioner or a probe has shown it."""

    def newton_step(self, in_full: bool = False) -> tuple[Array, bool]:
        """By one correction with a factor, or by a few steps of LSQR.

        ``in_full`` asks for an accurate step. The second result is whether it has been reached.
        """
        outer, x, bounds = self._outer, self._outer.point.x, self._outer.point.bounds
        if in_full:
            self._terms.each(Nonsmooth.reset_duals, self._iterate.parameters)
        bounds = bounds and (bounds[0] - x, bounds[1] - x)
        inner = self._pose(Start(-self._iterate.offset, bounds, outer.space.zeros()), False)
        stages = _InexactStages(inner, self._setup, self._relaxation)
        stages.forcing = self._iterate.rtol if in_full else _FORCING
        status = self._solve(stages)
        if any(self._terms.each(Nonsmooth.pose_radial, self._iterate.parameters)):
            inner.stop, stages.target = inner.limit(), 0.0  # go on, to a new target
            M = stages.last or unscaled(inner.cache)
            status = least_squares(inner, M, hands_over=stages.is_at_target)
        self._finish(inner)
        return inner.point.x, in_full and status is not Status.MAX_ITERATIONS

    def _solve(self, stages: _InexactStages) -> Status:
        facts, candidates, first = stages.facts, stages.candidates, stages.monitor.begin()
        self.is_factored = False
        if self._M:
            stages.most_passes = self._spare_passes
            status = stages.iterate(self._M)
            self._spare_passes -= stages.monitor.passes
            self._M = self._M if self._spare_passes > 0 else None
            return status
        # The steps that remain are likely to cost what all so far have.
        stages.prepare(worth(facts, 0.0, self._outer.passes) + spare_work(facts))
        status = stages.run(first)
        if factor := candidates.made(candidates.factors):
            # Weights make no null vectors. So a factor with new ones has lost them to rounding.
            is_sound = self.nullity in (None, factor.null_space.dimension)
            self.is_factored = is_sound and (status.answered or status is Status.STOPPED)
        work = stages.used[-1].cost().least if stages.used else 0.0
        # Under Huber's loss alone, few weights change much from one step to the next.
        if work and not (facts.has_bounds or facts.is_small or self._outer.goal.l1):
            self._M, self._spare_passes = stages.last, work / facts.one_pass / 2
        return status

    def checked_step(self, needs_rank: bool) -> tuple[Array, Status]:
        """That of IRLS, by a whole plain solve with its check for the weak directions of A."""
        outer, point, self._M = self._outer, self._outer.point, None
        outer.A.keep_image(point.x)
        inner = self._pose(Start(point.x0, point.bounds, point.x), is_checked=True)
        status = named.solve(inner, self._setup, self._relaxation)
        candidates = inner.cache.kept(Candidates)
        if needs_rank and status.answered and not candidates.null_space():
            self.nullity = count_null_vectors(inner.cache)
            if self.nullity is None and not candidates.factor(CONSTANTS.last_resort):
                status = inner.limit() or outer.stalled(Stall.NO_RANK)
        self._finish(inner)
        return inner.point.x - point.x, status

    def _pose(self, start: Start, is_checked: bool) -> Monitor:
        """Give the rows their model: for the next x if it ``is_checked``, or else for the step."""
        outer, goal = self._outer, self._outer.goal
        rhs_norm = math.hypot(*self._terms.each(Squares.pose, self._iterate.parameters, is_checked))
        if not self._M:
            self._cache = self._terms.new_cache(outer.cache.damp)
        plain = replace(
            goal,
            l1=0.0,
            loss="linear",
            loss_scale=None,
            damp=goal.damp or 1.0,  # so that no small residual ends it
            rtol=goal.rtol if is_checked else EPSILON,
            check=goal.check and is_checked,
            min_norm=goal.min_norm and not goal.l1 and start.bounds is None,
            maxiter=goal.maxiter and max(goal.maxiter, outer.log.iteration + 1),
        )
        self._cache.kept(Candidates).begin_solve(self._setup, plain, start.bounds is not None)
        # It counts on from the whole solve, since a probe may take a multiple of all of maxiter.
        start = start._replace(history=[Measurement(outer.log.iteration, rhs_norm)])
        return Monitor(self._cache, plain, start, Side(rhs_norm))

    def _finish(self, inner: Monitor) -> None:
        log = self._outer.log
        log.iteration = max(inner.log.iteration - 1, log.iteration)  # the step will count one
        log.preconditioner = inner.log.preconditioner
        if self.nullity is None and (null_space := inner.cache.kept(Candidates).null_space()):
            self.nullity = null_space.dimension
        self._terms.each(Squares.restore)


class _InexactStages(Stages):
    def __init__(self, monitor: Monitor, setup: Setup, relaxation: Controller) -> None:
        super().__init__(monitor, setup, relaxation)
        self.facts = self.facts._replace(may_regularise=False)
        self.forcing, self.target, self.most_passes = _FORCING, 0.0, math.inf

    def is_at_target(self, step: Step) -> bool:
        """If the gradient has fallen to the ``forcing`` times its first, the solve stops."""
        self.target = self.target or self.forcing * step.gradient
        if is_reached := step.gradient <= self.target:
            self.monitor.stop = Status.STOPPED
        return is_reached

    def hands_over(self, step: Step) -> bool:
        if self.is_at_target(step):
            return True
        if self.most_passes < math.inf:
            return self.monitor.passes > self.most_passes
        return self.prepare(worth(self.facts, 0.0, self.monitor.passes))

    def ends_refinement(self, step: Step) -> bool:
        """With a factor, one correction is all."""
        self.monitor.stop = Status.STOPPED
        return True
