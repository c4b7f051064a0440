"""``|b - A x|^2 + damp^2 |x - centre|^2``, and the test for its minimum.

The test asks that the residual be orthogonal to each column: their cosine is at most ``rtol``. No
scaling of the columns changes that. Scaling rows can, since a direction that only short rows see
hardly shows in any cosine. So where rows differ much in length, a probe looks for such directions.
"""

from __future__ import annotations

import math

import numpy as np

from dkz_mpi.kernels.select import EPSILON, combine
from dkz_mpi.network import orders
from dkz_mpi.network.orders import Asking
from dkz_mpi.network.space import Space
from dkz_mpi.result import Status
from dkz_mpi.solver.findings.spectrum import Search
from dkz_mpi.solver.preconditioners.scaling import UnitColumns
from dkz_mpi.solver.state.monitor import Monitor
from dkz_mpi.solver.verdict import rule
from dkz_mpi.system import Array

_EVEN_ROWS = 100  # the spread of their lengths up to which rows hide nothing
_MISSED = 30  # how much worse a probe's condition may be than that of a run


def curvature_along(space: Space, z: Array, damp: float) -> Asking[tuple[Array, float]]:
    """``(A^H A + damp^2) z``, which the next pass overwrites, and its inner product with z."""
    q, length, _, _ = yield orders.bidiagonalise(1.0, 0.0, True), z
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
        self.damping_residual = monitor.space.zeros()
        self.rtol = max(monitor.goal.rtol, EPSILON)
        self.accuracy = rule.accuracy(self.rtol)
        self.least = math.inf
        """A singular value that could hide from the test."""

    def descent(self) -> Asking[Array]:
        """Measure at the monitor's x. Returns ``factor * (A^H r - damp^2 (x - centre))``."""
        monitor = self._monitor
        guess = (
            max(self.residual, EPSILON * monitor.tolerance.rhs_norm)
            or self.damp * monitor.point.norm
        )
        self.factor = 2.0 ** -min(max(math.frexp(guess)[1], -1000), 1000)
        descent = self.with_damping((yield from monitor.measure(self.factor)).copy())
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
            return Status.STALLED if self.is_noise() else Status.LEAST_SQUARES
        return None

    def judge(
        self, descent: Array, is_exhausted: bool, moved: float = math.inf, seen: float = math.inf
    ) -> Status | None:
        """The `test`, where there is no factor. It may probe, and then lose the kept residual.

        ``moved`` is how far x went in a last run that knew of ``least``, and ``seen`` is the
        condition that the runs have met.
        """
        monitor = self._monitor
        status = self.test(descent, is_exhausted)
        if verdict := monitor.verdict():
            return verdict
        if status not in (Status.LEAST_SQUARES, Status.STALLED):
            return status
        gradient = monitor.space.norm(descent * self.unit_scales) / self.factor
        is_light = self._has_light_rows(gradient)
        if not (is_light or self._has_missed(seen)):
            return status
        allowed = self.accuracy * self.scaled_norm(monitor.point.x)
        hidden = allowed * self.least * self.least  # the gradient of an error that large
        if not EPSILON * self.residual <= hidden:
            # x may grow by far once a run has found the direction that it missed.
            return Status.STALLED if is_light or moved < math.inf else None
        return status if gradient <= hidden or moved <= allowed else None

    def _has_missed(self, seen: float) -> bool:
        """Whether a probe has met a far weaker direction, as of two nearly equal columns."""
        spectrum = self._monitor.findings.probed
        if spectrum and spectrum.greatest > _MISSED * seen * spectrum.least:
            self.least = spectrum.least / 2
        return self.least < math.inf

    def _has_light_rows(self, gradient: float) -> bool:
        monitor, findings = self._monitor, self._monitor.findings
        if self.damp:  # which is a bound on every singular value
            least = self.damp / monitor.space.largest(self.lengths)
            if gradient <= 10 * self.accuracy * self.scaled_norm(monitor.point.x) * least * least:
                return False
        if findings.scales.row_spread <= _EVEN_ROWS:
            return False
        spectrum = findings.spectrum
        if not (spectrum.is_complete or spectrum.found or spectrum.is_stuck):
            passes = math.inf if monitor.goal.maxiter is None else 10 * monitor.goal.maxiter + 200
            findings.probe(Search(UnitColumns(self.unit_scales), self.rtol, passes))
        if spectrum.rests_on_light_rows:
            self.least = 0.0 if spectrum.is_blind else spectrum.least / 2
        return spectrum.rests_on_light_rows
