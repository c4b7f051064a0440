"""The rows' terms in half of the objective, where those are not all squares.

Each is a square near 0 and a straight line further out. For a row of A that is Huber's loss. For a
row of the penalty it is the augmented Lagrangian of ``l1 |.|``, whose multiplier the row keeps.
A term's *pull* is its slope, and ``r`` is always the right-hand side less the image of x.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dkz_mpi.parallel.workspace import BlockCache
from dkz_mpi.rows.block import Block
from dkz_mpi.rows.select import combine, dot, norm
from dkz_mpi.system import Array

_MEMORY = 0.2  # the share of its doubt that a row keeps for the next step


@dataclass(frozen=True)
class TermParameters:
    """What the terms of all rows share."""

    scale: float = math.inf
    """Of Huber's loss."""
    limit: float = 0.0
    """Of a multiplier: half of l1."""
    stiffness: float = 0.0
    """Of a row of the penalty, beside a column of A."""
    slack: float = 0.1
    """The least share of its chord's weight that a row keeps where its term is straight."""


class Term:
    """Plain squares. It keeps a block's weights and its side ``b``, while others stand in."""

    def __init__(self, block: Block, b: Array) -> None:
        self.block, self.b, self.roots = block, b, block.scales

    def weighted(self, r: Array) -> Array:
        return r if self.roots is None else r * self.roots

    def clipped(self, r: Array, parameters: TermParameters) -> Array:
        """The pulls that go with the block's weights, without those."""
        return r

    def value(self, r: Array, parameters: TermParameters) -> float:
        """Their part of the true objective, whatever the multipliers are."""
        pulls = self.weighted(self.clipped(r, parameters))
        return dot(pulls, self.weighted(r) - pulls / 2)

    def slope(self, r: Array, move: Array, parameters: TermParameters) -> float:
        """The pulls' product with the image of a move."""
        return dot(self.weighted(self.clipped(r, parameters)), self.weighted(move))


class Kinked(Term, ABC):
    """A straight term has no curvature, but its row may be about to come back to the kink.

    So each keeps the share of its chord's weight that the last step has left in doubt. That is the
    primal-dual Newton method of Chan, Golub and Mulet (1999). A complex term is straight only along
    its radius, and keeps all.
    """

    _farthest = math.inf
    """Times the kink, beyond which a row's weight falls no further."""

    def __init__(self, block: Block, b: Array, has_pairs: bool) -> None:
        super().__init__(block, b)
        self._has_pairs, self._doubts = has_pairs, np.ones((), np.float32)

    @abstractmethod
    def _stretched(self, r: Array, parameters: TermParameters) -> Array:
        """The pulls as they would be with no kink, as multiples of that at the kink."""

    @abstractmethod
    def model(self, image: Array, parameters: TermParameters) -> tuple[Array, Array]:
        """The roots of the weights, and the right-hand side, of squares with the same pulls."""

    def moduli(self, v: Array) -> Array:
        """The two parts of a complex equation share one."""
        return np.asarray(np.abs(v.view(complex)).repeat(2) if self._has_pairs else np.abs(v))

    def _beyond(self, v: Array) -> Array:
        """How many times as far out as the kink each row is, or 1."""
        sizes = self.moduli(v)
        return np.asarray(np.maximum(sizes, 1.0, out=sizes))

    def _weights(self, beyond: Array, parameters: TermParameters) -> Array:
        """As shares of those inside the kink."""
        weights = np.maximum(self._doubts, parameters.slack) / np.minimum(beyond, self._farthest)
        np.putmask(weights, beyond == 1, 1.0)
        return np.asarray(weights)

    def learn(self, r: Array, move: Array, length: float, parameters: TermParameters) -> None:
        """Of a step with this image, of which x is about to take the share ``length``."""
        if self._has_pairs or r.dtype.kind == "c":
            return
        now, then = self._stretched(r, parameters), self._stretched(r - move, parameters)
        change = then - now
        sides = np.sign(now + length * change)
        change *= self._weights(self._beyond(now), parameters)
        change += np.clip(now, -1, 1, out=now)
        change *= sides
        then *= sides
        doubts = 1 - np.minimum(change, then, out=then).clip(-1, 1).astype(np.float32)
        self._doubts = np.maximum(doubts, _MEMORY * self._doubts)


