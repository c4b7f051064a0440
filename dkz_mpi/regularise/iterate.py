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
from dkz_mpi.regularise.all_terms import AllTerms
from dkz_mpi.regularise.terms import Absolute, Squares, TermParameters
from dkz_mpi.rows.select import EPSILON, TINY
from dkz_mpi.system import Array


class Sizes(NamedTuple):
    """The objective, and what errors are measured against. Those have the units of b."""

    value: float
    """Half of the objective."""
    objective: float
    """The root of the squared winsorised residuals, with the damping rows, plus the l1 term."""
    x: float
    """The norm of x for unit columns. Its floor lets a solution of 0 pass."""
    fit: float
    """For an error in A x: that root, without l1 if Huber's scale depends on the residual."""


class Iterate:
    """It moves the monitor's x. All is collective over the team."""

    def __init__(self, monitor: Monitor, terms: AllTerms) -> None:
        self.monitor, self.terms, self.x = monitor, terms, monitor.point.x
        self.rtol = max(monitor.goal.rtol, 100 * monitor.cache.traits.precision)
        self.accuracy = criteria.accuracy(self.rtol)
        self.offset = self.x - monitor.point.x0
        """``x - x0``, which follows x as the residuals do."""
        self.lengths = without_zeros(monitor.space, monitor.cache.lengths)  # of the columns
        self._floor = max(EPSILON**2 * self.norm(self.x), math.sqrt(TINY))  # for a b of zeros
        scale, l1 = monitor.goal.loss_scale or math.inf, monitor.goal.weight_of("l1")
        self.parameters = TermParameters(scale, l1 / 2)

    def change(self, **parameters: float) -> None:
        self.parameters = self.parameters._replace(**parameters)

    def norm(self, x: Array) -> float:
        """For unit columns."""
        return self.monitor.space.norm(x * self.lengths)

    def refresh(self) -> None:
        """Compute the residuals from x itself."""
        self.monitor.A.residual(self.x)
        self.terms.each(Squares.take_residual)
        self.offset = self.x - self.monitor.point.x0

    def place(self, x: Array) -> None:
        """Go to the nearest point within the bounds."""
        point = self.monitor.point
        point.move_to(x if point.bounds is None else x.clip(*point.bounds))

    def move(self, step: Array, length: float) -> None:
        """``x += length step``. The rows have the image of the step in u."""
        step, bounds = length * step, self.monitor.point.bounds
        x = self.x + step
        if bounds is not None:  # a step that ends on a bound is to do so despite rounding
            lower, upper = bounds
            x = np.where(step <= lower - self.x, lower, np.where(step >= upper - self.x, upper, x))
        self.place(x)
        if self.norm(step) > 1e-3 * self.norm(x):  # or the rounding of the steps would add up
            self.refresh()
        else:
            self.terms.each(Squares.advance, length)
            self.offset += step

    def sizes(self) -> Sizes:
        parameters = self.parameters._replace(mu=0.0)
        norms, values = zip(*self.terms.each(Squares.measure, parameters), strict=True)
        of_l1 = parameters.limit * sum(self.terms.each(Absolute.absolute_sum))
        size, damp = self.norm(self.x), self.monitor.cache.damp
        damping = damp * self.monitor.space.norm(self.offset) if damp else 0.0
        residual = math.hypot(*norms, damping, EPSILON * size, self._floor)
        objective = math.hypot(residual, math.sqrt(of_l1))
        fit = objective if parameters.scale == math.inf else residual
        value = sum(values) + of_l1 + damping * damping / 2
        return Sizes(value, objective, max(size, 1e-6 * objective), fit)

    def set_zeros(self) -> None:
        """Make exact the zeros of x - x0 that the penalty's rows have found."""
        x0, sizes = self.monitor.point.x0, self.sizes()
        self.terms.each(Absolute.mark_zeros, self.parameters)
        is_zero = self.monitor.A.adjoint_of_u(self.x, penalty_only=True) != 0
        is_zero &= np.abs(self.x - x0) * self.lengths <= self.accuracy * sizes.x
        self.place(np.where(is_zero, x0, self.x))
        self.monitor.measure()

    def backtrack(self, start: Array | float) -> None:
        """Halve the way from the ``start`` to x until x is no worse. 0 may be given as a number."""
        last = self.x.copy()

        def value(length: float) -> float:
            self.place((1 - length) * start + length * last)
            self.refresh()
            return self.sizes().value

        first, length = value(0.0), 1.0
        while not value(length) <= first and length:
            length = length / 2 if length > EPSILON else 0.0
        self.monitor.measure()
