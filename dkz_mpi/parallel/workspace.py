"""What a rank's blocks do for a request, with the vectors that a solve keeps beside them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import hypot, sqrt
from typing import Any

import numpy as np

from dkz_mpi import kaczmarz
from dkz_mpi.kaczmarz import Node
from dkz_mpi.parallel.requests import (
    Call,
    ColumnSquares,
    DualColumns,
    DualMetric,
    DualStep,
    GramProduct,
    Product,
    Request,
    RowNorms,
    RowVector,
    Sweep,
)
from dkz_mpi.rows.ascent import Ascent
from dkz_mpi.rows.block import Block
from dkz_mpi.rows.column_subset import ColumnSubset
from dkz_mpi.rows.gram import Gram
from dkz_mpi.rows.reference import LANES
from dkz_mpi.rows.select import dot, quotient_norm
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.rows.sweeper import RowSweeper, Sweeper
from dkz_mpi.system import Array

LaneVectors = Mapping[RowVector, Array]
RowVectors = dict[int, list[LaneVectors]]
"""By a block's first row, and then by lane."""


def row_vectors(b: Array) -> LaneVectors:
    """For one lane. All but b are made when a request first uses them."""
    return defaultdict(lambda: np.empty_like(b), {RowVector.ZERO: b[:0], RowVector.B: b})


@dataclass
class BlockCache:
    """What the solver has derived from one block."""

    row_norms: Array | None = None
    """The norms of its rows once A has unit columns."""
    gram: Gram | None = None
    subset: ColumnSubset | None = None
    ascent: Ascent | None = None


class Workspace:
    """Carries out the present ``request`` for the right-hand side in ``lane``.

    It adds up the norms of the `Reply` over this rank's blocks.
    """

    entry_shape: tuple[int, ...] = ()
    slowdown = 1
    """The time of its passes, over that for one right-hand side."""

    def __init__(self, vectors: RowVectors, caches: Mapping[Block, BlockCache]) -> None:
        self._vectors, self._caches = vectors, caches
        self.request: Request = Call()
        self.lane = 0
        self.norm = self.data_norm = self.unit_norm = self.gain = 0.0
        self.path_weights: dict[Node, float] = {}
        """The share of each node's step that reaches the root."""
        self._own_steps: dict[Node, Array] = {}

    def clear(self) -> None:
        """Before a request that has norms."""
        self.norm = self.data_norm = self.unit_norm = self.gain = 0.0

    def rhs(self, sweeper: Sweeper, request: Sweep) -> Array | None:
        """The right-hand side of a sweep. None stands for zeros."""
        if request.rhs == RowVector.ZERO:
            return None
        return self._vectors[sweeper.block.start][self.lane][request.rhs]

    def update(self, node: Node) -> Array:
        """`kaczmarz.update`, with the variations that the present `Sweep` asks for."""
        assert isinstance(self.request, Sweep)
        node.x[...] = node.received
        if node.rows is not None:
            self._sweep(node, node.rows, self.request, False)
            if self.request.tracked and node.children:
                self._own_steps[node] = node.x - node.received
        return node.x

    def finish(self, node: Node) -> None:
        """`kaczmarz.take_step`, likewise."""
        request = self.request
        assert isinstance(request, Sweep)
        if node.rows is not None and request.symmetric:
            self._sweep(node, node.rows, request, True)
        kaczmarz.take_step(node)
        if node.rows is None or not request.tracked:
            return
        # With its own step d and its subtree's step s, a node adds |d|^2 / 2 + <s - d, d> to the
        # gain, beside what its rows have added. node.x is s times the node's weight.
        share = self.path_weights[node]
        if node.children:
            own = self._own_steps.pop(node)
            self._add_to_gain(share / node.weight, node.x, own)
            self._add_to_gain(-share / 2, own, own)
        else:
            self._add_to_gain(share / 2 / node.weight**2, node.x, node.x)

    def _sweep(self, node: Node, sweeper: Sweeper, request: Sweep, backward: bool) -> None:
        vectors, share = self._vectors[sweeper.block.start][self.lane], self.path_weights[node]
        rhs, residuals = _sweep_vectors(sweeper, request, vectors)
        total = sweeper.sweep_selected(node.x, rhs, backward, residuals)
        if request.damped:
            sweeper.move_extra(vectors[RowVector.U], vectors[RowVector.SCRATCH], share)
        elif request.tracked:
            unit_norm, decrease = sweeper.progress(total, residuals)
            self.unit_norm = hypot(self.unit_norm, unit_norm)
            self.gain += share * decrease / 2

    def _add_to_gain(self, factor: float, x: Array, y: Array) -> None:
        self.gain += factor * dot(x, y)

    def apply(self, block: Block, x: Array, out: Array) -> None:
        """Add a block's part of the reply to ``out``, for any request but a sweep."""
        cache = self._caches[block]
        match request := self.request:
            case Product(penalty_only=False):
                self._multiply(block, request, x, out if request.gamma else None)
            case Product() if block.is_penalty:
                with block.unweighted():
                    self._multiply(block, request, x, out if request.gamma else None)
            case GramProduct() if cache.gram:
                cache.gram.add_product(x, out)
            case GramProduct():
                self._normal_product(block, x, out)
            case ColumnSquares(factor, is_sample=True):
                block.add_sample_of_columns(out, factor)
            case ColumnSquares(factor, unit_rows, only) if block.is_penalty or not only:
                with block.unweighted(only):
                    block.add_column_squares(out, factor, unit_rows)
            case RowNorms(only) if block.is_penalty or not only:
                cache.row_norms = block.scaled_row_norms(x)
            case DualColumns(on_penalty) if cache.ascent and block.is_penalty == on_penalty:
                with block.unweighted(on_penalty):
                    cache.ascent.start(out)
            case DualMetric() if cache.ascent and block.is_penalty:
                with block.unweighted():
                    cache.ascent.measure(x)
            case DualStep(length, on_penalty, limit, symmetric) if (
                cache.ascent and block.is_penalty == on_penalty
            ):
                square = cache.ascent.step(x, out, length, limit, symmetric)
                self.norm = hypot(self.norm, sqrt(square))

    def _multiply(self, block: Block, request: Product, x: Array, out: Array | None) -> None:
        vectors, subset = self._vectors[block.start][self.lane], self._caches[block].subset
        target, source = vectors[request.target], vectors[request.source]
        arguments = target, request.alpha, x, request.beta, source, request.gamma, out
        if request.on_subset and subset:
            norm = subset.multiply(*arguments)
        else:
            norm = block.multiply(*arguments)
        self.norm = hypot(self.norm, norm)
        if request.all_norms:
            self.unit_norm = hypot(self.unit_norm, self._unit_norm(block, request, target))
            if not block.is_penalty:
                self.data_norm = hypot(self.data_norm, norm)

    def _unit_norm(self, block: Block, request: Product, residual: Array) -> float:
        row_norms = self._caches[block].row_norms if request.unit_columns else block.norms
        assert row_norms is not None
        return quotient_norm(residual, row_norms)

    def _normal_product(self, block: Block, x: Array, out: Array) -> None:
        u = self._vectors[block.start][self.lane][RowVector.SCRATCH]
        block.multiply(u, 1.0, x, 0.0, u, 1.0, out)


