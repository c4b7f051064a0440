"""Take one right-hand side to the minimum of its objective, be that smooth or not.

With l1, the sweeps of `primal_dual` come first, since they give a good image soon. `newton` goes on
from there, or starts a solve with Huber's loss, and needs only products with A. Where it gains
slowly and its steps have come to need a factor, `interior_point` takes over.
"""

from __future__ import annotations

import math
from functools import partial

from dkz_mpi.auto import named
from dkz_mpi.auto.policy import Facts, spare_work, worth
from dkz_mpi.auto.shortest import nearest_to_x0
from dkz_mpi.auto.stages import asked_preconditioner
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.patience import Stagnation
from dkz_mpi.monitor.state import Step
from dkz_mpi.options import Goal, Setup
from dkz_mpi.parallel.cancellable import Interruption, MemoryShortage
from dkz_mpi.posing.right_sides import RightSides
from dkz_mpi.regularise.interior_point import Barriers, InteriorPoint
from dkz_mpi.regularise.iterate import Iterate
from dkz_mpi.regularise.newton import Newton
from dkz_mpi.regularise.noise_scale import NoiseScale, ResidualSizes
from dkz_mpi.regularise.nonsmooth import NonsmoothTerms
from dkz_mpi.regularise.primal_dual import PrimalDual, opening_length
from dkz_mpi.regularise.subproblem import Subproblems
from dkz_mpi.regularise.terms import TermParameters
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.relaxation.row_order import SMALL
from dkz_mpi.result import Status


class Minimiser:
    """Every rank makes one, and closes it. `run` is collective over the team."""

    def __init__(
        self,
        setup: Setup,
        goal: Goal,
        relaxation: Controller,
        cache: MatrixCache,
        sides: RightSides,
    ) -> None:
        self._setup, self._relaxation, self._sides = setup, relaxation, sides
        self._terms = NonsmoothTerms(cache.ranks, cache.traits, sides.parts == 2)
        self._barriers, self.residuals = Barriers(self._terms), ResidualSizes(self._terms)
        self.scales = list[float]()
        """Of Huber's loss, for each right-hand side so far."""
        self.notes = dict[str, None]()
        """Each once, in order."""

    def run(self, monitor: Monitor) -> Status:
        """Returns the status of the x that it leaves in the monitor."""
        if monitor.cache.traits.has_penalty and monitor.point.has_x0:
            monitor.A.centre_penalty(monitor.point.x0)
        if not monitor.goal.is_nonsmooth:
            solve = partial(named.solve, monitor, self._setup, self._relaxation)
            return nearest_to_x0(monitor, self._setup, solve)

        self._terms.begin(bool(monitor.goal.l1), monitor.goal.loss == "huber")
        iterate = Iterate(monitor, self._terms)
        scale = NoiseScale(iterate, self.residuals, self._sides)
        steps = Subproblems(iterate, self._setup, self._relaxation)
        course = _NonsmoothSolve(iterate, scale, steps, self._barriers)
        status = nearest_to_x0(monitor, self._setup, course.run)
        if note := course.note(status):
            self.notes[note] = None
        if monitor.goal.loss == "huber":
            iterate.refresh()
            self.scales.append(scale.value)
            scale.name_outliers()
        return status

    def close(self) -> None:
        self._terms.close()


