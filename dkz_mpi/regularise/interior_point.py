"""Mehrotra's primal-dual interior-point method (1992), for real rows whose factor can be made.

With the dual variable y of `terms`, a row's conditions for a minimum are

    z = width y + p - q,    p (1 - y) = q (1 + y) = mu / limit,    p, q >= 0

for mu = 0. The method follows their solution as mu falls. Eliminating the changes of y, p and q
from Newton's equations leaves a weighted least-squares problem for the step of x. The number of
steps hardly depends on the penalty's condition, but the weights spread so far that only a factor
serves. Bounds are left to that factor's active-set method.

x is the answer once the duality gap is within the tolerance, and so is the predictor step, which
estimates the error of x.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from dkz_mpi.accuracy.objective import hessian_product
from dkz_mpi.auto.candidates import Candidates
from dkz_mpi.auto.constants import CONSTANTS
from dkz_mpi.krylov.cg import ConjugateGradients
from dkz_mpi.monitor.patience import Stagnation
from dkz_mpi.monitor.state import Step
from dkz_mpi.parallel.cancellable import Interruption
from dkz_mpi.parallel.requests import RowVector
from dkz_mpi.precondition.base import Factor
from dkz_mpi.regularise.iterate import Iterate, ratio
from dkz_mpi.regularise.nonsmooth import NonsmoothTerms
from dkz_mpi.regularise.terms import Absolute, Model, Nonsmooth, Squares, TermParameters
from dkz_mpi.result import Status
from dkz_mpi.rows.select import EPSILON, dot
from dkz_mpi.system import Array

# Weights of a penalty's row beside a unit column. Even a factor in double-double precision bears no
# more than the first. Where A itself is ill-conditioned, the cap is lowered as far as the second.
_HEAVIEST, _HEAVY = 1e24, 1e12
_FRUITLESS = 30  # steps that do not halve the distance from the test


def budget_after(factor: Factor) -> float:
    """The work that a later one may take: enough for double-double, but not for a dense QR of a
    large sparse matrix."""
    return 100 * factor.cost().least + CONSTANTS.affordable


class _Barrier:
    """The variables of one block's rows. ``above`` is 1 - y, and ``below`` is 1 + y."""

    def __init__(self, term: Nonsmooth, parameters: TermParameters, mu: float) -> None:
        """They start near the central path."""
        self.term, (self.limit, self._width) = term, term.limit_and_width(parameters)
        z, tau, width = self._z(), mu / self.limit, self._width
        # For z > 0 and q = tau, the slack a = 1 - y solves tau / a - width a = z - width + tau.
        e = np.abs(z) - width + tau
        root = np.hypot(e, 2 * math.sqrt(width) * math.sqrt(tau)) + np.abs(e)
        slack = np.where(e > 0, 2 * tau / root, root / (2 * width or 1))
        self._above, self._below = np.where(z > 0, [slack, 2 - slack], [2 - slack, slack])
        self._p, self._q = tau / self._above, tau / self._below
        self._dy = self._dp = self._dq = self._h = self._c = np.zeros(len(z))
        self._aim_p: Array | float = 0.0
        self._aim_q: Array | float = 0.0

    def _z(self) -> Array:
        z = self.term.argument(self.term.r.real)
        # It makes no difference how far out an outlier is, and its weight is not to underflow.
        return z.clip(-1e40 * self._width, 1e40 * self._width) if self._width else z

    def model(self, cap: float, mu: float, reach: float) -> Model:
        """For the step towards ``mu``. With 0 it is the predictor, and else the corrector."""
        p, q, above, below = self._p, self._q, self._above, self._below
        self._aim_p = self._aim_q = 0.0
        if mu:  # with the predictor's second-order terms, as far as it could ``reach``
            dy = reach * self._dy
            self._aim_p = (mu / self.limit + self._dp * dy) / above
            self._aim_q = (mu / self.limit - self._dq * dy) / below
        # dy = (h - dz) / c, where dz is the image of the step
        y = (below - above) / 2
        self._h = self._z() - self._width * y - self._aim_p + self._aim_q
        self._c = self._width + p / above + q / below
        if isinstance(self.term, Absolute):  # a proximal term for y, which caps the weights
            squares = self.term.inverse_squares
            self._c += self.limit / cap / np.where(squares, squares, np.inf)
        return self.term.model(self.limit / self._c, self.limit * (y + self._h / self._c))

    def direction(self) -> float:
        """Complete the step whose image is u. Returns the inverse of the longest feasible share."""
        self._dy = (self._h - self.term.argument(self.term.u.real)) / self._c
        up, down = self._dy / self._above, self._dy / self._below
        # (1 - y) dp - p dy = aim (1 - y) - p (1 - y), and likewise for q
        self._dp = self._aim_p - self._p * (1 - up)
        self._dq = self._aim_q - self._q * (1 + down)
        if isinstance(self.term, Absolute):
            self.term.is_zero = (up < 0.5) & (down > -0.5)  # y stays away from both ends
        shares = up, -down, -self._dp / self._p, -self._dq / self._q
        return max(float(some.max(initial=0)) for some in shares)

    def complementarity(self, length: float) -> float:
        """The sum of the products that are to be mu, after this share of the step."""
        dy = length * self._dy
        of_p = dot(self._p + length * self._dp, self._above - dy)
        return self.limit * (of_p + dot(self._q + length * self._dq, self._below + dy))

    def advance(self, length: float) -> None:
        self._p += length * self._dp
        self._q += length * self._dq
        self._above -= length * self._dy
        self._below += length * self._dy

    def gap(self) -> float:
        """The sum of ``term(z) - limit (y z - width y^2 / 2)``."""
        z, y = self._z(), (self._below - self._above) / 2
        total = dot(np.maximum(abs(z) - self._width, 0), np.where(z > 0, self._above, self._below))
        if self._width:
            error = (z / self._width).clip(-1, 1) - y
            total += self._width * dot(error, error) / 2
        return self.limit * total


