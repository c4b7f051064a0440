"""One block's terms in half of the objective, as functions of its residuals r = b - A x.

    Squares   w |r|^2 / 2
    Huber     h(sqrt(w) r), with h(z) = |z|^2 / 2 up to the scale s, and s |z| - s^2 / 2 beyond
    Absolute  lambda |r| + damp^2 |r|^2 / 2, for the rows of the penalty. lambda is half of l1

The derivative of a term with a kink is s or lambda times its dual variable

    y = v / rho,    (rho - 1) (rho - |v|) = tau rho

For Huber's loss v = z / s. For l1, v = multiplier + sigma r / (lambda row_norm^2) is that of the
augmented Lagrangian. With tau = 0, rho is max(|v|, 1), and y is v clipped. A tau above 0 smooths
the kink, as the barrier ``-mu log(1 - |y|)`` on the dual variable does.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import NamedTuple

import numpy as np

from dkz_mpi.parallel.requests import RowVector
from dkz_mpi.parallel.route import Route
from dkz_mpi.rows.ascent import ascent
from dkz_mpi.rows.block import Block
from dkz_mpi.rows.select import EPSILON, TINY, dot, in_range, norm
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.system import Array

_KEPT = 0.2  # of its distance from each end, which y keeps in a step of an interior-point method
_LEAST = 1e-8  # of the slack 1 - |y|, and of an outlier's weight in a Newton step


class TermParameters(NamedTuple):
    """What the terms of all rows share."""

    scale: float = math.inf
    limit: float = 0.0
    """lambda."""
    sigma: float = 1.0
    """The weight of the augmentation in the Lagrangian of l1, beside a unit column of A."""
    mu: float = 0.0
    """The weight of the barrier that smooths the kinks."""


class Squares:
    """It keeps the block's own weights and b, since a model may take their place for a while."""

    is_complex = False

    def __init__(self, block: Block, route: Route) -> None:
        self.block, self.roots, self._route = block, block.scales, route
        self.rhs = route.row_vector(block, RowVector.B)
        self.u = route.row_vector(block, RowVector.U)
        """The image of a step."""
        self.b, self.r = self.rhs.copy(), np.zeros_like(self.rhs)

    def weighted(self, r: Array) -> Array:
        return r if self.roots is None else r * self.roots

    def winsorised(self, r: Array, parameters: TermParameters) -> Array:
        """The weighted residuals at which squares would have the same derivative."""
        return self.weighted(r)

    def take_residual(self) -> None:
        """That which the rows have just kept."""
        self.r[...] = self._route.row_vector(self.block, RowVector.RESIDUAL)

    def advance(self, length: float) -> None:
        self.r -= length * self.u

    def measure(self, parameters: TermParameters) -> tuple[float, float]:
        """The norm of the winsorised residuals, and the value without any l1."""
        psi = self.winsorised(self.r, parameters)
        return norm(psi), dot(psi, self.weighted(self.r) - psi / 2)

    def slope(self, length: float, parameters: TermParameters) -> float:
        """How steeply the value falls at ``r - length u``."""
        return dot(self.winsorised(self.r - length * self.u, parameters), self.weighted(self.u))

    def model(self, parameters: TermParameters, is_irls: bool) -> tuple[Array | None, Array]:
        """The roots of the weights, and the right-hand side, of the squares for Newton's step."""
        return self.roots, self.r

    def pose(self, parameters: TermParameters, is_for_x: bool) -> float:
        """Give the block its `model` until `restore`. Returns the norm of the right-hand side.

        If that ``is_for_x`` and not for the step, u has the image of x. The weights are then those
        of IRLS, with which a solve meets only the weak directions that are A's own.
        """
        roots, self.rhs[...] = self.model(parameters, is_for_x or self.is_complex)
        if is_for_x:
            self.rhs += self.u
        self._route.network.reweigh(self.block, roots)
        return self.block.weighted_norm(self.rhs, 0.0)

    def restore(self) -> None:
        """Give the block back its own b and weights, and end any ascent."""
        cache = self._route.network.caches[self.block]
        self.rhs[...], cache.ascent, cache.row_map = self.b, None, None
        self._route.network.reweigh(self.block, self.roots)

    def start_ascent(self) -> None:
        """Give each row a dual variable, in u: 0, or ``W r`` for A once r has been taken."""
        self._route.network.caches[self.block].ascent = ascent(self.block, self.b, self.u)
        self.u[...] = 0 if self.block.is_penalty else self.weighted(self.weighted(self.r))