class _NonsmoothSolve:
    """The course of one. All is collective over the team."""

    def __init__(
        self, iterate: Iterate, scale: NoiseScale, steps: Subproblems, barriers: Barriers
    ) -> None:
        self._iterate, self._scale, self._steps, self._barriers = iterate, scale, steps, barriers
        self._monitor = monitor = iterate.monitor
        self._is_huber, self._limit = monitor.goal.loss == "huber", monitor.goal.weight_of("l1") / 2
        self._resumed_from = monitor.log.iteration
        self._asked = asked_preconditioner(steps.setup, monitor.goal)
        self._obstacle = ""
        """To the interior-point method."""
        if scale.is_complex:
            self._obstacle = "the equations are complex"
        elif not monitor.cache.traits.is_stored:
            self._obstacle = "an operator has no factor"
        elif self._asked not in ("auto", "factor") or monitor.goal.is_fixed_count:
            self._obstacle = "the options rule out a factor"

    def _parameters(self) -> TermParameters:
        if self._scale.is_estimated and self._scale.value == math.inf:  # after an early stop
            self._iterate.refresh()
            self._scale.update()
        return TermParameters(self._scale.value, self._limit)

    def run(self) -> Status:
        iterate, monitor = self._iterate, self._monitor
        start = iterate.x.copy() if monitor.space.norm(iterate.x) else 0.0
        status = monitor.begin()
        if monitor.point.residual > monitor.goal.atol:  # beside an offset, any residual is small
            status = None
        status = status or monitor.stop or self._resume()
        if not (status or self._is_huber):
            monitor.run("primal-dual", PrimalDual(iterate).run, certifies=True)
            if not (status := monitor.stop):
                iterate.terms.end_ascent(self._limit)
                iterate.backtrack(start, self._parameters())
                start = iterate.x.copy()
        status = status or self._second_order()
        if status is Status.MAX_ITERATIONS and not monitor.stop:  # the monitor's patience is over
            status = Status.STALLED
        parameters = self._parameters()
        if not status.answered:  # the steps need not descend on the true objective
            iterate.backtrack(start, parameters)
        elif self._limit:
            iterate.set_zeros(parameters)
            monitor.measure()
        return status

    def _second_order(self) -> Status:
        iterate, monitor, steps = self._iterate, self._monitor, self._steps
        if self._limit and not iterate.measure_penalty():
            return Status.STALLED
        iterate.refresh()
        newton = Newton(iterate, steps, self._scale)
        if self._is_huber and not (monitor.log.iteration or monitor.point.is_arbitrary):
            monitor.run("newton", newton.start, certifies=True)

        def hands_over(_: Step) -> bool:
            """Newton's method is far better at Huber's loss than at a stiff penalty."""
            is_slow = steps.factors > (2 if self._limit else 60) or newton.stagnation.count > 30
            return is_slow and not self._obstacle

        status = monitor.stop or monitor.run("newton", newton.run, hands_over, certifies=True)
        if status.answered or monitor.stop or self._obstacle:
            return status
        steps.drop()
        monitor.log.stall = None
        if ending := self._interior_point(steps.budget):
            return ending
        self._obstacle = "a factor would take too long, or too much memory"
        monitor.stop = monitor.limit()
        return monitor.stop or monitor.run("newton", newton.run, certifies=True)

    def _resume(self) -> Status | None:
        """On the central path, the rows that are to be 0 show mu. None if that does not apply."""
        monitor, traits = self._monitor, self._monitor.cache.traits
        if not self._limit or self._obstacle or self._resumed_from <= opening_length(traits):
            return None
        if not self._iterate.measure_penalty():
            return None
        self._iterate.refresh()
        is_small, has_bounds = traits.shape[1] <= SMALL, monitor.point.bounds is not None
        facts = Facts(traits.one_pass, is_small, precondition=self._asked, has_bounds=has_bounds)
        budget = worth(facts, 0.0, self._resumed_from) + spare_work(facts)
        return self._interior_point(budget, self._limit * self._iterate.terms.typical_size(True))

    def _interior_point(self, budget: float, warm: float = 0.0) -> Status | None:
        """A run for each scale that is tried. None if there is no factor within the ``budget``."""
        iterate, scale, monitor = self._iterate, self._scale, self._monitor
        stagnation = Stagnation()
        while stagnation.count < 30 and not monitor.stop:
            parameters = self._parameters()
            method = InteriorPoint(iterate, self._barriers, parameters, self._steps.nullity)
            try:
                if not method.start(budget, warm):
                    return None
                status = monitor.run("interior-point", method.run, certifies=True)
            except (Interruption, MemoryShortage):
                iterate.terms.restore()
                monitor.measure()
                monitor.stop = monitor.limit()
                return monitor.stop
            scale.set_nullity(method.nullity)
            if status is Status.STALLED and warm:
                warm = 0.0
                continue
            if not status.answered or (miss := scale.update()) <= 1:
                return status
            stagnation.see(miss * scale.value)
            change = abs(scale.value - parameters.scale)
            warm = change * change if change < scale.value / 10 else 0.0
        return monitor.stop or Status.STALLED

    def note(self, status: Status) -> str | None:
        """Why it has stalled, or what a success has had to assume."""
        if status.answered and self._steps.is_nullity_rough:
            return "the rank of A could only be estimated, and so loss_scale rests on that estimate"
        if status is not Status.STALLED or self._monitor.log.stall:
            return None
        if not self._iterate.is_in_range:
            return "the squares of the weights for l1 would overflow; rescale A or the penalty"
        if self._obstacle and not self._steps.has_stalled:
            return (
                "Newton's method has stopped gaining, as it does on a stiff penalty or a tiny "
                f"loss_scale. The interior-point method could not take over: {self._obstacle}"
            )
        return "rounding keeps the duality gap, or the error of x, above the tolerance"
