"""A primal-dual interior-point method, in which each step is a plain solve with other row weights.

The kinks of l1 and of Huber's loss are smoothed by mu, and Newton's method follows the minimiser as
mu falls (Andersen, Christiansen, Conn and Overton, 2000). For l1 it does so on the augmented
Lagrangian (Li, Sun and Toh, 2018). That bounds the weights by sigma, so LSQR can find a step where
no factor fits. sigma grows only while the multipliers lag behind mu.

x is the answer once the dual variables are feasible, the duality gap is within the tolerance, and
neither the last fall of mu nor an accurate step has moved x by more than its allowed error.
"""

from __future__ import annotations

import math
from functools import cache

from dkz_mpi.accuracy import criteria
from dkz_mpi.monitor.patience import Stagnation
from dkz_mpi.monitor.stalls import Stall
from dkz_mpi.monitor.state import Step
from dkz_mpi.parallel.requests import RowNorms
from dkz_mpi.regularise.iterate import Iterate
from dkz_mpi.regularise.noise_scale import NoiseScale
from dkz_mpi.regularise.primal_dual import opening_length
from dkz_mpi.regularise.subproblem import Subproblems
from dkz_mpi.regularise.terms import Absolute, Nonsmooth, Squares
from dkz_mpi.result import Status
from dkz_mpi.rows.select import EPSILON, TINY, in_range
from dkz_mpi.system import Array

_FALL = 10  # by which mu falls, once x is near the path
_SLACK = 0.1  # of the line search: in the slope, and in the length


