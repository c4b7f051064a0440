"""The rows' terms in half of the objective, where those are not all squares.

Each is a square near 0 and a straight line further out. For a row of A that is Huber's loss. For a
row of the penalty it is the augmented Lagrangian of ``l1 |.|``, whose multiplier the row keeps.
A term's *pull* is its slope, and ``r`` is always the right-hand side less the image of x.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dkz_mpi.kernels.block import Block
from dkz_mpi.kernels.select import dot, norm
from dkz_mpi.system import Array

_FARTHEST = 1e4  # scales out, beyond which a row's weight falls no further


@dataclass(frozen=True)
class Shape:
    """What the terms of all rows share."""

    scale: float = math.inf
    """Of Huber's loss."""
    limit: float = 0.0
    """Of a multiplier: half of l1."""
    stiffness: float = 0.0
    """Of a row of the penalty, beside a column of A."""


class Term:
    """Plain squares, for a block whose weights and right-hand side ``b`` it keeps while others stand in."""

    def __init__(self, block: Block, b: Array) -> None:
        self.block, self.b, self.roots = block, b, block.scales

    def _weighted(self, r: Array) -> Array:
        return r if self.roots is None else r * self.roots

    def slope(self, r: Array, move: Array, shape: Shape) -> float:
        """The pulls' product with the image of a move."""
        return dot(self._weighted(r), self._weighted(move))


class Loss(Term):
    """Rows of A."""

    def sizes(self, r: Array) -> Array:
        """Of the weighted residuals. The two parts of a complex equation share one."""
        if self.block.source.parts == 1:
            return np.asarray(np.abs(self._weighted(r)))
        return np.asarray(np.abs(self._weighted(r).view(complex)).repeat(2))

    def _shares(self, r: Array, shape: Shape) -> Array:
        """Of each residual that pulls."""
        sizes = self.sizes(r)
        return np.asarray(np.divide(shape.scale, np.maximum(sizes, shape.scale, out=sizes), sizes))

    def clipped(self, r: Array, shape: Shape) -> Array:
        """The pulls, without the weights."""
        return r if shape.scale == math.inf else r * self._shares(r, shape)

    def slope(self, r: Array, move: Array, shape: Shape) -> float:
        return super().slope(self.clipped(r, shape), move, shape)

    def model(self, image: Array, shape: Shape, slack: float) -> tuple[Array | None, Array]:
        """The roots of the weights, and the right-hand side, of squares with the same pulls.

        Where a term is straight, the weight is ``slack`` times that of its chord.
        """
        if shape.scale == math.inf:
            return self.roots, self.b
        shares = self._shares(r := self.b - image, shape)
        weights = np.where(shares < 1, slack * np.maximum(shares, 1 / _FARTHEST), 1.0)
        side = np.where(shares < 1, image + r * (shares / weights), self.b)
        return self._weighted(np.sqrt(weights, out=weights)), side


class Absolute(Term):
    """Rows of the penalty, which have been measured with unit columns. Their damping stays."""

    def __init__(self, block: Block, b: Array) -> None:
        super().__init__(block, b)
        self._softness = 1 / block.lengths(unit_columns=True)
        self._multipliers = np.zeros_like(b)

    def softened(self, r: Array) -> Array:
        return np.asarray(self._softness * (self._softness * r))

    def stretched(self, r: Array, stiffness: float) -> Array:
        """The multipliers that r would give, if they had no limit."""
        return np.asarray(self._multipliers + stiffness * self.softened(r))

    def pulls(self, r: Array, shape: Shape) -> Array:
        """Without the damping's."""
        y = self.stretched(r, shape.stiffness)
        if y.dtype.kind == "f":
            return np.asarray(np.clip(y, -shape.limit, shape.limit, out=y))
        return np.asarray(y * (shape.limit / np.maximum(np.abs(y), shape.limit)))

    def violation(self, pulls: Array, shape: Shape) -> float:
        """How far the rows would have to shift, with unit columns, for these to be multipliers."""
        change = (pulls - self._multipliers) / np.where(self._softness, self._softness, 1)
        return norm(change) / shape.stiffness

    def adopt(self, pulls: Array) -> None:
        self._multipliers = pulls

    def at_rest(self, r: Array, shape: Shape) -> Array:
        """Which rows the optimum makes 0, as it seems."""
        return np.asarray(np.abs(self.stretched(r, shape.stiffness)) < shape.limit * (1 - 1e-12))

    def slope(self, r: Array, move: Array, shape: Shape) -> float:
        return dot(self.pulls(r, shape), move) + super().slope(r, move, shape)

    def model(self, image: Array, shape: Shape, slack: float) -> tuple[Array | None, Array]:
        """As `Loss.model`."""
        r, damping = self.b - image, self._weighted(self._weighted(np.ones(len(image))))
        shares = shape.limit / np.maximum(np.abs(self.stretched(r, shape.stiffness)), shape.limit)
        weights = np.where(shares < 1, slack * shares, 1.0) * shape.stiffness * self._softness**2
        weights += damping
        away = (self.pulls(r, shape) + damping * r) / np.where(weights, weights, 1)
        return np.sqrt(weights, out=weights), image + away
