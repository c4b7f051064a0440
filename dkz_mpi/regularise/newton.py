"""A semismooth Newton method, in which each step is a plain solve with other row weights.

Huber's loss is smooth enough for that as it is. For l1 it minimises the augmented Lagrangian, and
then updates the multipliers (Li, Sun and Toh, 2018). A line search makes each step a descent.

x is the answer once the gradient of the Lagrangian and the duality gap are within the tolerance,
and a whole plain solve, with its check for weak directions, leaves x where it is.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from dkz_mpi.accuracy import criteria
from dkz_mpi.monitor.patience import Stagnation
from dkz_mpi.monitor.state import Step
from dkz_mpi.parallel.requests import RowVector
from dkz_mpi.regularise.iterate import Iterate, Sizes, ratio
from dkz_mpi.regularise.noise_scale import NoiseScale
from dkz_mpi.regularise.subproblem import Subproblems
from dkz_mpi.regularise.terms import TermParameters
from dkz_mpi.result import Status
from dkz_mpi.system import Array

_LARGEST_SIGMA = 1e8  # beyond it, only a factor could solve for a step
_FRUITLESS = 300  # steps that do not halve the distance from the test


class Newton:
    """All is collective over the team."""

    def __init__(self, iterate: Iterate, steps: Subproblems, scale: NoiseScale) -> None:
        self._iterate, self._steps, self._scale = iterate, steps, scale
        self._monitor, self._terms = iterate.monitor, iterate.terms
        self._parameters = TermParameters(scale.value, self._monitor.goal.weight_of("l1") / 2)
        self._descent = iterate.x[:0]
        self.stagnation = Stagnation()
        self._last_violation = self._decrement = math.inf

    def start(self) -> Status:
        """One step of IRLS, at a scale so wide that only gross outliers lose weight."""
        wide = self._parameters._replace(scale=self._scale.wide(), regularisation=1.0)
        step = self._steps.inexact_step(wide)
        self._monitor.A.keep_image(step, RowVector.U)
        self._iterate.move(step, 1.0)
        return self._monitor.count(Step(0.0)) or Status.MAX_ITERATIONS

    def run(self) -> Status:
        while True:
            step = self._step()
            if status := self._monitor.count(step) if isinstance(step, Step) else step:
                return status

    def _step(self) -> Step | Status:
        iterate, goal = self._iterate, self._monitor.goal
        miss, sizes = self._judge()
        if math.isnan(miss):
            return Status.DIVERGED
        if miss > 1 or goal.is_fixed_count:
            step = self._steps.inexact_step(self._parameters)
        elif not goal.check or goal.rtol > criteria.LOOSE:
            return self._accept()
        else:
            # With the weights of IRLS, the check meets only those weak directions that are A's own.
            irls = self._parameters._replace(regularisation=1.0)
            step, status = self._steps.exact_step(irls, self._scale.lacks_rank)
            if not status.answered:
                return status
            miss = ratio(iterate.norm(step), iterate.accuracy * sizes.x)
            if self._scale.set_nullity(self._steps.nullity):
                self.stagnation = Stagnation()
                return Step(0.0)
            if miss <= 1:
                return self._accept()
        self._search(step)
        self.stagnation.see(miss)
        if self.stagnation.count > _FRUITLESS and not goal.is_fixed_count:
            return Status.STALLED
        return Step(0.0, miss)

    def _accept(self) -> Status:
        self._terms.update_multipliers(self._parameters)
        return Status.LEAST_SQUARES

    def _judge(self) -> tuple[float, Sizes]:
        """The factor by which x misses its tests. It updates the scale and the multipliers."""
        self._scale.set_nullity(self._steps.nullity)
        drift = self._scale.update()
        parameters = self._parameters = self._parameters._replace(scale=self._scale.value)
        gradient, violation, gap, sizes = self._measure()
        infeasibility = max(ratio(violation, self._iterate.rtol * sizes.least), gap)
        if not parameters.limit or max(gradient, drift, infeasibility) <= 1:
            return max(gradient, drift), sizes
        # Is the Lagrangian nearly at its minimum, beside what new multipliers would change?
        if gradient <= 1 or self._decrement <= 0.1 * parameters.sigma * violation * violation:
            self._terms.update_multipliers(parameters)
            if violation > self._last_violation / 5 and (infeasibility > 0.1 or gradient <= 1):
                sigma = min(4 * parameters.sigma, _LARGEST_SIGMA)
                self._parameters = parameters._replace(sigma=sigma)
            self._last_violation, self._decrement = violation, math.inf
            self._measure()
        return max(gradient, drift, infeasibility), sizes

    def _measure(self) -> tuple[float, float, float, Sizes]:
        """The gradient over its tolerance, the violation, and the gap over its tolerance."""
        iterate, monitor, parameters = self._iterate, self._monitor, self._parameters
        sizes, violation, gap = iterate.sizes(parameters), 0.0, 0.0
        # descent = A^H W winsorised(r) + lambda L^H y - damp^2 (x - x0)
        descent = monitor.A.adjoint_of_u(iterate.x).copy()
        if parameters.limit:
            violation, gap = self._terms.put_duals(parameters)
            gap = iterate.gap_ratio(math.sqrt(parameters.limit) * math.sqrt(gap), sizes)
            descent += monitor.A.adjoint_of_u(iterate.x, penalty_only=True)
        if damp := monitor.cache.damp:
            descent -= damp * (damp * iterate.offset)
        self._descent, projected = descent, monitor.point.projected(descent)
        monitor.point.gradient = monitor.space.norm(projected)
        largest = monitor.space.largest(projected / iterate.lengths)
        return ratio(largest, iterate.rtol * sizes.residual), violation, gap, sizes

    def _search(self, step: Array) -> None:
        """Go to the minimum on the line. As in Levenberg and Marquardt's method, a long step lowers
        the regularisation and a short one raises it."""
        monitor, space, parameters = self._monitor, self._monitor.space, self._parameters
        monitor.A.keep_image(step, RowVector.U)
        linear = quadratic = 0.0
        if damp := monitor.cache.damp:
            linear = space.dot(damp * step, damp * self._iterate.offset)
            quadratic = space.dot(damp * step, damp * step)

        def slope(length: float) -> float:
            return self._terms.slope(parameters, length) - linear - length * quadratic

        self._decrement = first = space.dot(self._descent, step)
        longest = 1e3 if monitor.point.bounds is None else 1.0
        length = _root(slope, first, longest) if first > 0 else 0.0
        self._terms.update_duals(parameters, length)
        self._iterate.move(step, length)
        if length > 0.7:
            regularisation = max(0.3 * parameters.regularisation, 1e-6)
            self._parameters = parameters._replace(regularisation=regularisation)
        elif length < 0.3:
            regularisation = min(3 * parameters.regularisation, 1.0)
            self._parameters = parameters._replace(regularisation=regularisation)


def _root(slope: Callable[[float], float], first: float, longest: float) -> float:
    """Where a falling ``slope`` is within a tenth of its ``first`` value of 0, by regula falsi."""
    low, high, length = (0.0, first), (math.inf, 0.0), 1.0
    for _ in range(30):
        found = slope(length)
        if abs(found) <= first / 10 or (found > 0 and length == longest):
            return length
        low, high = ((length, found), high) if found > 0 else (low, (length, found))
        if high[0] == math.inf:
            length = min(length * first / max(first - found, first / 10), longest)
        else:
            share = low[1] / (low[1] - high[1])
            length = low[0] + (high[0] - low[0]) * min(max(share, 0.1), 0.9)
    return low[0]
