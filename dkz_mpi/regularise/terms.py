"""One block's terms in half of the objective, as functions of its residuals r = b - A x.

    Squares   w |r|^2 / 2
    Huber     h(sqrt(w) r), with h(z) = |z|^2 / 2 up to the scale s, and s |z| - s^2 / 2 beyond
    Absolute  lambda |r| + damp^2 |r|^2 / 2, for the rows of the penalty. lambda is half of l1

The last two are ``max over |y| <= 1 of limit (y z - width |y|^2 / 2)``, and y is the row's dual
variable. For Huber's loss the limit and the width are s. For l1 they are lambda and 0.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple, TypeAlias

import numpy as np

from dkz_mpi.parallel.requests import RowVector
from dkz_mpi.parallel.route import Route
from dkz_mpi.rows.block import Block
from dkz_mpi.rows.select import dot, norm
from dkz_mpi.system import Array

Model: TypeAlias = tuple[Array | None, Array]
"""The roots of the weights, and the right-hand side, of a least-squares problem for the step."""


class TermParameters(NamedTuple):
    """What the terms of all rows share."""

    scale: float = math.inf
    """Of Huber's loss."""
    limit: float = 0.0
    """lambda."""
    sigma: float = 1.0
    """The weight of the augmentation in the Lagrangian of l1, beside a unit column of A."""
    regularisation: float = 0.1
    """The least curvature of a row beyond the kink, as a share of its weight in IRLS."""


class Squares:
    """It keeps the block's own weights and b, since a `Model` may take their place for a while."""

    def __init__(self, block: Block, route: Route) -> None:
        self.block, self.roots = block, block.scales
        self.rhs = route.row_vector(block, RowVector.B, 0)
        self.u = route.row_vector(block, RowVector.U, 0)
        """The image of a step, or else what the next product with ``A^H`` is to take."""
        self.b, self.r = self.rhs.copy(), np.empty_like(self.rhs)

    def weighted(self, r: Array) -> Array:
        return r if self.roots is None else r * self.roots

    def winsorised(self, r: Array, parameters: TermParameters) -> Array:
        """The residuals with which the block's weighted squares have the same derivative."""
        return r

    def value(self, r: Array, parameters: TermParameters) -> float:
        psi = self.weighted(self.winsorised(r, parameters))
        return dot(psi, self.weighted(r) - psi / 2)

    def slope(self, r: Array, parameters: TermParameters) -> float:
        """How steeply the terms fall at r, along the step whose image is u."""
        return dot(self.weighted(self.winsorised(r, parameters)), self.weighted(self.u))

    def newton_model(self, parameters: TermParameters) -> Model:
        return self.roots, self.r


class Nonsmooth(Squares, ABC):
    """Beyond the kink a term has no curvature, but its row may be about to come back.

    So its weight is that of IRLS times ``1 - y sign(z)``, where y has a Newton step of its own
    (Chan, Golub and Mulet, 1999). A complex term is straight only along its radius, and keeps the
    whole weight.
    """

    def __init__(self, block: Block, route: Route, has_pairs: bool) -> None:
        super().__init__(block, route)
        self.parts = 2 if has_pairs else 1
        """The rows that are the parts of one complex equation, and so share a modulus."""
        self._is_complex = has_pairs or self.b.dtype.kind == "c"
        self._dual_slack = np.ones((), np.float32)

    @abstractmethod
    def argument(self, r: Array) -> Array:
        """z."""

    @abstractmethod
    def limit_and_width(self, parameters: TermParameters) -> tuple[float, float]: ...

    @abstractmethod
    def model(self, weights: Array, derivatives: Array) -> Model:
        """The squares that have these second and first derivatives in z."""

    @abstractmethod
    def _unprojected(self, r: Array, parameters: TermParameters) -> Array:
        """The v whose projection on ``|y| <= 1`` is the dual variable of Newton's method."""

    def moduli(self, v: Array) -> Array:
        return np.asarray(np.abs(v) if self.parts == 1 else np.abs(v.view(complex)).repeat(2))

    def sizes(self, r: Array) -> Array:
        """``|z|`` for each of the caller's rows."""
        return self.moduli(self.argument(r))[:: self.parts]

    def _excess(self, v: Array) -> Array:
        """``max(|v|, 1)``."""
        sizes = self.moduli(v)
        return np.asarray(np.maximum(sizes, 1.0, out=sizes))

    def _curvature(self, excess: Array, parameters: TermParameters) -> Array:
        """As a share of that inside the kink. Its floor keeps the model's b in range."""
        shares = np.maximum(self._dual_slack, parameters.regularisation) / np.minimum(excess, 1e8)
        np.putmask(shares, excess == 1, 1.0)
        return np.asarray(shares)

    def update_duals(self, length: float, parameters: TermParameters) -> None:
        """For the step whose image is u, of which x is about to take the share ``length``."""
        if self._is_complex:
            return
        v = self._unprojected(self.r, parameters)
        after = self._unprojected(self.r - self.u, parameters)
        y = after - v
        signs = np.sign(v + length * y)
        # y = clip(v) + curvature (v_after - v)
        y *= self._curvature(self._excess(v), parameters)
        y += np.clip(v, -1, 1, out=v)
        y *= signs
        after *= signs
        slack = 1 - np.minimum(y, after, out=after).clip(-1, 1).astype(np.float32)
        # As in an interior-point method, y goes only a part of its way to the boundary.
        self._dual_slack = np.maximum(slack, self._dual_slack / 5)


