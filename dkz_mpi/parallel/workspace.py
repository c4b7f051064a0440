"""What a rank's blocks do for a request, with the vectors that a solve keeps beside them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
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
from dkz_mpi.rows.gram import Gram
from dkz_mpi.rows.select import dot, norm
from dkz_mpi.rows.sweeper import Sweeper
from dkz_mpi.system import Array

RowVectors = dict[RowVector, Array]


def row_vectors(b: Array) -> RowVectors:
    """For one block. All but b are made when a request first uses them."""
    return defaultdict(lambda: np.empty_like(b), {RowVector.ZERO: b[:0], RowVector.B: b})


@dataclass
class BlockCache:
    """What the solver has derived from one block."""

    row_norms: Array | None = None
    """The norms of its rows once A has unit columns."""
    gram: Gram | None = None
    subset: ColumnSubset | None = None
    ascent: Ascent | None = None
    row_map: Callable[[Array], Array] | None = None
    """A symmetric S that commutes with the row weights. Each `Product` then takes S A for A."""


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
    """Carries out the present ``request``, and adds up its ``sums``.

    The ``vectors`` are keyed by each block's first row.
    """

    def __init__(
        self, vectors: Mapping[int, RowVectors], caches: Mapping[Block, BlockCache]
    ) -> None:
        self._vectors, self._caches = vectors, caches
        self.request: Request = Call()
        self.sums = Sums()
        self.path_weights: dict[Node, float] = {}
        """The share of each node's step that reaches the root."""
        self._own_steps: dict[Node, Array] = {}

    def rhs(self, sweeper: Sweeper, request: Sweep) -> Array | None:
        """The right-hand side of a sweep. None stands for zeros."""
        if request.rhs == RowVector.ZERO:
            return None
        return self._vectors[sweeper.block.start][request.rhs]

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
            self.sums.gain += share * (dot(node.x, own) / node.weight - dot(own, own) / 2)
        else:
            self.sums.gain += share / 2 / node.weight**2 * dot(node.x, node.x)

    def _sweep(self, node: Node, sweeper: Sweeper, request: Sweep, backward: bool) -> None:
        vectors, share = self._vectors[sweeper.block.start], self.path_weights[node]
        b, scratch = node.b, vectors[RowVector.SCRATCH]
        sweeper.select(request.part, request.parts, request.noisy_omega)
        if request.damped:  # b - damp u, with the rows' own unknowns u
            np.subtract(vectors[RowVector.B], sweeper.extra * vectors[RowVector.U], out=scratch)
            sweeper.sweep_selected(node.x, scratch, scratch, backward)
            sweeper.move_extra(vectors[RowVector.U], scratch, share)
            return
        residuals = scratch if request.tracked and np.ndim(sweeper.omega) else None
        total = sweeper.sweep_selected(node.x, b, residuals, backward)
        if request.tracked:
            unit_norm, decrease = sweeper.progress(total, residuals)
            self.sums.add(0.0, 0.0, unit_norm, share * decrease / 2)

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
                self._multiply(block, Product(gamma=1.0), x, out)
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
            case DualStep(length, on_penalty, limit) if (
                cache.ascent and block.is_penalty == on_penalty
            ):
                square = cache.ascent.step(x, out, length, limit)
                self.sums.add(sqrt(square), 0.0, 0.0, 0.0)

    def _multiply(self, block: Block, request: Product, x: Array, out: Array) -> None:
        vectors, cache = self._vectors[block.start], self._caches[block]
        u, source = vectors[request.target], vectors[request.source]
        update = RowUpdate(u, request.alpha, source, request.beta, request.gamma)
        rows = cache.subset if request.on_subset and cache.subset else block
        if S := cache.row_map:
            rows.multiply(RowUpdate(image := np.empty_like(u), request.alpha), x, None)
            u[...] = S(image) + (request.beta * source if request.beta else 0)
            update = RowUpdate(image, 0.0, S(u), 1.0, request.gamma)
        size, unit_norm = rows.multiply(update, x, out if request.gamma else None), 0.0
        size = block.weighted_norm(u, 0.0) if S else size
        if request.all_norms:
            row_norms: Any = cache.row_norms if request.unit_columns else block.norms
            unit_norm = norm(u / row_norms)
        self.sums.add(size, 0.0 if block.is_penalty else size, unit_norm, 0.0)
