"""An inexact Newton step: a few iterations towards the minimum of a plain problem.

One step's problem is much like the next one's. So a preconditioner is reused, until the cost model
finds that a new one costs less. It is freed before that is made, so that memory holds only one.
"""

from __future__ import annotations

from collections.abc import Callable

from dkz_mpi.auto.candidates import Candidates, Measured
from dkz_mpi.auto.policy import spare_work, worth
from dkz_mpi.auto.stages import Stages
from dkz_mpi.matrix.null_space import NullSpace
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.state import Step
from dkz_mpi.options import Setup
from dkz_mpi.precondition.diagonal import Preconditioning
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.result import Status
from dkz_mpi.system import Array

_FORCING = 0.05  # the share of its first gradient at which a step ends
_STEPS_SERVED = 4  # by a preconditioner that is made now
_A_SOLVE = 4  # passes that one with a sparse factor takes


class Reused:
    """What one step leaves for the next. All is collective over the team.

    Two models can be alive at once, each in a slot. ``forget`` frees that of a slot.
    """

    def __init__(self, forget: Callable[[int], None]) -> None:
        self._forget, self.slot = forget, 0
        """For the next model. The other slot has the model of ``M``."""
        self.M: Preconditioning | None = None
        self.measured: dict[str, Measured] = {}
        """Probes that found no null vector. Other weights make none, so they need no repeating."""

    def take(self, M: Preconditioning, candidates: Candidates) -> None:
        """One of the last model."""
        self.drop()
        self.M, self.slot = M, 1 - self.slot
        self.measured = {
            name: Measured(found.sigma_min, NullSpace())
            for name, found in candidates.measured.items()
            if not found.null_space.dimension
        }

    def make_room(self) -> None:
        """For a new preconditioner. A mere scaling of the columns takes no room."""
        if self.M and self.M.has_preconditioner:
            self.drop()

    def drop(self) -> None:
        if self.M:
            self.M = None
            self._forget(1 - self.slot)


class InexactStep(Stages):
    """The stages of ``auto``, which end once the gradient has fallen enough."""

    def __init__(
        self, monitor: Monitor, setup: Setup, relaxation: Controller, reused: Reused
    ) -> None:
        super().__init__(monitor, setup, relaxation, reused.make_room)
        self.facts = self.facts._replace(may_regularise=False)
        self._reused, self._first_gradient = reused, 0.0

    def run(self, first: Status | None = None) -> Status:
        monitor, reused = self.monitor, self._reused
        if reused.M and not monitor.stop:
            self.candidates.measured.update(reused.measured)
            budget = worth(self.facts, monitor.passes, 0.0) + spare_work(self.facts)
            if not self.prepare(budget) and reused.M:
                status = self.iterate(self._stale())
                self.last = None  # which is no news for the next step
                if reused.M and self.candidates.price(self.used):
                    return status
        return super().run(first)

    def _stale(self) -> Preconditioning:
        """The reused M, for the present weights. Its null space is still the right one."""
        cache, reused, M = self.monitor.cache, self._reused, self._reused.M
        assert M is not None
        if not M.has_preconditioner:
            return M
        # A cycle counts its own passes. The monitor counts none for a solve with a factor.
        passes = _A_SOLVE if M.name == "factor" else 0

        def apply(descent: Array) -> Array:
            assert reused.M is not None
            cache.ranks.route.cost += passes
            return reused.M.apply(descent)

        return Preconditioning(M.name, cache.lengths, cache.unit_scales, apply, True, M.null_space)

    def hands_over(self, step: Step) -> bool:
        self._first_gradient = self._first_gradient or step.gradient
        if step.gradient <= _FORCING * self._first_gradient:
            return self.ends_refinement(step)
        had_one = self._reused.M is not None
        left = min(step.gradient / (_FORCING * self._first_gradient), 1e30) ** _STEPS_SERVED
        return super().hands_over(step._replace(distance=left)) or (had_one and not self._reused.M)

    def ends_refinement(self, step: Step) -> bool:
        """With a factor, one correction is all."""
        self.monitor.stop = Status.STOPPED
        return True
