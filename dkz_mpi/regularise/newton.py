"""A primal-dual Newton method, in which each step is a plain solve with other row weights.

Huber's loss is smooth enough for that as it is. For l1 it minimises the augmented Lagrangian, and
then updates the multipliers (Li, Sun and Toh, 2018). A line search makes each step a descent.
x is the answer once the gradient and the duality gap are within the tolerance, and a whole plain
solve, with its check for weak directions, leaves x where it is.

On a stiff problem those steps find only a few kinks at a time. So where a factor can be made, the
kinks are smoothed by mu, and the method follows the minimiser as mu falls, like an interior-point
method (Andersen, Christiansen, Conn and Overton, 2000). Its steps then hardly depend on the
condition. x is the answer once the dual variables are feasible, the duality gap is within the
tolerance, and a lower mu hardly moves x.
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
from dkz_mpi.regularise.terms import Absolute, Nonsmooth, Squares, TermParameters
from dkz_mpi.result import Status
from dkz_mpi.rows.select import EPSILON
from dkz_mpi.system import Array

# The largest sigma at which LSQR can solve for a step, and at which a factor in double-double can.
_ITERATIVE_SIGMA, _FACTORED_SIGMA = 1e8, 1e24
_FRUITLESS = 300  # steps that do not halve the distance from the test


class Newton:
    """All is collective over the team."""

    def __init__(self, iterate: Iterate, steps: Subproblems, scale: NoiseScale) -> None:
        self._iterate, self._steps, self._scale = iterate, steps, scale
        self._monitor, self._terms = iterate.monitor, iterate.terms
        self._rows = self._monitor.cache.traits.shape[0]
        self._stagnation = Stagnation()
        self._decrement = self._last_violation = math.inf
        """The first is the slope along the last step."""
        self._error = math.inf
        """What the last fall of mu did to x, over its tolerance."""
        self._is_centred = self._has_path = False
        """Whether x is near the minimiser for the present parameters, and has been for some mu."""
        self._has_smoothed = self._is_exact = False
        """The second is whether x has passed all tests but that of the scale."""

    def solve(self, smooths: bool) -> Status:
        """Take x to the minimum. A resumed solve that had come so far ``smooths`` at once."""
        iterate, monitor = self._iterate, self._monitor
        if monitor.goal.l1 and not iterate.measure_penalty():
            self._steps.cause = "the weights for l1 would overflow; rescale A or the penalty"
            return Status.STALLED
        iterate.refresh()
        monitor.calibrate(1.0)  # a step tells nothing of the residual, so the last one stands
        if smooths:
            self._smooth()
        is_fresh = not (monitor.log.iteration or monitor.point.is_arbitrary)
        if monitor.goal.loss == "huber" and is_fresh:
            monitor.run("newton", self._start, certifies=True)
        status = monitor.stop or monitor.run("newton", self._run, certifies=True)
        is_patience_over = status is Status.MAX_ITERATIONS and not monitor.stop
        return Status.STALLED if is_patience_over else status

    def _start(self) -> Status:
        """One step of IRLS, at a scale so wide that only gross outliers lose weight."""
        scale = max(30 * self._terms.typical_size(), self._monitor.goal.loss_scale or 1e-300)
        self._steps.pose(self._iterate.parameters._replace(scale=scale, regularisation=1.0))
        step = self._steps.inexact_step()
        self._monitor.A.keep_image(step, RowVector.U)
        self._iterate.move(step, 1.0)
        return self._monitor.count(Step(1.0)) or Status.MAX_ITERATIONS

    def _smooth(self) -> None:
        """Turn to the path of mu. If x is on it already, the rows that are to be 0 show mu."""
        iterate, (scale, limit, *_) = self._iterate, self._iterate.parameters
        objective = iterate.sizes().objective
        mu = iterate.rtol * objective * objective / self._rows
        if limit:
            mu = max(mu, limit * self._terms.typical_size(of_penalty=True))
        if scale < math.inf:
            mu = max(mu, scale * self._terms.typical_size())
        iterate.parameters = TermParameters(scale, limit, _FACTORED_SIGMA, mu, regularisation=1e-8)
        self._stagnation, self._is_centred, self._has_smoothed = Stagnation(), False, True
        self._monitor.log.stall = None

    def _run(self) -> Status:
        monitor, iterate, steps = self._monitor, self._iterate, self._steps
        while self._stagnation.count <= _FRUITLESS or monitor.goal.is_fixed_count:
            may_smooth = not (self._has_smoothed or steps.obstacle)
            miss = self._smoothed_step() if iterate.parameters.mu else self._step()
            if isinstance(miss, float):
                self._stagnation.see(miss)
                if status := monitor.count(Step(1.0, gradient=miss, distance=miss)):
                    return status
            elif not (miss is Status.STALLED and may_smooth):
                return miss
            # A penalty is stiff if the steps need factors while x has not even three digits.
            is_stiff = monitor.goal.l1 and self._stagnation.best * iterate.rtol > 1e-3
            is_slow = steps.factors > (2 if is_stiff else 60) or self._stagnation.count > 30
            if may_smooth and (is_slow or miss is Status.STALLED):
                self._smooth()
        return Status.STALLED

    def _step(self) -> float | Status:
        """Returns the factor by which x missed its tests, or else how the solve ends."""
        iterate, monitor, steps = self._iterate, self._monitor, self._steps
        drift = self._scale.update(steps.nullity, self._is_exact)
        sizes = iterate.sizes()
        infeasibility = self._update_multipliers(sizes) if monitor.goal.l1 else 0.0
        descent = steps.pose(iterate.parameters)
        projected = monitor.point.projected(descent)
        monitor.point.gradient = monitor.space.norm(projected)
        largest = monitor.space.largest(projected / iterate.lengths)
        gradient = ratio(largest, iterate.rtol * sizes.residual)
        self._is_centred, self._is_exact = gradient <= 1, max(gradient, infeasibility) <= 1
        if (miss := max(gradient, infeasibility, drift)) > 1 or monitor.goal.is_fixed_count:
            self._search(steps.inexact_step(), descent)
            return miss
        self._terms.each(Squares.restore)
        return Status.DIVERGED if math.isnan(miss) else self._check(descent, sizes.x)

    def _update_multipliers(self, sizes: Sizes) -> float:
        """If it is time to. Returns the factor by which they miss their tests."""
        iterate, sigma = self._iterate, self._iterate.parameters.sigma

        def missed(violation: float, gap: float) -> float:
            return max(ratio(violation, iterate.rtol * sizes.least), iterate.gap_ratio(gap, sizes))

        violation, gap = iterate.infeasibility()
        # Is the Lagrangian nearly at its minimum, beside what new multipliers would change?
        is_near = self._is_centred or self._decrement <= 0.1 * sigma * violation * violation
        if not (missed(violation, gap) > 0.1 and is_near):
            return missed(violation, gap)
        self._terms.each(Absolute.update_multipliers, iterate.parameters)
        if violation > self._last_violation / 5:
            iterate.change(sigma=min(4 * sigma, _ITERATIVE_SIGMA))
        self._last_violation = violation
        return missed(*iterate.infeasibility())

    def _check(self, descent: Array, size: float) -> float | Status:
        """An x that has passed on its gradient stands if a whole plain solve leaves it there."""
        iterate, steps, goal = self._iterate, self._steps, self._monitor.goal
        lacks_rank = self._scale.needs_rank and steps.nullity is None
        if not goal.check or goal.rtol > criteria.LOOSE:
            return Status.LEAST_SQUARES
        step, status = steps.exact_step(lacks_rank)
        if not status.answered:
            return status
        if lacks_rank and steps.nullity:  # which changes the equation for the scale
            self._stagnation = Stagnation()
            return math.inf
        if (miss := ratio(iterate.norm(step), iterate.accuracy * size)) <= 1:
            return Status.LEAST_SQUARES
        self._search(step, descent)
        return miss

    def _smoothed_step(self) -> float | Status:
        """As `_step`. Once x is near the minimiser for one mu, it moves the scale or lowers mu."""
        iterate, steps, (scale, _, _, mu, _) = self._iterate, self._steps, self._iterate.parameters
        drift = self._scale.update(steps.nullity, self._is_exact) if self._is_centred else math.inf
        if iterate.parameters.scale != scale:
            iterate.change(mu=max(mu, (iterate.parameters.scale - scale) ** 2 / 10))
            self._error = math.inf
        elif self._is_centred and self._error > 1:
            self._terms.each(Absolute.update_multipliers, iterate.parameters)
            iterate.change(mu=mu / 10)
        descent = steps.pose(iterate.parameters)
        if (step := steps.factored_step()) is None:
            return self._do_without_factor()

        # Smoothing adds less than mu for each row to the duality gap.
        sizes, smoothing = iterate.sizes(), self._rows * iterate.parameters.mu
        largest_dual = self._search(step, descent)
        gap = math.hypot(iterate.infeasibility()[1], math.sqrt(smoothing + abs(self._decrement)))
        error = gap = iterate.gap_ratio(gap, sizes)
        # A smaller gap bounds the error of the fit by itself. What is left of the step is then a
        # drift among minimisers that are not unique.
        if gap * iterate.rtol > max((iterate.accuracy / 10) ** 2, EPSILON):
            fit = ratio(self._monitor.A.norms(step).data_norm, iterate.accuracy * sizes.fit)
            error = max(gap, fit, ratio(iterate.norm(step), iterate.accuracy * sizes.x))
        if iterate.parameters.mu < mu or gap > 1:
            self._error = error
        miss = max(error, self._error, (largest_dual - 1) / iterate.accuracy)
        self._is_exact = miss <= 1
        self._is_centred = self._decrement < 0.3 * smoothing and largest_dual < 1.5
        self._has_path |= self._decrement < 10 * smoothing and largest_dual < 3
        if not self._has_path:
            iterate.change(mu=10 * mu)
        if math.isnan(miss):
            return Status.STALLED
        return Status.LEAST_SQUARES if max(miss, drift) <= 1 else max(miss, drift)

    def _do_without_factor(self) -> float:
        """Lower the weights, which may be what has ruled it out. At last, give up smoothing."""
        scale, limit, sigma, *_ = self._iterate.parameters
        if limit and sigma > _ITERATIVE_SIGMA:
            self._iterate.change(sigma=sigma / 1e4)
        else:
            self._steps.obstacle = "a factor would take too long, or too much memory"
            self._iterate.parameters = TermParameters(scale, limit)
        return math.inf

    def _search(self, step: Array, descent: Array) -> float:
        """Go to the minimum on the line. Returns the largest dual variable of the whole step."""
        monitor, space, parameters = self._monitor, self._monitor.space, self._iterate.parameters
        monitor.A.keep_image(step, RowVector.U)
        linear = quadratic = 0.0
        if damp := monitor.cache.damp:
            linear = space.dot(damp * step, damp * self._iterate.offset)
            quadratic = space.dot(damp * step, damp * step)

        def slope(length: float) -> float:
            of_rows = sum(self._terms.each(Squares.slope, length, parameters))
            return of_rows - linear - length * quadratic

        self._decrement = first = space.dot(descent, step)
        longest = 1e3 if monitor.point.bounds is None and not parameters.mu else 1.0
        length = _root(slope, first, longest) if first > 0 else 0.0
        largest_dual = max(self._terms.each(Nonsmooth.update_duals, parameters))
        self._iterate.move(step, length)
        if not (parameters.mu or 0.3 <= length <= 0.7):
            # As in Levenberg and Marquardt's method, a long step lowers the regularisation.
            regularisation = parameters.regularisation * (0.3 if length > 0.7 else 3)
            self._iterate.change(regularisation=min(max(regularisation, 1e-6), 1.0))
        return largest_dual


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