class Nonsmooth(Squares, ABC):
    """Beyond the kink a term has no curvature, but its row may be about to come back.

    So its weight falls with the slack ``1 - y sign(v)``, where this y has Newton steps of its own
    (Chan, Golub and Mulet, 1999). A complex term is straight only along its radius, so it is posed
    with the weight of IRLS. ``parts`` rows are one complex equation, and so share a modulus.
    """

    def __init__(self, block: Block, route: Route, parts: int) -> None:
        super().__init__(block, route)
        self.parts, self.is_complex = parts, parts == 2 or self.b.dtype.kind == "c"
        self._y: Array | float = 0.0
        self._multipliers: Array | float = 0.0

    @abstractmethod
    def _gain_and_tau(self, parameters: TermParameters) -> tuple[Array | float, Array | float]:
        """The first is ``dv / dr``."""

    def moduli(self, v: Array) -> Array:
        return np.asarray(np.abs(v) if self.parts == 1 else np.abs(v.view(complex)).repeat(2))

    def sizes(self, r: Array) -> Array:
        """For each of the caller's rows: ``|z|``, or ``|r|`` in the penalty."""
        return self.moduli(r if self.block.is_penalty else self.weighted(r))[:: self.parts]

    def inverse_sizes(self, of_penalty: bool) -> tuple[int, float]:
        """How many of b, or of the penalty's r, are not 0, and the sum of their reciprocals."""
        sizes = self.sizes(self.r if self.block.is_penalty else self.b)
        sizes = sizes[(sizes > 0) & (self.block.is_penalty == of_penalty)]
        return len(sizes), float((1 / sizes).sum())

    def _duals(self, r: Array, parameters: TermParameters) -> tuple[Array, Array]:
        """y and rho."""
        gain, tau = self._gain_and_tau(parameters)
        v = self._multipliers + gain * r
        excess = self.moduli(v) + (tau - 1)
        rho = 1 + (excess + np.abs(excess + 2j * np.sqrt(tau))) / 2  # far quicker than hypot
        return v / rho, rho

    def _signs(self, v: Array) -> Array:
        return v / np.maximum(self.moduli(v), TINY)

    def _along(self, signs: Array, u: Array | float) -> Array:
        """The radial component of u, ``Re(conj(signs) u)``, where the signs have modulus 1."""
        product = (signs.conj() * u).real
        return np.asarray(product if self.parts == 1 else product.reshape(-1, 2).sum(1).repeat(2))

    def _curvature(self, y: Array, rho: Array, is_irls: bool) -> Array:
        """The radial ``dy / dv``, or else the tangential one, which is the weight of IRLS."""
        if is_irls:
            return 1 / rho
        slack = np.maximum(1 - self._along(self._signs(y), self._y), _LEAST)
        return np.asarray(slack / (rho - 1 + slack))

    def pose_radial(self, parameters: TermParameters) -> bool:
        """Turn the posed model of a complex term into Newton's, by scaling its rows radially.

        That is only real-linear, so no row weight can do it. Returns `is_complex`.
        """
        if self.is_complex:
            signs = self._signs(self._duals(self.r, parameters)[0])
            radial, posed = self.model(parameters, False)[0], self.block.scales
            assert radial is not None and posed is not None
            ratio = np.divide(radial, posed, out=np.ones_like(posed), where=posed > 0)

            def scaled(factor: Array, u: Array) -> Array:
                return np.asarray(u + (factor - 1) * self._along(signs, u) * signs)

            self.rhs[...] = scaled(1 / ratio, self.rhs)
            self._route.network.caches[self.block].row_map = partial(scaled, ratio)
        return self.is_complex

    def reset_duals(self, parameters: TermParameters) -> None:
        """Take the dual variables from the residuals, so that the model has the true curvature."""
        self._y = self._duals(self.r, parameters)[0]

    def update_duals(self, parameters: TermParameters) -> float:
        """For the step whose image is u. Returns the largest ``|y|`` that it would lead to."""
        y, rho = self._duals(self.r, parameters)
        change, signs = self._gain_and_tau(parameters)[0] * self.u, self._signs(y)
        radial = self._along(signs, change) * signs
        y -= self._curvature(y, rho, False) * radial + (change - radial) / rho
        # The new y is the nearest in the unit disc, after that has shrunk towards the old one.
        away = y - _KEPT * self._y
        self._y = _KEPT * self._y + away / np.maximum(self.moduli(away) / (1 - _KEPT), 1)
        return float(self.moduli(y).max(initial=0))


