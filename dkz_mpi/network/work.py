"""What the blocks do for an order, with the vectors that a solve keeps beside them."""

from __future__ import annotations

from collections.abc import Sequence
from math import hypot, sqrt
from typing import Any

import numpy as np

from dkz_mpi.kernels.block import Block
from dkz_mpi.kernels.columns import Action
from dkz_mpi.kernels.reference import SIDES
from dkz_mpi.kernels.select import dot
from dkz_mpi.kernels.stored import StoredBlock
from dkz_mpi.kernels.sweeper import Sweeper
from dkz_mpi.network.orders import CALL, NARROW, NOTHING, SCRATCH, B, Order, U
from dkz_mpi.system import Array

RowVectors = dict[int, list[list[Array]]]
"""By a block's start, then by lane, and then as `orders` numbers them."""


def row_vectors(b: Array) -> list[Array]:
    """For one lane. Those that the method does not use are never touched, and so take no memory."""
    return [b[:0], b, *(np.empty_like(b) for _ in range(3))]


class Work:
    """For one right-hand side. It adds up the figures of the `Reply` over this rank's blocks."""

    sides: tuple[int, ...] = ()

    def __init__(self, vectors: RowVectors) -> None:
        self._vectors, self.order = vectors, Order(CALL)
        self.norm = self.unit_norm = self.other = 0.0
        self.interior = range(0)
        """The rows of a lone block that a product can take before `halo_arrival`."""
        self.halo_arrival: Action | None = None

    def clear(self) -> None:
        self.norm = self.unit_norm = self.other = 0.0

    def multiply(self, block: Block, x: Array, out: Array | None) -> None:
        order = self.order
        vectors = self._vectors[block.start][order.lane]
        arguments = vectors[order.target], order.t, x, order.c, vectors[order.source], order.f, out
        if order.kind == NARROW:
            norm = (block.narrowed or block.multiply)(*arguments)
        elif (inner := self.interior) and self.halo_arrival:
            early = block.multiply(*arguments, inner)
            self.halo_arrival()
            rest = range(inner.start), range(inner.stop, block.rows)
            norm = hypot(early, *(block.multiply(*arguments, rows) for rows in rest if rows))
        else:
            norm = block.multiply(*arguments)
        self.norm = hypot(self.norm, norm)
        if order.is_weighed:
            self.unit_norm = hypot(self.unit_norm, block.unit_norm(arguments[0], order.rescaled))
            self.other = hypot(self.other, 0 if block.is_penalty else norm)

    def ascend(self, block: Block, x: Array, out: Array) -> None:
        order = self.order
        assert block.ascent
        if block.is_penalty != order.restricted:
            return
        if not order.t:
            block.ascent.start(out)
        elif not order.f:
            block.ascent.measure(x)
        else:
            square = block.ascent.step(x, out, order.t, order.c, order.symmetric)
            self.norm = hypot(self.norm, sqrt(square))

    def normal_product(self, block: Block, x: Array, out: Array) -> None:
        if block.gram:
            block.gram(x, out)
        else:
            self._normal_by_rows(block, x, out)

    def _normal_by_rows(self, block: Block, x: Array, out: Array) -> None:
        u = self._vectors[block.start][self.order.lane][SCRATCH]
        block.multiply(u, 1.0, x, 0.0, u, 1.0, out)

    def sweep(self, sweeper: Sweeper, x: Array, backward: bool, share: float) -> None:
        """``share`` is the part of this stage's step that reaches the root."""
        order = self.order
        vectors = self._vectors[sweeper.block.start][order.lane]
        rhs, met = _before(sweeper, order, vectors)
        total = sweeper.sweep(x, rhs, backward, met)
        if order.c:
            sweeper.move_extra(vectors[U], vectors[SCRATCH], share)
        elif order.target:
            unit_norm, drop = sweeper.figures(total, met)
            self.unit_norm, self.other = (
                hypot(self.unit_norm, unit_norm),
                self.other + share * drop / 2,
            )

    def add_inner(self, factor: float, x: Array, y: Array) -> None:
        """Add a multiple of an inner product to the last figure."""
        self.other += factor * dot(x, y)


class SideWork(Work):
    """For the ``orders`` of several lanes at once.

    They differ only in lane, vectors and numbers.
    """

    sides = (SIDES,)

    def __init__(self, vectors: RowVectors) -> None:
        super().__init__(vectors)
        self.orders: Sequence[Order] = ()
        self.figures: Any = np.zeros((3, SIDES))

    def clear(self) -> None:
        self.figures.fill(0)

    def multiply(self, block: Block, x: Array, out: Array | None) -> None:
        assert isinstance(block, StoredBlock)
        lanes, orders = self._vectors[block.start], self.orders
        u = [lanes[order.lane][order.target] for order in orders]
        rhs = [lanes[order.lane][order.source] for order in orders]
        t, c, f = zip(*((order.t, order.c, order.f) for order in orders), strict=True)
        found = np.zeros_like(self.figures)
        found[0, : len(u)] = block.multiply_sides(u, t, x, c, rhs, f, out)
        found[2] = 0 if block.is_penalty else found[0]
        for k, order in enumerate(orders):
            found[1, k] = block.unit_norm(u[k], order.rescaled) if order.is_weighed else 0
        np.hypot(self.figures, found, out=self.figures)

    def _normal_by_rows(self, block: Block, x: Array, out: Array) -> None:
        assert isinstance(block, StoredBlock)
        u = [self._vectors[block.start][order.lane][SCRATCH] for order in self.orders]
        block.multiply_sides(u, [1.0] * len(u), x, [0.0] * len(u), u, [1.0] * len(u), out)

    def sweep(self, sweeper: Sweeper, x: Array, backward: bool, share: float) -> None:
        lanes = [self._vectors[sweeper.block.start][order.lane] for order in self.orders]
        rhs, met = zip(*map(_before, [sweeper] * len(lanes), self.orders, lanes), strict=True)
        totals = sweeper.sweep_sides(x, rhs, backward, met)
        for k, vectors in enumerate(lanes):
            if self.order.c:
                sweeper.move_extra(vectors[U], vectors[SCRATCH], share)
            elif self.order.target:
                unit_norm, drop = sweeper.figures(totals[k], met[k])
                self.figures[1, k] = hypot(self.figures[1, k], unit_norm)
                self.figures[2, k] += share * drop / 2

    def add_inner(self, factor: float, x: Array, y: Array) -> None:
        sums = np.einsum("ij,ij->j", x.view(np.float64), y.view(np.float64))
        self.figures[2] += factor * sums.reshape(SIDES, -1).sum(axis=1)


def _before(
    sweeper: Sweeper, order: Order, vectors: list[Array]
) -> tuple[Array | None, Array | None]:
    """The right-hand side of a sweep, and where it is to leave the residuals that the rows meet."""
    sweeper.select(order.part, int(order.f), order.t)
    if order.c:
        rhs = np.subtract(vectors[B], sweeper.extra * vectors[U], out=vectors[SCRATCH])
        return rhs, rhs
    met = vectors[SCRATCH] if order.target and not sweeper.is_even else None
    return None if order.source == NOTHING else vectors[order.source], met
