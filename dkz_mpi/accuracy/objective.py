"""The objective ``|b - A x|^2 + damp^2 |x - x0|^2``, and the test for its minimum.

The test asks that the residual be orthogonal to each column: their cosine is at most ``rtol``. No
scaling of the columns changes that.
"""

from __future__ import annotations

import math

import numpy as np

from dkz_mpi.accuracy import criteria
from dkz_mpi.matrix.norms import EVEN_ROWS
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.stalls import Stall
from dkz_mpi.parallel.operator import Operator
from dkz_mpi.parallel.requests import Reply
from dkz_mpi.parallel.space import Space
from dkz_mpi.result import Status
from dkz_mpi.rows.select import EPSILON, combine
from dkz_mpi.system import Array


def hessian_product(
    A: Operator, space: Space, damp: float, z: Array, on_subset: bool = False
) -> tuple[Array, float]:
    """``(A^H A + damp^2) z``, which the next pass overwrites, and its inner product with z."""
    q, length, *_ = A.normal_product(z, on_subset=on_subset)
    if damp:
        q += damp * (damp * z)
        length = math.hypot(length, damp * space.norm(z))
    return q, length * length


class Objective:
    """At the monitor's x. All is collective over the team.

    A *descent* direction is the negative gradient, times a ``factor`` that keeps it in range.
    """

    def __init__(self, monitor: Monitor) -> None:
        self._monitor, self.damp = monitor, monitor.cache.damp
        self.lengths, self.unit_scales = monitor.cache.lengths, monitor.cache.unit_scales
        self.residual, self.factor = monitor.point.stacked_residual, 1.0
        """The first is the root of the objective, as last measured."""
        self.damping_residual = np.zeros(
            monitor.space.length if self.damp else 0, monitor.space.dtype
        )
        """``damp (x0 - x)``, if there is a damping."""
        self.rtol = max(monitor.goal.rtol, EPSILON)
        self.accuracy = criteria.accuracy(self.rtol)

    def descent(self, known: Reply | None = None) -> Array:
        """Measure x, and return ``factor * (A^H r - damp^2 (x - x0))``.

        ``known`` is as for `Monitor.measure`, with the present factor.
        """
        monitor = self._monitor
        if known is None:
            size = max(self.residual, EPSILON * monitor.tolerance.rhs_norm)
            exponent = math.frexp(size or self.damp * monitor.point.norm)[1]
            self.factor = 2.0 ** -min(max(exponent, -1000), 1000)
        descent = self.with_damping(monitor.measure(self.factor, known).copy())
        damping = monitor.space.norm(self.damping_residual) if self.damp else 0.0
        self.residual = math.hypot(monitor.point.stacked_residual, damping)
        return descent

    def with_damping(self, descent: Array) -> Array:
        """Add, in place, the damping rows' part to ``factor * A^H r``."""
        if self.damp:
            point = self._monitor.point
            if point.has_x0:
                combine(self.damping_residual, self.damp, point.x0, -self.damp, point.x)
            else:
                np.multiply(point.x, -self.damp, out=self.damping_residual)
            combine(descent, 1.0, descent, self.damp, self.factor * self.damping_residual)
        return descent

    def gradient_norm(self, descent: Array) -> float:
        """The maximum norm of the gradient with unit columns."""
        return self._monitor.space.largest(descent * self.unit_scales) / self.factor

    def scaled_norm(self, x: Array) -> float:
        """The norm of x for unit columns."""
        return self._monitor.space.norm(x * self.lengths)

    def rounding(self) -> float:
        """The rounding error in a computed residual."""
        monitor = self._monitor
        (terms,) = monitor.space.sums(float(np.abs(monitor.point.x * self.lengths).sum()))
        precision, rhs_norm = monitor.cache.traits.precision, monitor.tolerance.rhs_norm
        return float(criteria.residual_rounding(precision, rhs_norm, terms))

    def coupled_share(self, sigma_min: float) -> float:
        """The share of ``|b|`` whose rounding can move x.

        A huge entry of b on a tiny row hardly enters ``A^H b``, so it excuses no error in x.
        """
        monitor = self._monitor
        if monitor.cache.norms.row_spread <= EVEN_ROWS or not monitor.side.norm:
            return 1.0
        return min(monitor.coupled_norm_of_b / monitor.side.norm / sigma_min / sigma_min, 1.0)

    def is_only_rounding(self) -> bool:
        """Whether the residual is no more than that."""
        return not self._monitor.goal.damp and self.residual <= 16 * self.rounding()

    def test(self, descent: Array, is_exhausted: bool) -> Status | None:
        """Whether the direction just measured, projected if there are bounds, passes the test.

        Rounding can put the test out of reach. That is allowed for once the iteration
        ``is_exhausted``, which means that its own recurrence has passed the test.
        """
        monitor = self._monitor
        monitor.point.gradient = monitor.space.norm(descent) / self.factor
        if monitor.point.has_overflowed:
            return Status.DIVERGED
        if monitor.goal.is_fixed_count:
            return None
        gradient = self.gradient_norm(descent)
        if criteria.is_orthogonal(gradient, self.residual, monitor.goal.rtol):
            return Status.LEAST_SQUARES
        if is_exhausted and gradient <= self.rounding():
            if monitor.cache.traits.precision <= EPSILON and self.is_only_rounding():
                return monitor.stalled(Stall.TOLERANCE)
            return Status.LEAST_SQUARES
        return None
