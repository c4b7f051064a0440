"""The recurrences of LSQR (Paige and Saunders, 1982), for the correction to an estimate.

Golub and Kahan's process makes orthonormal vectors u and v from the residual:

    beta u = A v - alpha u,        alpha v = A^H u - beta v

The rows keep u, and do not normalise it. So both products take one pass over the rows, and a step
is one dispersion and one pooling. Damping adds the rows ``damp * (x - x0) = 0``, whose part of u
the owners of the unknowns keep.

With a preconditioner M, no factor of it is needed. p is the direction of the gradient and
``z = M p``, so that v is ``z / sqrt(<p, z>)`` in the user's units.

On the blocks' Gram matrices there is no u. The same numbers then come from the Lanczos process on
``A^H A``, whose tridiagonal matrix is the square of the bidiagonal one.
"""

from __future__ import annotations

import math

import numpy as np

from dkz_mpi.matrix.local_grams import LocalGrams
from dkz_mpi.parallel.operator import Operator
from dkz_mpi.parallel.requests import RowVector
from dkz_mpi.parallel.space import Space
from dkz_mpi.precondition.diagonal import Preconditioning
from dkz_mpi.rows.select import EPSILON, combine, norm
from dkz_mpi.system import Array


class GolubKahan:
    """One run, from the residual that the rows keep as ``r``. They keep its left vector as ``u``.

    ``residual`` is its norm with that of the damping rows, whose own residual is ``damping``.
    The run overwrites that. ``descent`` is ``factor`` times the negative gradient there, and
    ``precision`` that of the products. All figures are those of the preconditioned matrix, and
    all is collective over the team.
    """

    def __init__(
        self,
        A: Operator,
        space: Space,
        M: Preconditioning,
        *,
        descent: Array,
        residual: float,
        factor: float = 1.0,
        damp: float = 0.0,
        damping: Array | None = None,
        grams: LocalGrams | None = None,
        precision: float = EPSILON,
        r: RowVector = RowVector.RESIDUAL,
        u: RowVector = RowVector.U,
    ) -> None:
        self._r, self._u = r, u
        self._A, self._space, self._M, self._damp = A, space, M, damp
        self._u_damping = damping if damp and damping is not None else np.empty(0)
        self._grams = grams if grams and grams.is_ready else None
        size = space.norm(descent * M.scales) or 1
        self._p = descent / size
        self._previous_p = space.zeros() if self._grams else np.empty(0)
        self._z, self._length = self._precondition()
        self._w, self._w_norm = self._z, 1.0
        self.beta = self.residual = residual
        self.alpha = self._rho_bar = size * self._length / (factor * residual or 1)
        self.steps, self.is_spent = 0, not size * self._length > 0
        """Whether rounding has left nothing for a further step to gain."""
        # Gram matrices square the condition, so a run on them resolves fewer digits.
        self._least_residual = (1e-6 if self._grams else precision) * residual
        self._least_gradient = 1e-12 * self.alpha * residual if self._grams else 0.0
        self.sigma_max, self.sigma_min, self.inverse_norm = 0.0, math.inf, 0.0
        """Estimates of the extreme singular values, and of the Frobenius norm of the inverse."""
        self._theta = self._coupling = self._top = 0.0

    def _precondition(self) -> tuple[Array, float]:
        """``z = M p``, and the root of ``<p, z>``."""
        self._space.announce(z := self._M.apply(self._p))
        return z, math.sqrt(max(self._space.dot(self._p, z), 0.0))

    @property
    def is_on_grams(self) -> bool:
        return self._grams is not None

    @property
    def cosine(self) -> float:
        """``|A^H r| / |r|``."""
        return abs(self._rho_bar)

    @property
    def direction(self) -> Array:
        """That of the gradient, with length 1 in the norm of M."""
        return self._p / (self._length or 1)

    def norm_of_v(self, lengths: Array | float) -> float:
        """v is M times that direction. Its entries count times these ``lengths``."""
        return self._space.norm(self._z * lengths) / (self._length or 1)

    def largest_cosine(self, unit_scales: Array) -> float:
        """Between the residual and any one column, given the inverses of the columns' norms."""
        return self.cosine * self._space.largest(self._p * unit_scales) / (self._length or 1)

    def error_bound(self, sigma_min: float) -> float:
        """On the error, if no singular value is below ``sigma_min`` (Meurant and Tichý, 2019)."""
        if not sigma_min:
            return math.inf
        return self.cosine / sigma_min * self.residual / sigma_min / self._w_norm

    def step(self, x: Array) -> None:
        """One iteration, which improves ``x`` in place."""
        if self.is_spent:
            return
        if not self.steps:
            self._w = self._z / (self._length or 1)
        beta = self._lanczos_step() if self._grams else self._bidiagonalise()
        self._z, self._length = self._p, 0.0  # which frees the old z before the new one is made
        if beta > 1e-300:
            self._z, self._length = self._precondition()
        alpha = self._length

        # A plane rotation takes beta out of the bidiagonal matrix.
        rho = math.hypot(self._rho_bar, beta)
        cosine, sine = self._rho_bar / rho, beta / rho
        phi, theta = cosine * self.residual, sine * alpha

        # x += (phi / rho) w, and w = v - (theta / rho) w
        self._w = self._M.null_space.project(self._w)
        combine(x, 1.0, x, phi / rho, self._w)
        combine(self._w, -theta / rho, self._w, 1 / alpha if alpha else 0.0, self._z)

        self._estimate_sigma_min(rho, theta)
        self.sigma_max = max(self.sigma_max, math.hypot(self.alpha, beta))
        self._rho_bar, self.residual = -cosine * alpha, sine * self.residual
        self.alpha, self.beta, self.steps = alpha, beta, self.steps + 1
        self.is_spent = not (
            self.cosine > EPSILON * max(self.sigma_max, 1) and self.residual > self._least_residual
        )
        if self._grams:
            self._grams.note_condition(
                self.sigma_max / self.sigma_min if self.sigma_min else math.inf
            )
            is_resolved = self.cosine * self.residual <= self._least_gradient
            self.is_spent = self.is_spent or is_resolved or not self._grams.is_ready

    def _bidiagonalise(self) -> float:
        """Returns the next beta, and makes p the next one, whose length is the next alpha."""
        to_v, to_u, damp = 1 / self._length, 1 / self.beta, self._damp
        # beta u = A v - alpha u. The same pass gives A^H of that.
        u, own_norm = self._u_damping, 0.0
        if damp:
            own_norm = norm(u, combine(u, to_v * damp, self._z, -self.alpha * to_u, u))
        old_u = self._u if self.steps else self._r
        adjoint, beta, *_ = self._A.update_u(
            self._u, to_v, self._z, -self.alpha * to_u, old_u, own_norm
        )
        if damp:
            combine(adjoint, 1.0, adjoint, damp, u)
        # alpha v = A^H u - beta v
        if beta > 1e-300:
            combine(self._p, 1 / beta, adjoint, -beta * to_v, self._p)
        return beta

    def _lanczos_step(self) -> float:
        """The same from ``A^H A v = alpha beta v_old + (alpha^2 + beta_new^2) v + ... v_new``."""
        to_v, alpha, p = 1 / self._length, self.alpha, self._p
        image = self._A.gram_product(self._z)
        if self._damp:
            combine(image, 1.0, image, self._damp * self._damp, self._z)
        combine(image, to_v, image, -alpha * self.beta if self.steps else 0.0, self._previous_p)
        diagonal = to_v * self._space.dot(self._z, image)
        beta = math.sqrt(max(diagonal - alpha * alpha, EPSILON * alpha * alpha))
        np.multiply(p, to_v, out=self._previous_p)
        if beta > 1e-300:
            combine(p, 1 / beta, image, -diagonal / beta, self._previous_p)
        return beta

    def _estimate_sigma_min(self, rho: float, theta: float) -> None:
        """Incremental estimation of the norm of ``R^-1``, for LSQR's bidiagonal R.

        R gains a column in each step. The new estimate is the largest eigenvalue of a 2 x 2
        matrix, on the plane of the old best vector and the new column of the inverse.
        """
        last = (self._w_norm / rho) * (self._w_norm / rho)
        cross = -self._theta / rho * self._coupling
        half_gap = (self._top - last) / 2
        self._top = (self._top + last) / 2 + math.hypot(half_gap, cross)
        angle = math.atan2(cross, half_gap) / 2
        self._coupling = math.cos(angle) * cross + math.sin(angle) * last
        self.sigma_min = 1 / math.sqrt(self._top) if self._top else math.inf
        self.inverse_norm = math.hypot(self.inverse_norm, self._w_norm / rho)
        self._theta, self._w_norm = theta, math.hypot(1, theta / rho * self._w_norm)
