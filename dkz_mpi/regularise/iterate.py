"""The x of a solve with l1 or Huber's loss, and the tolerances that its methods share.

The residuals follow x by ``r -= A step``, so the rounding in them is that of the step and not of x.
And errors are measured against the residual that is left. So an offset in b or in x costs no
digits, and an outlier counts as one scale, however far out it is.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dkz_mpi.accuracy import criteria
from dkz_mpi.matrix.norms import without_zeros
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.parallel.requests import RowNorms, RowVector
from dkz_mpi.regularise.all_terms import AllTerms
from dkz_mpi.regularise.terms import Absolute, Squares, TermParameters
from dkz_mpi.rows.select import EPSILON
from dkz_mpi.system import Array


class Sizes(NamedTuple):
    """What errors are measured against. Each has the units of b."""

    residual: float
    """The norm of the winsorised residuals, with the damping rows."""
    objective: float
    """The root of its square plus the l1 term."""
    x: float
    """The norm of x for unit columns. Its floor lets a solution of 0 pass."""
    fit: float
    """For an error in A x: the objective's root, or the residual if Huber's scale depends on it."""

    @property
    def least(self) -> float:
        return min(self.fit, self.x)


def ratio(error: float, allowed: float) -> float:
    """The factor by which an error misses its tolerance."""
    if allowed:
        return error / allowed
    return math.inf if error else 0.0


class Iterate:
    """It moves the monitor's x. All is collective over the team."""

    def __init__(self, monitor: Monitor, terms: AllTerms) -> None:
        self.monitor, self.terms, self.x = monitor, terms, monitor.point.x
        self.rtol = max(monitor.goal.rtol, 100 * monitor.cache.traits.precision)
        self.accuracy = criteria.accuracy(self.rtol)
        self.offset = self.x - monitor.point.x0
        """``x - x0``, which follows x as the residuals do."""
        self.lengths = without_zeros(monitor.space, monitor.cache.lengths)
        """Of the columns."""
        self.parameters = TermParameters(
            monitor.goal.loss_scale or math.inf, monitor.goal.weight_of("l1") / 2
        )

    def change(self, **parameters: float) -> None:
        self.parameters = self.parameters._replace(**parameters)

    def norm(self, x: Array) -> float:
        """For unit columns."""
        return self.monitor.space.norm(x * self.lengths)

    def measure_penalty(self) -> bool:
        """Give its rows their norms for unit columns. Returns whether those can be squared."""
        self.monitor.A.ask(RowNorms(penalty_only=True), (1 / self.lengths).astype(self.x.dtype))
        return all(self.terms.each(Absolute.take_row_norms))

    def refresh(self) -> None:
        """Compute the residuals from x itself."""
        self.monitor.A.residual(self.x)
        self.terms.each(Squares.take_residual)
        self.offset = self.x - self.monitor.point.x0

    def bounds_on_step(self) -> tuple[Array, Array] | None:
        bounds = self.monitor.point.bounds
        return None if bounds is None else (bounds[0] - self.x, bounds[1] - self.x)

    def move(self, step: Array, length: float) -> None:
        """``x += length step``. The rows have the image of the step in u."""
        step, point = length * step, self.monitor.point
        x = self.x + step
        if point.bounds is not None:
            lower, upper = point.bounds
            x = np.where(step <= lower - self.x, lower, np.where(step >= upper - self.x, upper, x))
            np.clip(x, lower, upper, out=x)
        point.move_to(x)
        if self.norm(step) > 1e-3 * self.norm(x):  # or the rounding of the steps would add up
            self.refresh()
        else:
            self.terms.each(Squares.advance, length)
            self.offset += step

    def sizes(self) -> Sizes:
        parameters = self.parameters._replace(mu=0.0)
        residual = math.hypot(*self.terms.each(Squares.residual_norm, parameters))
        absolute_sum = sum(self.terms.each(Absolute.absolute_sum)) if parameters.limit else 0.0
        size, damp = self.norm(self.x), self.monitor.cache.damp
        damping = damp * self.monitor.space.norm(self.offset) if damp else 0.0
        residual = math.hypot(residual, damping, EPSILON * size)
        objective = math.hypot(residual, math.sqrt(parameters.limit) * math.sqrt(absolute_sum))
        fit = objective if parameters.scale == math.inf else residual
        return Sizes(residual, objective, max(size, 1e-6 * objective), fit)

    def infeasibility(self) -> tuple[float, float]:
        """For l1: the violation of the Lagrangian's constraints, and the duality gap's root."""
        found = self.terms.each(Absolute.infeasibility, self.parameters)
        gap = math.sqrt(self.parameters.limit) * math.sqrt(sum(gap for _, gap in found))
        return math.hypot(*(violation for violation, _ in found)), gap

    def gap_ratio(self, root_of_gap: float, sizes: Sizes) -> float:
        """The factor by which a duality gap misses its tolerance."""
        if root_of_gap <= EPSILON * sizes.x / 100:  # of an exact fit, far below its rounding
            return 0.0
        return ratio(root_of_gap, sizes.objective) * ratio(root_of_gap, sizes.least) / self.rtol

    def set_zeros(self) -> None:
        """Make exact the zeros of x - x0 that the penalty's rows have found."""
        point, sizes = self.monitor.point, self.sizes()
        self.terms.each(Absolute.mark_zeros, self.parameters)
        is_zero = self.monitor.A.adjoint_of_u(self.x, penalty_only=True) != 0
        is_zero &= np.abs(self.x - point.x0) * self.lengths <= self.accuracy * sizes.x
        x = np.where(is_zero, point.x0, self.x)
        point.move_to(x if point.bounds is None else x.clip(*point.bounds))
        self.monitor.measure()

    def backtrack(self, start: Array | float) -> None:
        """If x is worse than the ``start``, halve its way from there for as long as that helps.

        A start of 0 may be given as a number.
        """
        monitor, point, damp = self.monitor, self.monitor.point, self.monitor.cache.damp
        parameters = self.parameters._replace(mu=0.0)
        # With r = b - A start and u = A (x - start), the residual on the line is r - length u.
        step = self.x - start
        monitor.A.keep_image(step, RowVector.U)
        monitor.A.residual(np.full_like(step, start), is_zero=not np.ndim(start))
        self.terms.each(Squares.take_residual)

        def value(length: float) -> float:
            away = damp * monitor.space.norm(start + length * step - point.x0) if damp else 0.0
            return sum(self.terms.each(Squares.value, length, parameters)) + away * away / 2

        length, least, first = 1.0, value(1.0), value(0.0)
        if least <= first:
            return
        while length > EPSILON and (found := value(length / 2)) < least:
            length, least = length / 2, found
        point.move_to(start + length * step if least < first else start)
        monitor.measure()
