"""The reweighted least-squares problem of a Newton step, solved by the stages of ``auto``.

One step's problem is much like the next one's. So a preconditioner is reused, until the cost model
finds that a new one costs less. It is freed before that is made, so that memory holds only one.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dkz_mpi.accuracy.inverse import NO_RANK, count_null_vectors
from dkz_mpi.auto import named
from dkz_mpi.auto.candidates import Candidates, Measured
from dkz_mpi.auto.constants import CONSTANTS
from dkz_mpi.auto.policy import spare_work, worth
from dkz_mpi.auto.stages import Stages, asked_preconditioner, facts_of
from dkz_mpi.comm import alerts
from dkz_mpi.matrix.null_space import NullSpace
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.state import Side, Step
from dkz_mpi.options import Setup
from dkz_mpi.parallel.requests import RowVector
from dkz_mpi.posing.starting import Start
from dkz_mpi.precondition.base import Factor
from dkz_mpi.precondition.diagonal import Preconditioning
from dkz_mpi.regularise.iterate import Iterate
from dkz_mpi.regularise.terms import Squares, TermParameters
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.result import Measurement, Status
from dkz_mpi.rows.select import EPSILON
from dkz_mpi.system import Array

_FORCING = 0.05  # the share of its first gradient at which an inexact step ends


class Subproblems:
    """Their iterations count as those of the whole solve. All is collective over the team.

    Each kind of step gives the rows their own weights back.
    """

    def __init__(
        self, iterate: Iterate, setup: Setup, relaxation: Controller, is_complex: bool
    ) -> None:
        self._iterate, self.setup, self.relaxation = iterate, setup, relaxation
        self._outer, self._terms, goal = iterate.monitor, iterate.terms, iterate.monitor.goal
        self._slot, self._rhs_norm = 0, 0.0
        """Those of the next cache. The other slot has that of ``M``."""
        self.M: Preconditioning | None = None
        """That of an earlier step."""
        self.passes = 0.0
        """Those that later steps have taken with it."""
        self.measured: dict[str, Measured] = {}
        """Probes that found no null vector. Other weights make none, so they need no repeating."""
        self.nullity: int | None = None
        """Of A, once a preconditioner or a probe has shown it."""
        self.factors, self._budget = 0, CONSTANTS.last_resort
        """How many have been made, and the work that one for `factored_step` may take."""
        self.obstacle = self.cause = ""
        """To `factored_step`, and of a stall."""
        if is_complex:
            self.obstacle = "the equations are complex"
        elif not self._outer.cache.traits.is_stored:
            self.obstacle = "an operator has no factor"
        elif asked_preconditioner(setup, goal) not in ("auto", "factor") or goal.is_fixed_count:
            self.obstacle = "the options rule out a factor"

    @property
    def cause_of_stall(self) -> str:
        if self.obstacle and not self.cause:
            return (
                "Newton's method has stopped gaining, as it does on a stiff penalty or a tiny "
                f"loss_scale. Smoothing would help, but {self.obstacle}"
            )
        return (
            self.cause or "rounding keeps the duality gap, or the error of x, above the tolerance"
        )

    def has_earned_a_factor(self) -> bool:
        """Whether one costs less than the iterations so far, for a solve that is resumed."""
        facts = facts_of(self._outer, self.setup, self.relaxation)
        budget = worth(facts, 0.0, self._outer.log.iteration) + spare_work(facts)
        candidates = self._terms.new_cache(self._outer.cache.damp, self._slot).kept(Candidates)
        return not self.obstacle and candidates.factor(budget) is not None

    def pose(self, parameters: TermParameters) -> Array:
        """Give the rows the model for a step. Returns the negative gradient."""
        outer, damp = self._outer, self._outer.cache.damp
        self._rhs_norm = math.hypot(*self._terms.each(Squares.pose, parameters, False))
        descent = outer.A.residual(self._iterate.x, 1.0, keep=False, is_zero=True).vector
        return np.asarray(descent - damp * (damp * self._iterate.offset))

    def factored_step(self) -> Array | None:
        """For the model that is posed, by one correction with a new factor. None if that fails."""
        self.drop()
        inner = self._monitor(is_exact=False)
        factor = inner.cache.kept(Candidates).factor(self._budget)
        # Weights make no null vectors. So a factor with new ones has lost them to rounding.
        is_solved = False
        if factor and self.nullity in (None, factor.null_space.dimension):
            stages = _InexactStages(inner, self)
            status = stages.run(inner.begin())
            is_solved = (status.answered or status is inner.stop) and factor in stages.used
        self._finish(inner)
        return inner.point.x if is_solved and not inner.space.alerts(alerts.ENDING) else None

    def inexact_step(self) -> Array:
        """For the model that is posed, until its gradient has fallen to a share of what it was."""
        inner = self._monitor(is_exact=False)
        stages = _InexactStages(inner, self)
        stages.run(inner.begin())
        # New weights on the penalty change the columns' lengths, and bounds the unknowns in play.
        M = stages.last
        if M and inner.point.bounds is None and (M.has_preconditioner or not self._outer.goal.l1):
            self.drop()
            self.M, self._slot, self.passes = M, 1 - self._slot, 0.0
            self.measured = {
                name: Measured(found.sigma_min, NullSpace())
                for name, found in stages.candidates.measured.items()
                if not found.null_space.dimension
            }
        self._finish(inner)
        return inner.point.x

    def exact_step(self, needs_rank: bool) -> tuple[Array, Status]:
        """By a whole plain solve for the next x, with its check."""
        outer, x = self._outer, self._iterate.x
        self.drop()
        outer.A.keep_image(x, RowVector.U)
        # With the weights of IRLS, the check meets only those weak directions that are A's own.
        irls = self._iterate.parameters._replace(regularisation=1.0)
        self._rhs_norm = math.hypot(*self._terms.each(Squares.pose, irls, True))
        inner = self._monitor(is_exact=True)
        status = named.solve(inner, self.setup, self.relaxation)
        candidates = inner.cache.kept(Candidates)
        if needs_rank and status.answered and not candidates.null_space():
            self.nullity = count_null_vectors(inner.cache)
            if self.nullity is None and not candidates.factor(CONSTANTS.last_resort):
                status = inner.limit() or Status.STALLED
                self.cause = f"the scale depends on the rank, but {NO_RANK}; give loss_scale"
        outer.log.stall = inner.log.stall if status is Status.STALLED and not self.cause else None
        self._finish(inner)
        return inner.point.x - x, status

    def _monitor(self, is_exact: bool) -> Monitor:
        """For the plain solve of the model that is posed: for the next x, or else for the step."""
        outer, goal, iterate = self._outer, self._outer.goal, self._iterate
        if is_exact:
            start = Start(outer.point.x0, outer.point.bounds, iterate.x)
        else:
            start = Start(-iterate.offset, iterate.bounds_on_step(), outer.space.zeros())
        cache = self._terms.new_cache(outer.cache.damp, self._slot)
        plain = replace(
            goal,
            l1=0.0,
            loss="linear",
            loss_scale=None,
            damp=goal.damp or 1.0,  # so that no small residual ends it
            rtol=goal.rtol if is_exact else EPSILON,
            check=goal.check and is_exact,
            min_norm=goal.min_norm and not goal.l1 and start.bounds is None,
            maxiter=goal.maxiter and max(goal.maxiter, outer.log.iteration + 1),
        )
        asked = asked_preconditioner(self.setup, plain)
        cache.kept(Candidates).begin_solve(asked, start.bounds is not None)
        # It counts on from the whole solve, since a probe may take a multiple of all of maxiter.
        start = start._replace(history=[Measurement(outer.log.iteration, self._rhs_norm)])
        return Monitor(cache, plain, start, Side(self._rhs_norm))

    def _finish(self, inner: Monitor) -> None:
        log, candidates = self._outer.log, inner.cache.kept(Candidates)
        log.iteration = max(inner.log.iteration - 1, log.iteration)  # the step will count one
        log.preconditioner = inner.log.preconditioner
        if factor := candidates.made(candidates.factors):
            # Enough for double-double, but not for a dense QR of a large sparse matrix.
            self._budget = 100 * factor.cost().least + CONSTANTS.affordable
            self.factors += 1
        if self.nullity is None and (null_space := candidates.null_space()):
            self.nullity = null_space.dimension
        self._terms.each(Squares.restore)

    def make_room(self) -> None:
        """For a new preconditioner. A mere scaling of the columns takes no room."""
        if self.M and self.M.has_preconditioner:
            self.drop()

    def drop(self) -> None:
        """Free the earlier preconditioner."""
        if self.M:
            self.M = None
            self._terms.free(1 - self._slot)


class _InexactStages(Stages):
    def __init__(self, monitor: Monitor, kept: Subproblems) -> None:
        super().__init__(monitor, kept.setup, kept.relaxation, kept.make_room)
        self.facts = self.facts._replace(may_regularise=False)
        self._kept, self._first_gradient = kept, 0.0

    def run(self, first: Status | None = None) -> Status:
        monitor, kept = self.monitor, self._kept
        if kept.M and not monitor.stop:
            self.candidates.measured.update(kept.measured)
            if not self._renews() and kept.M:
                status = self.iterate(self._earlier())
                kept.passes += monitor.passes
                self.last = None  # which is no news for the next step
                if kept.M and self.candidates.price(self.used):
                    return status
        return super().run(first)

    def _earlier(self) -> Preconditioning:
        """The earlier M, for the present weights. Its null space is still the right one."""
        cache, kept, M = self.monitor.cache, self._kept, self._kept.M
        assert M is not None
        if not M.has_preconditioner:
            return M
        # A cycle counts its own passes. A solve with a factor takes about four, and counts none.
        passes = 4 if M.name == Factor.name else 0

        def apply(descent: Array) -> Array:
            assert kept.M is not None
            cache.ranks.route.cost += passes
            return kept.M.apply(descent)

        return Preconditioning(M.name, cache.lengths, cache.unit_scales, apply, True, M.null_space)

    def hands_over(self, step: Step) -> bool:
        self._first_gradient = self._first_gradient or step.gradient
        if step.gradient <= _FORCING * self._first_gradient:
            return self.ends_refinement(step)
        kept, passes = self._kept, self.monitor.passes
        if self.used:  # whose gradient falls too unevenly for a rate to be judged so soon
            return self.prepare(worth(self.facts, 0.0, passes))
        if kept.M and kept.M.has_preconditioner:
            return self._renews() or not kept.M
        # A preconditioner that is made now will serve about four steps.
        left = min(step.gradient / (_FORCING * self._first_gradient), 1e30) ** 4
        had_one = kept.M is not None
        return super().hands_over(step._replace(distance=left)) or (had_one and not kept.M)

    def _renews(self) -> bool:
        """Make a new preconditioner, if the passes with the earlier one say that it will pay."""
        saved = 2 * (self._kept.passes + self.monitor.passes)
        return self.prepare(worth(self.facts, 0.0, saved) + spare_work(self.facts))

    def ends_refinement(self, step: Step) -> bool:
        """With a factor, one correction is all."""
        self.monitor.stop = Status.STOPPED
        return True