class Loss(Kinked):
    """Rows of A, under Huber's loss."""

    _farthest = 1e4  # or one wild entry of b would swamp the model's right-hand side

    def _stretched(self, r: Array, parameters: TermParameters) -> Array:
        return np.asarray(self.weighted(r) / parameters.scale)

    def clipped(self, r: Array, parameters: TermParameters) -> Array:
        return np.asarray(r / self._beyond(self._stretched(r, parameters)))

    def model(self, image: Array, parameters: TermParameters) -> tuple[Array, Array]:
        beyond = self._beyond(self._stretched(r := self.b - image, parameters))
        weights = self._weights(beyond, parameters)
        side = np.where(beyond > 1, image + r / (beyond * weights), self.b)
        return self.weighted(np.sqrt(weights, out=weights)), side


class Absolute(Kinked):
    """Rows of the penalty. Their damping stays."""

    def __init__(self, block: Block, b: Array, cache: BlockCache) -> None:
        super().__init__(block, b, block.source.parts == 2)
        self._cache = cache
        self._multipliers = np.zeros(len(b), b.dtype)

    @cached_property
    def _softness(self) -> Array:
        """The rows have just been measured with unit columns."""
        lengths = self._cache.row_norms
        assert lengths is not None
        if self._has_pairs:  # which must be alike
            lengths = self.moduli(np.where(lengths < np.inf, lengths, 0))
        return np.asarray(np.divide(1, lengths**2, out=np.zeros(len(self.b)), where=lengths > 0))

    def _unlimited(self, r: Array, parameters: TermParameters) -> Array:
        y = self._softness * r
        combine(y, parameters.stiffness, y, 1.0, self._multipliers)
        return np.asarray(y)

    def _stretched(self, r: Array, parameters: TermParameters) -> Array:
        return np.asarray(self._unlimited(r, parameters) / parameters.limit)

    def pulls(self, r: Array, parameters: TermParameters) -> Array:
        """Without the damping's."""
        return self.limited(self._unlimited(r, parameters), parameters.limit)

    def limited(self, y: Array, limit: float) -> Array:
        """It may overwrite ``y``."""
        if self._has_pairs or y.dtype.kind == "c":
            return np.asarray(y / self._beyond(y / limit))
        return np.asarray(y.clip(-limit, limit, out=y))

    def violation(self, pulls: Array, parameters: TermParameters) -> float:
        """How far the rows would have to shift, with unit columns, for these to be multipliers."""
        roots = np.sqrt(np.where(self._softness, self._softness, 1))
        return norm((pulls - self._multipliers) / roots) / parameters.stiffness

    def adopt(self, pulls: Array) -> None:
        self._multipliers = pulls

    def at_rest(self, r: Array, parameters: TermParameters) -> Array:
        """Which rows the optimum makes 0, as it seems."""
        return np.asarray(self.moduli(self._stretched(r, parameters)) < 1 - 1e-12)

    def value(self, r: Array, parameters: TermParameters) -> float:
        total = float(self.moduli(r).sum()) / (1 + self._has_pairs)
        return parameters.limit * total + super().value(r, parameters)

    def slope(self, r: Array, move: Array, parameters: TermParameters) -> float:
        return dot(self.pulls(r, parameters), move) + super().slope(r, move, parameters)

    def model(self, image: Array, parameters: TermParameters) -> tuple[Array, Array]:
        r, damping = self.b - image, self.weighted(self.weighted(np.ones(len(image))))
        weights = self._weights(self._beyond(self._stretched(r, parameters)), parameters)
        weights = weights * parameters.stiffness * self._softness + damping
        away = (self.pulls(r, parameters) + damping * r) / np.where(weights, weights, 1)
        return np.sqrt(weights, out=weights), image + away