class Newton:
    """All is collective over the team."""

    def __init__(self, iterate: Iterate, steps: Subproblems, scale: NoiseScale) -> None:
        self._iterate, self._steps, self._scale = iterate, steps, scale
        self._monitor, self._terms = iterate.monitor, iterate.terms
        self._rows = self._monitor.cache.traits.shape[0]
        self._is_resumed = self._monitor.log.iteration > opening_length(self._monitor.cache.traits)
        self._error = math.inf
        """What the last fall of mu did to x, over its tolerance. Infinite until a step shows it."""

    def run(self) -> Status:
        """Take x to the minimum."""
        monitor, steps, goal = self._monitor, self._steps, self._monitor.goal
        if not self._start():
            return monitor.stalled(Stall.OVERFLOW)
        stagnation, miss, is_accurate = Stagnation(), math.inf, False
        needs_check = goal.check and goal.rtol <= criteria.LOOSE
        # Patience is long, since the miss stays level while a scale falls through many decades.
        while stagnation.count <= 300 or goal.is_fixed_count:
            # A rough step can be small because it has missed a weak direction. So one that passes
            # is followed by an accurate one, and that by the check unless a factor has served.
            has_passed = miss <= 1 and not goal.is_fixed_count
            if not (has_passed and is_accurate):
                step, is_accurate = steps.newton_step(in_full=has_passed)
                is_checked = (is_accurate and steps.is_factored) or not needs_check
            else:
                step, status = steps.checked_step(self._scale.needs_rank and steps.nullity is None)
                is_checked, parameters = status.answered, self._iterate.parameters
                if status is Status.STALLED and parameters.sigma > 1e5:  # too uneven for the check
                    self._terms.each(Absolute.update_multipliers, parameters)
                    self._iterate.change(sigma=math.sqrt(parameters.sigma))
                elif not is_checked:
                    return status
            miss = self._take(step)
            del step  # before the next factor takes its memory
            if miss <= 1 and is_checked and not goal.is_fixed_count:
                return Status.LEAST_SQUARES
            stagnation.see(miss)
            if math.isnan(miss) or monitor.count(Step(1.0, gradient=miss, distance=miss)):
                break
        return monitor.stop or Status.STALLED

    def _start(self) -> bool:
        """Measure the rows of the penalty. Returns whether all squares are in range."""
        iterate, monitor, fresh = self._iterate, self._monitor, self._iterate.parameters
        iterate.refresh()
        if fresh.limit:
            scales = (1 / iterate.lengths).astype(iterate.x.dtype)
            monitor.A.ask(RowNorms(penalty_only=True), scales)
        is_in_range = all(self._terms.each(Absolute.take_row_norms))
        # A checkpoint has only x. On the path, the rows that are to be 0 are about mu / lambda.
        if self._is_resumed and fresh.limit and (size := self._terms.harmonic_mean(True)):
            iterate.change(sigma=fresh.limit / size, mu=fresh.limit * size)
            self._steps.newton_step()  # only a factor can bear so large a sigma
            iterate.parameters = iterate.parameters if self._steps.is_factored else fresh
        least, most = min(monitor.side.norm or 1, 1), max(iterate.sizes().fit, 1)
        return is_in_range and in_range(least * least) and in_range(most * most)

    def _take(self, step: Array) -> float:
        """Take a step, and follow the path. Returns the factor by which x misses its tests."""
        iterate, (_, _, sigma, mu) = self._iterate, self._iterate.parameters
        sizes, accuracy = iterate.sizes(), iterate.accuracy
        decrement, largest_dual = self._search(step)
        # Smoothing adds less than mu for each row to the duality gap.
        smoothing, of_l1 = self._rows * mu, sum(self._terms.each(Absolute.gap, iterate.parameters))
        gap = smoothing + of_l1 + abs(decrement)
        is_exact_fit = math.sqrt(gap) <= EPSILON * sizes.x / 100  # far below its rounding
        share = 0.0 if is_exact_fit else gap / sizes.objective / min(sizes.fit, sizes.x)
        error = share / iterate.rtol
        # A smaller gap bounds the error of the fit by itself. What is left of the step is then a
        # drift among minimisers that are not unique.
        if share > max((accuracy / 10) ** 2, EPSILON):
            fit = self._monitor.A.norms(step).data_norm / sizes.fit
            error = max(error, max(fit, iterate.norm(step) / sizes.x) / accuracy)
        if self._error == math.inf or share > iterate.rtol:
            self._error = error
        miss = max(error, self._error, (largest_dual - 1) / accuracy)
        # Near the path, a step gains little beside the gap, and its duals are almost feasible.
        is_centred = decrement < 0.3 * max(smoothing, of_l1) and largest_dual < 1.5
        if not (is_centred or error <= 1):
            return miss

        # x is near the minimiser for the present parameters, so it is time for the next.
        drift, change = self._scale.update(self._steps.nullity)
        if max(error, self._error) > 1 or (drift > 1 and not change):
            self._terms.each(Absolute.update_multipliers, iterate.parameters)
            # A large sigma slows LSQR, so without a factor it grows only if the gap has not halved.
            # Beyond 1e24, even a factor in double-double loses the rows of A.
            lag, growth = (1, 100) if self._steps.is_factored else (5, 4)
            sigma = min(sigma * growth, 1e24) if of_l1 > lag * smoothing else sigma
            # mu falls tenfold, or further after a tiny step, but never far below the gap of l1.
            mu = max(min(smoothing, _FALL * decrement), smoothing / 30, of_l1) / _FALL / self._rows
            self._error = math.inf
        if change:  # the kinks have moved, so smooth them over about that distance
            mu, self._error = max(mu, change * change / _FALL), math.inf
        iterate.change(sigma=sigma, mu=mu)
        return max(miss, drift)

    def _search(self, step: Array) -> tuple[float, float]:
        """Go to the minimum on the line. Returns the first slope, and the largest dual variable."""
        monitor, space, parameters = self._monitor, self._monitor.space, self._iterate.parameters
        monitor.A.keep_image(step)
        damped = monitor.cache.damp * step
        linear = space.dot(damped, monitor.cache.damp * self._iterate.offset)
        quadratic = space.dot(damped, damped)

        @cache
        def slope(length: float) -> float:
            of_rows = sum(self._terms.each(Squares.slope, length, parameters))
            return of_rows - linear - length * quadratic

        length = 1.0 if (first := slope(0.0)) > 0 else 0.0
        if length and slope(1.0) < -_SLACK * first:  # the whole step goes well past the minimum
            from scipy.optimize import brentq

            length = brentq(slope, 0.0, 1.0, xtol=TINY, rtol=_SLACK, disp=False)
        largest_dual = max(self._terms.each(Nonsmooth.update_duals, parameters))
        self._iterate.move(step, length)
        return first, largest_dual
