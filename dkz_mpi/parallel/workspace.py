"""What a rank's blocks do for a request, with the vectors that a solve keeps beside them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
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
from dkz_mpi.rows.block import Block, RowUpdate
from dkz_mpi.rows.column_subset import ColumnSubset
from dkz_mpi.rows.columns import lanes_of
from dkz_mpi.rows.gram import Gram
from dkz_mpi.rows.select import dot, norm
from dkz_mpi.rows.sweeper import Sweeper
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


@dataclass(slots=True)
class Sums:
    """The numbers of a `Reply`, over some of the rows."""

    norm: float = 0.0
    data_norm: float = 0.0
    unit_norm: float = 0.0
    gain: float = 0.0

    def add(self, norm: float, data_norm: float, unit_norm: float, gain: float) -> None:
        self.norm, self.data_norm = hypot(self.norm, norm), hypot(self.data_norm, data_norm)
        self.unit_norm, self.gain = hypot(self.unit_norm, unit_norm), self.gain + gain


class Workspace:
    """Carries out the present ``requests`` in one pass, and adds up the `Sums` of each.

    Its ``width`` is 1, or else `LANES`. x and the pooled vector then have a column for each lane.
    """

    def __init__(
        self, vectors: RowVectors, caches: Mapping[Block, BlockCache], width: int = 1
    ) -> None:
        self._vectors, self._caches, self.width = vectors, caches, width
        self.entry_shape = (width,) if width > 1 else ()
        self.requests: Mapping[int, Any] = {}
        self.request: Request = Call()
        """The first of them, which stands for what they have in common."""
        self.sums = list[Sums]()
        self.path_weights: dict[Node, float] = {}
        """The share of each node's step that reaches the root."""
        self._own_steps: dict[Node, Array] = {}

    def _lanes(self, block: Block) -> list[tuple[Any, LaneVectors, Sums]]:
        """Each request, with the block's vectors in its lane."""
        pairs = zip(self.requests.items(), self.sums, strict=True)
        return [
            (request, self._vectors[block.start][lane], sums) for (lane, request), sums in pairs
        ]

    def rhs(self, sweeper: Sweeper, request: Sweep) -> Array | None:
        """The right-hand side of a sweep. None stands for zeros."""
        if request.rhs == RowVector.ZERO:
            return None
        return self._vectors[sweeper.block.start][min(self.requests)][request.rhs]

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
        lanes, share = self._lanes(sweeper.block), self.path_weights[node]
        sweeper.select(request.part, request.parts, request.noisy_omega)
        sides = [_side(sweeper, each, vectors) for each, vectors, _ in lanes]
        totals = sweeper.sweep_selected(node.x, sides, backward)
        for (_, vectors, sums), (_, residuals), total in zip(lanes, sides, totals, strict=True):
            if request.damped:
                sweeper.move_extra(vectors[RowVector.U], vectors[RowVector.SCRATCH], share)
            elif request.tracked:
                unit_norm, decrease = sweeper.progress(total, residuals)
                sums.add(0.0, 0.0, unit_norm, share * decrease / 2)

    def _add_to_gain(self, factor: float, x: Array, y: Array) -> None:
        for sums, one, other in zip(self.sums, lanes_of(x), lanes_of(y), strict=False):
            sums.gain += factor * dot(one, other)

    def apply(self, block: Block, x: Array, out: Array) -> None:
        """Add a block's part of the reply to ``out``, for any request but a sweep."""
        cache = self._caches[block]
        match request := self.request:
            case Product(penalty_only=False):
                self._multiply(block, request, x, out)
            case Product() if block.is_penalty:
                with block.unweighted():
                    self._multiply(block, request, x, out)
            case GramProduct() if cache.gram:
                cache.gram.add_product(x, out)
            case GramProduct():
                images = (vectors[RowVector.SCRATCH] for _, vectors, _ in self._lanes(block))
                block.multiply([RowUpdate(u, gamma=1.0) for u in images], x, out)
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
                self.sums[0].add(sqrt(square), 0.0, 0.0, 0.0)

    def _multiply(self, block: Block, request: Product, x: Array, out: Array) -> None:
        lanes, cache = self._lanes(block), self._caches[block]
        updates = [
            RowUpdate(v[r.target], r.alpha, v[r.source], r.beta, r.gamma) for r, v, _ in lanes
        ]
        rows = cache.subset if request.on_subset and cache.subset else block
        norms = rows.multiply(updates, x, out if any(each.gamma for each in updates) else None)
        for (each, _, sums), update, size in zip(lanes, updates, norms, strict=True):
            unit_norm = 0.0
            if each.all_norms:
                row_norms = cache.row_norms if each.unit_columns else block.norms
                unit_norm = norm(update.u / row_norms)
            sums.add(size, 0.0 if block.is_penalty else size, unit_norm, 0.0)


def _side(
    sweeper: Sweeper, request: Sweep, vectors: LaneVectors
) -> tuple[Array | None, Array | None]:
    """The right-hand side of a sweep, and where to leave each row's residual."""
    scratch = vectors[RowVector.SCRATCH]
    if request.damped:  # b - damp u, with the rows' own unknowns u
        np.subtract(vectors[RowVector.B], sweeper.extra * vectors[RowVector.U], out=scratch)
        return scratch, scratch
    rhs = None if request.rhs == RowVector.ZERO else vectors[request.rhs]
    return rhs, scratch if request.tracked and np.ndim(sweeper.omega) else None
