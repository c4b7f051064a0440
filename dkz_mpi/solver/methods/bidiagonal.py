"""LSQR's recurrences (Paige and Saunders, 1982), for the correction to an estimate.

The nodes keep u, the left vector of the bidiagonalisation, and do not normalise it. So A v and
A^H u take one pass over the rows, and a step is one dispersion and one pooling. Damping adds the
rows ``damp * (x - centre) = 0``, which each unknown's owner holds.

On condensed rows there is no u. The same numbers then come from the Lanczos process on ``A^H A``,
whose tridiagonal matrix is the square of the bidiagonal one.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dkz_mpi.kernels.select import EPSILON, advance, combine
from dkz_mpi.network import orders
from dkz_mpi.network.orders import Asking
from dkz_mpi.network.space import Space
from dkz_mpi.solver.findings.condensed import Condensed
from dkz_mpi.solver.preconditioners.face import Preconditioner
from dkz_mpi.system import Array

# How far the residual and the gradient can fall in a run on condensed rows, which squares them.
_RESIDUAL_RANGE, _GRADIENT_RANGE = 1e-6, 1e-12


class Scaled(NamedTuple):
    """A with its damping rows, and a preconditioner M."""

    preconditioner: Preconditioner
    damp: float
    condensed: Condensed | None = None


class Bidiagonalisation:
    """It starts from the residual that the nodes keep, whose norm with the ``damping`` rows' part
    is ``residual``. ``descent`` is ``factor`` times the descent direction there.

    Its figures are all for the preconditioned matrix. It needs no factor of M: it keeps the
    direction of the gradient as p, and ``z = M p``, whose inner product is its squared length.
    """

    def __init__(
        self,
        space: Space,
        scaled: Scaled,
        descent: Array,
        factor: float,
        residual: float,
        damping: Array,
    ) -> None:
        self._space, self._scaled, self._u_damping = (
            space,
            scaled,
            damping.copy() if scaled.damp else damping,
        )
        self._p = descent / (size := space.norm(descent * scaled.preconditioner.scales) or 1)
        self._z, self._length = self._precondition()
        self._w, length = self._z / (self._length or 1), size * self._length
        self._beta = self.residual = residual
        self._alpha = self._rho_bar = length / (factor * residual or 1)
        self._floor, self._gradient_floor = EPSILON * residual, 0.0
        self._earlier: Array | None = None
        """On condensed rows: the p before this one."""
        if scaled.condensed and scaled.condensed.is_ready:
            self._earlier, self._floor = space.zeros(), _RESIDUAL_RANGE * residual
            self._gradient_floor = _GRADIENT_RANGE * self._alpha * residual
        self.steps, self.is_spent = 0, not length > 0
        self.greatest, self.least, self.inverse_norm = 0.0, math.inf, 0.0
        """Estimates of the extreme singular values, and of the Frobenius norm of the inverse."""
        self._theta = self._last = self._coupling = self._top = 0.0
        self._w_norm = 1.0

    def _precondition(self) -> tuple[Array, float]:
        self._space.announce(z := self._scaled.preconditioner.apply(self._p))
        return z, math.sqrt(max(self._space.dot(self._p, z), 0.0))

    @property
    def is_condensed(self) -> bool:
        return self._earlier is not None

    @property
    def entries(self) -> tuple[float, float]:
        """The newest of the bidiagonal matrix: on its diagonal, and to the left of that."""
        return self._alpha, self._beta

    @property
    def cosine(self) -> float:
        """``|A^H r| / |r|``."""
        return abs(self._rho_bar)

    @property
    def direction(self) -> Array:
        """Of the gradient, with length 1 in the norm of M."""
        return self._p / (self._length or 1)

    @property
    def preconditioned(self) -> Array:
        """M times that."""
        return self._z / (self._length or 1)

    def largest_cosine(self, unit_scales: Array) -> float:
        """Of the residual with a column, given their inverse lengths."""
        return self.cosine * self._space.largest(self._p * unit_scales) / (self._length or 1)

    def error(self, least: float) -> float:
        """A bound on the error, if no singular value is below ``least`` (Meurant and
        Tichý, 2019)."""
        return self.cosine / least * self.residual / least / self._w_norm if least else math.inf

    def step(self, x: Array) -> Asking[None]:
        """Improve ``x`` in place."""
        if self.is_spent:
            return
        preconditioner, _, condensed = self._scaled
        beta = yield from self._by_rows() if self._earlier is None else self._by_gram(self._earlier)
        self._z, self._length = self._precondition() if beta > 1e-300 else (self._z, 0.0)
        alpha = self._length
        rho = math.hypot(self._rho_bar, beta)
        cosine, sine = self._rho_bar / rho, beta / rho
        length, theta = cosine * self.residual / rho, sine * alpha
        self._w = preconditioner.confine(self._space, self._w)
        advance(x, length, self._w, -theta / rho, 1 / alpha if alpha else 0.0, self._z)
        self._estimate(rho, theta)
        self.greatest = max(self.greatest, math.hypot(self._alpha, beta))
        self._rho_bar, self.residual = -cosine * alpha, sine * self.residual
        self._alpha, self._beta, self.steps = alpha, beta, self.steps + 1
        self.is_spent = not (
            self.cosine > EPSILON * max(self.greatest, 1) and self.residual > self._floor
        )
        if condensed and self.is_condensed:
            condensed.note_condition(self.greatest / self.least if self.least else math.inf)
            self.is_spent |= not condensed.is_ready
            self.is_spent |= self.cosine * self.residual <= self._gradient_floor

    def _by_rows(self) -> Asking[float]:
        """Make p the next one, whose length is the next alpha. Returns the next beta."""
        damp, t, c = self._scaled.damp, 1 / self._length, -self._alpha / self._beta
        back, beta, _, _ = yield orders.bidiagonalise(t, c, not self.steps), self._z
        if damp:
            square = combine(self._u_damping, t * damp, self._z, c, self._u_damping)
            combine(back, 1.0, back, damp, self._u_damping)
            beta = math.hypot(beta, self._space.norm(self._u_damping, square))
        if beta > 1e-300:
            combine(self._p, 1 / beta, back, -beta * t, self._p)
        return beta

    def _by_gram(self, earlier: Array) -> Asking[float]:
        """The same, on condensed rows."""
        damp, t, alpha, p = self._scaled.damp, 1 / self._length, self._alpha, self._p
        image = (yield orders.NORMAL_PRODUCT, self._z).vector
        if damp:
            combine(image, 1.0, image, damp * damp, self._z)
        combine(image, t, image, -alpha * self._beta if self.steps else 0.0, earlier)
        diagonal = t * self._space.dot(self._z, image)
        beta = math.sqrt(max(diagonal - alpha * alpha, EPSILON * alpha * alpha))
        np.multiply(p, t, out=earlier)
        if beta > 1e-300:
            combine(p, 1 / beta, image, -diagonal / beta, earlier)
        return beta

    def _estimate(self, rho: float, theta: float) -> None:
        """Follow the norm of the inverse of LSQR's bidiagonal R, which gains a column a step.

        The new estimate is the best within the plane of the old best vector and the new column.
        """
        self._last = (self._w_norm / rho) * (self._w_norm / rho)
        cross = -self._theta / rho * self._coupling
        half_gap = (self._top - self._last) / 2
        self._top = (self._top + self._last) / 2 + math.hypot(half_gap, cross)
        angle = math.atan2(cross, half_gap) / 2
        self._coupling = math.cos(angle) * cross + math.sin(angle) * self._last
        self.least = 1 / math.sqrt(self._top) if self._top else math.inf
        self.inverse_norm = math.hypot(self.inverse_norm, self._w_norm / rho)
        self._theta, self._w_norm = theta, math.hypot(1, theta / rho * self._w_norm)
