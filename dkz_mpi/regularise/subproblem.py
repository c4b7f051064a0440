"""The reweighted least-squares problem of a Newton step, solved by the stages of ``auto``.

One step's problem is much like the next one's. So a preconditioner is reused, until the cost model
finds that a new one costs less. It is freed before that is made, so that memory holds only one.
"""

from __future__ import annotations

from dataclasses import replace

from dkz_mpi.accuracy.probe import MOST_NULL_VECTORS, Limits, Probe
from dkz_mpi.auto import named
from dkz_mpi.auto.candidates import Candidates, Measured
from dkz_mpi.auto.constants import CONSTANTS
from dkz_mpi.auto.policy import spare_work, worth
from dkz_mpi.auto.stages import Stages, asked_preconditioner
from dkz_mpi.matrix.null_space import NullSpace
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.stalls import Stall
from dkz_mpi.monitor.state import Side, Step
from dkz_mpi.options import Setup
from dkz_mpi.parallel.requests import RowVector
from dkz_mpi.posing.starting import Start
from dkz_mpi.precondition.base import Factor
from dkz_mpi.precondition.diagonal import Preconditioning
from dkz_mpi.regularise.interior_point import budget_after
from dkz_mpi.regularise.iterate import Iterate
from dkz_mpi.regularise.terms import TermParameters
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.result import Measurement, Status
from dkz_mpi.rows.select import EPSILON
from dkz_mpi.system import Array

_FORCING = 0.05  # the share of its first gradient at which an inexact step ends


class Subproblems:
    """Their iterations count as those of the whole solve. All is collective over the team."""

    def __init__(self, iterate: Iterate, setup: Setup, relaxation: Controller) -> None:
        self._iterate, self.setup, self.relaxation = iterate, setup, relaxation
        self._slot = 0
        """For the next cache. The other slot has that of ``M``."""
        self.M: Preconditioning | None = None
        """That of an earlier step."""
        self.passes = 0.0
        """Those that later steps have taken with it."""
        self.measured: dict[str, Measured] = {}
        """Probes that found no null vector. Other weights make none, so they need no repeating."""
        self.nullity: int | None = None
        """Of A, once a preconditioner or a probe has shown it."""
        self.is_nullity_rough = False
        """Whether the null vectors were too many to count."""
        self.has_stalled = False
        """Whether the last `exact_step` has."""
        self.factors = 0
        """How many have been made."""
        self.budget = CONSTANTS.last_resort
        """For a factor of the interior-point method."""

    def inexact_step(self, parameters: TermParameters) -> Array:
        """Until the gradient has fallen to a share of what it was."""
        iterate, has_bounds = self._iterate, self._iterate.monitor.point.bounds is not None
        start = Start(-iterate.offset, iterate.bounds_on_step(), iterate.monitor.space.zeros())
        inner = self._pose(parameters, start, is_exact=False)
        stages = _InexactStages(inner, self)
        stages.run(inner.begin())
        # New weights on the penalty change the columns' lengths, and bounds the unknowns in play.
        M = stages.last
        if M and not has_bounds and (M.has_preconditioner or not parameters.limit):
            self.drop()
            self.M, self._slot, self.passes = M, 1 - self._slot, 0.0
            self.measured = {
                name: Measured(found.sigma_min, NullSpace())
                for name, found in stages.candidates.measured.items()
                if not found.null_space.dimension
            }
        self._finish(inner)
        return inner.point.x

    def exact_step(self, parameters: TermParameters, wants_rank: bool) -> tuple[Array, Status]:
        """By a whole plain solve for the next x, with its check."""
        outer, x = self._iterate.monitor, self._iterate.x
        self.drop()
        outer.A.keep_image(x, RowVector.U)
        inner = self._pose(parameters, Start(outer.point.x0, outer.point.bounds, x), is_exact=True)
        status = named.solve(inner, self.setup, self.relaxation)
        if wants_rank and status.answered and not inner.cache.kept(Candidates).null_space():
            probe = inner.cache.kept(Probe)
            most = max(MOST_NULL_VECTORS, 3e5 / outer.space.unknowns)  # short ones cost little
            self.is_nullity_rough = not probe.find_null_space(Limits(outer.goal.rtol), None, most)
            if self.is_nullity_rough:
                self.nullity = min(round(probe.nullity), inner.cache.nonzero_columns - 1)
        self.has_stalled = status is Status.STALLED
        outer.log.stall = inner.log.stall if inner.log.stall is Stall.UNCHECKED else outer.log.stall
        self._finish(inner)
        return inner.point.x - x, status

    def _pose(self, parameters: TermParameters, start: Start, is_exact: bool) -> Monitor:
        outer, terms = self._iterate.monitor, self._iterate.terms
        rhs_norm = terms.pose_newton(parameters, is_exact)
        cache, goal = terms.new_cache(outer.cache.damp, self._slot), outer.goal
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
        start = start._replace(history=[Measurement(outer.log.iteration, rhs_norm)])
        return Monitor(cache, plain, start, Side(rhs_norm))

    def _finish(self, inner: Monitor) -> None:
        log = self._iterate.monitor.log
        candidates, probe = inner.cache.kept(Candidates), inner.cache.kept(Probe)
        log.iteration = max(
            inner.log.iteration - 1, log.iteration
        )  # the step itself will count one
        log.preconditioner = inner.log.preconditioner
        if factor := candidates.made(candidates.factors):
            self.factors, self.budget = self.factors + 1, budget_after(factor)
        if self.nullity is None and (null_space := candidates.null_space()):
            self.nullity = null_space.dimension
        elif self.nullity is None and probe.is_complete:
            self.nullity = len(probe.found)
        self._iterate.terms.restore()

    def make_room(self) -> None:
        """For a new preconditioner. A mere scaling of the columns takes no room."""
        if self.M and self.M.has_preconditioner:
            self.drop()

    def drop(self) -> None:
        """Free the earlier preconditioner."""
        if self.M:
            self.M = None
            self._iterate.terms.free(1 - self._slot)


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