class Huber(Nonsmooth):
    def argument(self, r: Array) -> Array:
        return self.weighted(r)

    def limit_and_width(self, parameters: TermParameters) -> tuple[float, float]:
        return parameters.scale, parameters.scale

    def _unprojected(self, r: Array, parameters: TermParameters) -> Array:
        return np.asarray(self.weighted(r) / parameters.scale)

    def winsorised(self, r: Array, parameters: TermParameters) -> Array:
        return np.asarray(r / self._excess(self._unprojected(r, parameters)))

    def newton_model(self, parameters: TermParameters) -> Model:
        excess = self._excess(self._unprojected(self.r, parameters))
        weights = self._curvature(excess, parameters)
        side = self.r / excess / weights
        return self.weighted(np.sqrt(weights, out=weights)), side

    def model(self, weights: Array, derivatives: Array) -> Model:
        roots = 1.0 if self.roots is None else np.where(self.roots, self.roots, 1)
        return self.weighted(np.sqrt(weights)), derivatives / weights / roots


class Absolute(Nonsmooth):
    """Newton's method sees its augmented Lagrangian, whose dual variables are the projection of
    ``multipliers + sigma r / (lambda row_norm^2)``."""

    def __init__(self, block: Block, route: Route) -> None:
        super().__init__(block, route, block.source.parts == 2)
        self.multipliers = np.zeros_like(self.b)
        self.inverse_squares = np.zeros(block.rows)
        """``1 / row_norm^2`` where A has unit columns, and 0 for a row of zeros."""
        self.is_zero = np.zeros(block.rows, bool)
        """The rows that are 0 at the minimum, as far as it is known."""

    def take_row_norms(self, norms: Array) -> None:
        if self.parts == 2:
            norms = self.moduli(np.where(norms < np.inf, norms, 0))
        np.divide(1, norms * norms, out=self.inverse_squares, where=norms > 0)

    def argument(self, r: Array) -> Array:
        return r

    def limit_and_width(self, parameters: TermParameters) -> tuple[float, float]:
        return parameters.limit, 0.0

    def _unprojected(self, r: Array, parameters: TermParameters) -> Array:
        v = self.inverse_squares * r
        v *= parameters.sigma / parameters.limit
        v += self.multipliers
        return np.asarray(v)

    def project(self, v: Array) -> Array:
        return np.asarray(v / self._excess(v) if self._is_complex else v.clip(-1, 1))

    def duals(self, r: Array, parameters: TermParameters) -> Array:
        return self.project(self._unprojected(r, parameters))

    def update_multipliers(self, parameters: TermParameters) -> None:
        v = self._unprojected(self.r, parameters)
        self.multipliers, self.is_zero = self.project(v), self.moduli(v) < 1

    def absolute_sum(self, r: Array) -> float:
        return float(self.moduli(r).sum()) / self.parts

    def violation(self, y: Array, parameters: TermParameters) -> float:
        """How far r is from a point at which y would be the multipliers, for unit rows."""
        roots = np.sqrt(np.where(self.inverse_squares, self.inverse_squares, 1))
        return norm((y - self.multipliers) / roots) * parameters.limit / parameters.sigma

    def value(self, r: Array, parameters: TermParameters) -> float:
        return parameters.limit * self.absolute_sum(r) + super().value(r, parameters)

    def slope(self, r: Array, parameters: TermParameters) -> float:
        of_l1 = parameters.limit * dot(self.duals(r, parameters), self.u)
        return of_l1 + super().slope(r, parameters)

    def newton_model(self, parameters: TermParameters) -> Model:
        v = self._unprojected(self.r, parameters)
        weights = self._curvature(self._excess(v), parameters) * self.inverse_squares
        return self.model(parameters.sigma * weights, parameters.limit * self.project(v))

    def model(self, weights: Array, derivatives: Array) -> Model:
        damping = 1.0 if self.roots is None else self.roots * self.roots
        weights = weights + damping
        return np.sqrt(weights), (derivatives + damping * self.r) / np.where(weights, weights, 1)