class LaneWorkspace(Workspace):
    """Carries out the ``requests`` of several lanes in one pass. x has a column for each.

    They may differ in their row vectors and their factors, and in nothing else.
    """

    entry_shape, slowdown = (LANES,), 2

    def __init__(self, vectors: RowVectors, caches: Mapping[Block, BlockCache]) -> None:
        super().__init__(vectors, caches)
        self.requests: Mapping[int, Any] = {}
        """By lane."""
        self.norms, self.data_norms, self.unit_norms, self.gains = np.zeros((4, LANES))

    def clear(self) -> None:
        self.norms, self.data_norms, self.unit_norms, self.gains = np.zeros((4, LANES))

    def _of_lanes(self, block: Block) -> Sequence[LaneVectors]:
        return [self._vectors[block.start][lane] for lane in self.requests]

    def _sweep(self, node: Node, sweeper: Sweeper, request: Sweep, backward: bool) -> None:
        assert isinstance(sweeper, RowSweeper)
        lanes, share = self._of_lanes(sweeper.block), self.path_weights[node]
        pairs = zip(self.requests.values(), lanes, strict=True)
        rhs, residuals = zip(*(_sweep_vectors(sweeper, *pair) for pair in pairs), strict=True)
        totals = sweeper.sweep_lanes(node.x, rhs, backward, residuals)
        for k, vectors in enumerate(lanes):
            if request.damped:
                sweeper.move_extra(vectors[RowVector.U], vectors[RowVector.SCRATCH], share)
            elif request.tracked:
                unit_norm, decrease = sweeper.progress(totals[k], residuals[k])
                self.unit_norms[k] = hypot(self.unit_norms[k], unit_norm)
                self.gains[k] += share * decrease / 2

    def _add_to_gain(self, factor: float, x: Array, y: Array) -> None:
        sums = np.einsum("ij,ij->j", x.view(np.float64), y.view(np.float64))
        self.gains += factor * sums.reshape(LANES, -1).sum(axis=1)

    def _multiply(self, block: Block, request: Product, x: Array, out: Array | None) -> None:
        assert isinstance(block, StoredBlock)
        requests: list[Product] = list(self.requests.values())
        pairs = list(zip(requests, self._of_lanes(block), strict=True))
        targets = [vectors[each.target] for each, vectors in pairs]
        sources = [vectors[each.source] for each, vectors in pairs]
        alphas, betas, gammas = zip(*((r.alpha, r.beta, r.gamma) for r in requests), strict=True)
        norms = block.multiply_lanes(targets, alphas, x, betas, sources, gammas, out)
        for k, each in enumerate(requests):
            self.norms[k] = hypot(self.norms[k], norms[k])
            if not block.is_penalty:
                self.data_norms[k] = hypot(self.data_norms[k], norms[k])
            if each.all_norms:
                unit_norm = self._unit_norm(block, each, targets[k])
                self.unit_norms[k] = hypot(self.unit_norms[k], unit_norm)

    def _normal_product(self, block: Block, x: Array, out: Array) -> None:
        assert isinstance(block, StoredBlock)
        u = [vectors[RowVector.SCRATCH] for vectors in self._of_lanes(block)]
        ones, zeros = [1.0] * len(u), [0.0] * len(u)
        block.multiply_lanes(u, ones, x, zeros, u, ones, out)


def _sweep_vectors(
    sweeper: Sweeper, request: Sweep, vectors: LaneVectors
) -> tuple[Array | None, Array | None]:
    """Select the rows. Returns the right-hand side, and where to leave each row's residual."""
    sweeper.select(request.part, request.parts, request.noisy_omega)
    scratch = vectors[RowVector.SCRATCH]
    if request.damped:  # b - damp u, with the rows' own unknowns u
        np.subtract(vectors[RowVector.B], sweeper.extra * vectors[RowVector.U], out=scratch)
        return scratch, scratch
    rhs = None if request.rhs == RowVector.ZERO else vectors[request.rhs]
    return rhs, scratch if request.tracked and np.ndim(sweeper.omega) else None