class Huber(Nonsmooth):
    def _gain_and_tau(self, parameters: TermParameters) -> tuple[Array | float, float]:
        scale, roots = parameters.scale, 1.0 if self.roots is None else self.roots
        return roots / scale, parameters.mu / scale / scale

    def winsorised(self, r: Array, parameters: TermParameters) -> Array:
        return np.asarray(self._duals(r, parameters)[0] * parameters.scale)

    def model(self, parameters: TermParameters, is_irls: bool) -> tuple[Array, Array]:
        y, rho = self._duals(self.r, parameters)
        side = self.r / rho
        # A floor on the weight of a wild outlier keeps the model's right-hand side in range.
        np.minimum(rho, (1 + self._gain_and_tau(parameters)[1]) / _LEAST, out=rho)
        weights = self._curvature(y, rho, is_irls)
        return self.weighted(np.sqrt(weights)), side / weights

    def split_at(self, scale: float) -> tuple[float, int]:
        """The norm of the z within the ``scale``, and the number of the others."""
        sizes = self.sizes(self.r)
        return norm(sizes * (sizes <= scale)), int(np.count_nonzero(sizes > scale))

    def beyond(self, scale: float) -> Array:
        """The numbers of the rows beyond the ``scale``, and beyond the rounding of their b."""
        is_far = self.sizes(self.r) > np.maximum(scale, 8 * EPSILON * self.sizes(self.b))
        return (self.block.start + self.parts * np.flatnonzero(is_far)) // self.block.source.parts


class Absolute(Nonsmooth):
    def __init__(self, block: Block, route: Route) -> None:
        super().__init__(block, route, block.source.parts)
        self._inverse_squares = np.zeros(block.rows)
        """``1 / row_norm^2`` where A has unit columns, and 0 for a row of zeros."""

    def take_row_norms(self) -> bool:
        """After a request for `RowNorms`. Returns whether their squares are all in range."""
        norms = self._route.network.caches[self.block].row_norms
        assert norms is not None
        counted = norms[self.block.norms < np.inf]
        norms = self.moduli(np.where(norms < np.inf, norms, 0))
        np.divide(1, norms * norms, out=self._inverse_squares, where=norms > 0)
        return all(in_range(n * n) for n in (counted.min(initial=1), counted.max(initial=1)))

    def take_multipliers(self, limit: float) -> None:
        """From the dual variables of the ascent, without the damping's part."""
        self._multipliers = np.nan_to_num(self.u / np.maximum(self.moduli(self.u), limit))

    def update_multipliers(self, parameters: TermParameters) -> None:
        self._multipliers = self._duals(self.r, parameters)[0]

    def _gain_and_tau(self, parameters: TermParameters) -> tuple[Array, Array]:
        gain = self._inverse_squares * (parameters.sigma / parameters.limit)
        # The kink is rounded over the root of tau in v. That is not to exceed mu / lambda in r.
        tau = gain * (parameters.mu / parameters.limit)
        return gain, tau * np.minimum(tau, 1)

    def absolute_sum(self) -> float:
        return float(self.sizes(self.r).sum())

    def gap(self, parameters: TermParameters) -> float:
        """Its part in the duality gap, ``lambda (|r| - y r)``."""
        y = self._duals(self.r, parameters)[0]
        return parameters.limit * max(dot(self._signs(self.r) - y, self.r), 0.0)

    def slope(self, length: float, parameters: TermParameters) -> float:
        of_l1 = dot(self._duals(self.r - length * self.u, parameters)[0], self.u)
        return parameters.limit * of_l1 + super().slope(length, parameters)

    def model(self, parameters: TermParameters, is_irls: bool) -> tuple[Array, Array]:
        y, rho = self._duals(self.r, parameters)
        damping = 1.0 if self.roots is None else self.roots * self.roots
        weights = self._curvature(y, rho, is_irls) * self._inverse_squares * parameters.sigma
        weights += damping
        derivatives = parameters.limit * y + damping * self.r
        return np.sqrt(weights), derivatives / np.where(weights, weights, 1)

    def mark_zeros(self, parameters: TermParameters) -> None:
        """Put in u the sign of each row that has one unknown and is within the kink, or else 0."""
        self.u.fill(0)
        if isinstance(self.block, StoredBlock):
            # Smoothing leaves a zero within a few tau, and far below the rows that are not 0.
            rho, tau = self._duals(self.r, parameters)[1], self._gain_and_tau(parameters)[1]
            entries = self.block.lone_entries() * (rho <= 1 + 1e3 * tau)
            self.u += entries / np.where(entries, abs(entries), 1)