class Barriers:
    """Those of all ranks. Every rank makes one, and the team calls its attributes."""

    def __init__(self, terms: NonsmoothTerms) -> None:
        self._terms, self._of, share = terms, dict[Squares, _Barrier](), terms.share
        self.start, self.pose, self.gap = share(self._start), share(self._pose), share(self._gap)
        self.direction, self.advance = share(self._direction), share(self._advance)

    def _start(self, parameters: TermParameters, mu: float) -> float:
        """Returns the number of products that are to be mu."""
        self._of = {term: _Barrier(term, parameters, mu) for term in self._terms.nonsmooth}
        return self._terms.sums(2 * sum(term.block.rows for term in self._of))[0]

    def _pose(self, cap: float, mu: float = 0.0, reach: float = 0.0) -> None:
        of = self._of
        self._terms.pose(lambda t: of[t].model(cap, mu, reach) if t in of else (t.roots, t.r))

    def _direction(self) -> tuple[float, float, float]:
        """The share of the step to the boundary, and the complementarity now and up to there."""
        each = self._of.values()
        inverse = self._terms.largest(barrier.direction() for barrier in each)
        longest = 1 / max(inverse, 0.5)
        now, then = self._terms.sums(
            sum(barrier.complementarity(0.0) for barrier in each),
            sum(barrier.complementarity(min(longest, 1.0)) for barrier in each),
        )
        return longest, now, then

    def _advance(self, length: float) -> None:
        for barrier in self._of.values():
            barrier.advance(length)

    def _gap(self) -> float:
        return self._terms.sums(sum(barrier.gap() for barrier in self._of.values()))[0]


