"""``|b - A x|^2 + damp^2 |x - centre|^2``, and the test for its minimum.

The test asks that the residual be orthogonal to each column: their cosine is at most ``rtol``. No
scaling of the columns changes that.
"""

from __future__ import annotations

import math

import numpy as np

from dkz_mpi.kernels.select import EPSILON, combine
from dkz_mpi.network import orders
from dkz_mpi.network.orders import Asking, Order, Reply
from dkz_mpi.network.space import Space
from dkz_mpi.result import Status
from dkz_mpi.solver.state.monitor import Monitor
from dkz_mpi.solver.verdict import rule
from dkz_mpi.system import Array


def curvature_along(
    space: Space, z: Array, damp: float, order: Order = orders.CURVATURE
) -> Asking[tuple[Array, float]]:
    """``(A^H A + damp^2) z``, which the next pass overwrites, and its inner product with z."""
    q, length, _, _ = yield order, z
    if damp:
        q += damp * (damp * z)
    return q, math.hypot(length, damp * space.norm(z) if damp else 0) ** 2


class Objective:
    """Descent directions are ``factor`` times the true ones, to keep them in range."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor, self.damp = monitor, monitor.findings.damp
        self.lengths = monitor.findings.lengths
        self.unit_scales = monitor.findings.unit_scales
        self.residual, self.factor = monitor.point.whole_residual, 1.0
        zeros = monitor.space.zeros()
        self.damping_residual = (
            zeros if self.damp else np.broadcast_to(zeros[:1].copy(), len(zeros))
        )
        self.rtol = max(monitor.goal.rtol, EPSILON)
        self.accuracy = rule.accuracy(self.rtol)

    def descent(self, known: Reply | None = None) -> Asking[Array]:
        """Measure at the monitor's x. Returns ``factor * (A^H r - damp^2 (x - centre))``.

        ``known`` is as for `Monitor.measure`, with the present factor.
        """
        monitor = self._monitor
        guess = (
            max(self.residual, EPSILON * monitor.tolerance.rhs_norm)
            or self.damp * monitor.point.norm
        )
        if known is None:
            self.factor = 2.0 ** -min(max(math.frexp(guess)[1], -1000), 1000)
        descent = self.with_damping((yield from monitor.measure(self.factor, known)).copy())
        damping = monitor.space.norm(self.damping_residual) if self.damp else 0.0
        self.residual = math.hypot(monitor.point.whole_residual, damping)
        return descent

    def with_damping(self, descent: Array) -> Array:
        """Add, in place, the damping rows' part to ``factor * A^H r``."""
        if self.damp:
            monitor = self._monitor
            combine(
                self.damping_residual, self.damp, monitor.point.centre, -self.damp, monitor.point.x
            )
            descent += self.damp * (self.factor * self.damping_residual)
        return descent

    def pull(self, descent: Array) -> float:
        """The largest product of the residual with a unit column."""
        return self._monitor.space.largest(descent * self.unit_scales) / self.factor

    def scaled_norm(self, x: Array) -> float:
        """The norm for unit columns."""
        return self._monitor.space.norm(x * self.lengths)

    def rounding(self) -> float:
        """The error in a computed residual."""
        monitor = self._monitor
        (terms,) = monitor.space.sums(float(np.abs(monitor.point.x * self.lengths).sum()))
        return float(
            rule.rounding(monitor.findings.facts.precision, monitor.tolerance.rhs_norm, terms)
        )

    def is_noise(self) -> bool:
        """Whether the residual is only rounding."""
        return not self._monitor.goal.damp and self.residual <= 16 * self.rounding()

    def test(self, descent: Array, is_exhausted: bool) -> Status | None:
        """Whether the direction just measured, projected if there are bounds, passes the test.

        Rounding can put the test out of reach. That is allowed for once the iteration
        ``is_exhausted``: its own recurrence has passed the test.
        """
        monitor = self._monitor
        monitor.point.note_gradient(monitor.space.norm(descent) / self.factor)
        if monitor.point.has_overflowed:
            return Status.DIVERGED
        if monitor.goal.is_fixed_count:
            return None
        pull = self.pull(descent)
        if rule.is_orthogonal(pull, self.residual, monitor.goal.rtol):
            return Status.LEAST_SQUARES
        if is_exhausted and pull <= self.rounding():
            is_double = monitor.findings.facts.precision <= EPSILON
            return Status.STALLED if is_double and self.is_noise() else Status.LEAST_SQUARES
        return None
