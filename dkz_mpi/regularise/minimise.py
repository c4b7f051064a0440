"""Take one right-hand side to the minimum of its objective, be that smooth or not.

With l1, the sweeps of `primal_dual` come first, since they give a good image soon. `newton` goes on
from there, or starts a solve with Huber's loss.
"""

from __future__ import annotations

from functools import partial

from dkz_mpi.auto import named
from dkz_mpi.auto.shortest import nearest_to_x0
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.stalls import Stall
from dkz_mpi.options import Setup
from dkz_mpi.posing.right_sides import RightSides
from dkz_mpi.regularise.all_terms import AllTerms
from dkz_mpi.regularise.iterate import Iterate
from dkz_mpi.regularise.newton import Newton
from dkz_mpi.regularise.noise_scale import NoiseScale
from dkz_mpi.regularise.primal_dual import PrimalDual
from dkz_mpi.regularise.subproblem import Subproblems
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.result import Status


class Minimiser:
    """Every rank makes one, and closes its ``terms``. `run` is collective over the team."""

    def __init__(
        self, setup: Setup, relaxation: Controller, cache: MatrixCache, sides: RightSides
    ) -> None:
        self._setup, self._relaxation, self._sides = setup, relaxation, sides
        self.terms = AllTerms(cache, sides.parts)
        self.scales = list[float]()
        """Of Huber's loss, for each right-hand side so far."""

    def run(self, monitor: Monitor) -> Status:
        """Returns the status of the x that it leaves in the monitor."""
        setup, goal = self._setup, monitor.goal
        if monitor.cache.traits.has_penalty and monitor.point.has_x0:
            monitor.A.centre_penalty(monitor.point.x0)
        if not goal.is_nonsmooth:
            solve = partial(named.solve, monitor, setup, self._relaxation)
            return nearest_to_x0(monitor, setup, solve)

        self.terms.begin(bool(goal.l1), goal.loss == "huber")
        iterate = Iterate(monitor, self.terms)
        scale = NoiseScale(iterate, self._sides)
        steps = Subproblems(iterate, setup, self._relaxation)
        status = nearest_to_x0(monitor, setup, partial(_minimise, iterate, steps, scale))
        if goal.loss == "huber":
            iterate.refresh()
            self.scales.append(iterate.parameters.scale)
            scale.name_outliers()
        return status


def _minimise(iterate: Iterate, steps: Subproblems, scale: NoiseScale) -> Status:
    """With l1 or Huber's loss."""
    monitor, goal = iterate.monitor, iterate.monitor.goal
    start = iterate.x.copy() if monitor.space.norm(iterate.x) else 0.0
    newton, first = Newton(iterate, steps, scale), monitor.begin()
    # Beside an offset any residual is small, so only atol lets the first estimate pass.
    status = (first if monitor.point.residual <= goal.atol else None) or monitor.stop
    monitor.calibrate(1.0)  # a step tells nothing of the residual, so the last one stands
    if goal.loss == "huber":
        scale.start()
    elif not status:
        monitor.run("primal-dual", PrimalDual(iterate).run, certifies=True)
        if not (status := monitor.stop):
            iterate.backtrack(start)
            start = iterate.x.copy()
    status = status or monitor.run("newton", newton.run, certifies=True)
    if not status.answered:  # the steps need not descend on the true objective
        iterate.backtrack(start)
        stiff = Stall.STIFF if steps.is_factored else Stall.STIFF_WITHOUT_FACTOR
        monitor.log.stall = monitor.log.stall or stiff
    elif goal.l1 and status is Status.LEAST_SQUARES:
        iterate.set_zeros()
    return status