class InteriorPoint:
    """For one scale of Huber's loss. All is collective over the team."""

    def __init__(
        self, iterate: Iterate, barriers: Barriers, parameters: TermParameters, nullity: int | None
    ) -> None:
        self._iterate, self._barriers, self._parameters = iterate, barriers, parameters
        self._monitor, self._terms = iterate.monitor, iterate.terms
        self._count, self._cap, self._budget = 0.0, _HEAVIEST, 0.0
        self._factor: Factor | None = None
        """For the next step."""
        self.nullity = nullity
        """Of A with the penalty's rows, if it is known."""

    def start(self, budget: float, warm: float) -> bool:
        """Returns whether a factor can be made within the ``budget``. x stays.

        mu starts at ``warm``, or else as a row's share of the objective. It is raised until
        x is near the central path.
        """
        parameters, self._budget = self._parameters, budget
        objective = self._iterate.sizes(parameters).objective
        cold = objective * (objective / self._monitor.cache.traits.shape[0])
        if parameters.scale < math.inf:  # the objective has the outliers only as one scale each
            cold = max(cold, parameters.scale * self._terms.typical_size(False))
        mu = max(warm, self._iterate.rtol * cold) if 0 < warm < cold else cold
        for _ in range(4):
            self._count = self._barriers.start(parameters, mu)
            self._factor = self._factorise() if 0 < mu < math.inf else None
            if not self._factor or self._is_near_path(self._factor, mu):
                break
            mu = cold if mu < cold else 100 * mu
        self._terms.restore()
        return self._factor is not None

    def _is_near_path(self, factor: Factor, mu: float) -> bool:
        """Whether Newton's decrement is small, and the predictor can go a fair part of its way."""
        _, decrement = self._solve(factor)
        return decrement <= 10 * self._count * mu and self._barriers.direction()[0] >= 0.1

    def _factorise(self) -> Factor | None:
        """Pose the predictor's problem, and factorise it.

        Weights make no null vectors. So a factor that finds new ones has lost them to rounding.
        """
        while True:
            self._barriers.pose(self._cap)
            cache = self._terms.new_cache(self._monitor.cache.damp, 0)
            factor = cache.kept(Candidates).factor(self._budget)
            if factor:
                self._budget = budget_after(factor)
            if factor and self.nullity is None:
                self.nullity = factor.null_space.dimension
            if factor and factor.null_space.dimension == self.nullity:
                return factor
            if self._cap <= _HEAVY or not self._parameters.limit:
                return factor
            self._cap /= 1e3

    def _solve(self, factor: Factor) -> tuple[Array, float]:
        """The step of the posed problem, whose image it leaves in u, and Newton's decrement."""
        monitor, space, cache = self._monitor, self._monitor.space, factor.cache
        step = space.zeros()
        descent = monitor.A.residual(step, 1.0, keep=False, is_zero=True).vector.copy()
        descent -= cache.damp * (cache.damp * self._iterate.offset)
        if bounds := self._iterate.bounds_on_step():
            scales = np.where(cache.unit_scales, cache.unit_scales, 1)
            lower, upper = bounds[0] / scales, bounds[1] / scales
            unit, is_found = factor.correct_within(descent * cache.unit_scales, lower, upper)
            if not is_found:
                raise Interruption
            step = np.select([unit <= lower, unit >= upper], bounds, unit * scales)
        else:
            # At a high condition the factor has few digits, and CG makes up for that.
            multiply = partial(hessian_product, monitor.A, space, cache.damp)
            cg = ConjugateGradients(space, multiply, descent.copy(), factor.apply)
            first = cg.rz
            for _ in range(5):
                if not (cg.rz > 1e-12 * first and cg.step_length()):
                    break
                cg.advance(step)
        monitor.A.keep_image(step, RowVector.U)
        return step, abs(space.dot(descent, step))

    def run(self) -> Status:
        stagnation, monitor = Stagnation(), self._monitor
        monitor.log.preconditioner = Factor.name
        while stagnation.count <= _FRUITLESS and (miss := self._step()) is not None:
            status = monitor.count(Step(0.0, miss))
            if miss <= 1:
                return Status.LEAST_SQUARES
            if status:
                return status
            stagnation.see(miss)
        monitor.stop = monitor.stop or monitor.limit()
        return Status.STALLED

    def _step(self) -> float | None:
        """Returns the factor by which x missed its tests, or None if there is no step to take."""
        iterate, barriers = self._iterate, self._barriers
        sizes, factor, self._factor = iterate.sizes(self._parameters), self._factor, None
        if factor:
            barriers.pose(self._cap)
        elif not (factor := self._factorise()):
            self._terms.restore()
            return None

        step, decrement = self._solve(factor)
        longest, now, then = barriers.direction()
        gap = iterate.gap_ratio(math.sqrt(barriers.gap() + decrement), sizes)
        fit = ratio(self._monitor.A.norms(step).data_norm, iterate.accuracy * sizes.fit)
        error = ratio(iterate.norm(step), iterate.accuracy * sizes.x)
        miss, length = max(gap, fit, error), 1.0
        if not (now > 0 and math.isfinite(now + gap + fit + error)):
            self._terms.restore()
            return None
        if error > 1 >= fit and gap * iterate.rtol <= EPSILON:
            # The gap is down to rounding, so the step is along a direction that the objective
            # does not see, as where the minimiser is not unique.
            miss, length = gap, 0.0
        elif miss > 1:
            # The further the predictor can go, the lower the corrector aims.
            mu = max((then / now) ** 3, 1e-6) * now / self._count
            barriers.pose(self._cap, mu, min(2 * longest, 1.0))
            step, _ = self._solve(factor)
            # Mehrotra's method can cycle if it goes near the boundary, or lets mu rise.
            share = 0.9 + 0.095 * min(longest, 1.0)
            longest, _, then = barriers.direction()
            length = min(share * longest, 1.0)
            if then > now:
                length /= 2
            barriers.advance(length)
        self._terms.restore()
        iterate.move(step, length)
        return miss
