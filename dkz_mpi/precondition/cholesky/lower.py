"""The Cholesky factor L over the ranks: making it, solving with it, and the inverse's diagonal.

A pivot that is no larger than its rounding error counts as a *zero pivot*, and its column of L is
that of the identity. Each rank passes its block of a vector, or of a matrix of them. Everything is
collective.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.parallel.cancellable import Cancellable
from dkz_mpi.parallel.directory import Directory
from dkz_mpi.precondition.cholesky.plan import Plan, SeparatorNode, Subtree
from dkz_mpi.precondition.gram.matrix import SparseGram
from dkz_mpi.rows import double_double
from dkz_mpi.rows.select import kernel
from dkz_mpi.system import Array

# The Rayleigh quotient that a pivot must exceed, in double and in double-double precision.
_ROUNDING = {1: 1e-13, 2: 1e-26}
_PROBES = 4  # the kernel's random doubles an unknown, which estimate the rounding in its pivot


def single_front(width: int, height: int) -> tuple[Array, ...]:
    """Return one front with ``width`` pivots and ``height`` rows, as the kernel takes fronts."""
    rows = np.arange(height, dtype=np.int32)
    return np.array([0, width]), np.array([0, height]), rows, np.full(1, -1, np.int32)


class FactorColumns(NamedTuple):
    """The columns of L that one rank holds of a subtree or a node."""

    fronts: tuple[Array, ...]
    values: Array
    zero_pivots: Array


class Structure:
    """The symbolic factor on this rank, which all factors of one pattern share."""

    def __init__(self, world: World, plan: Plan, subtree: Subtree, n: int) -> None:
        self.arrangement, self.subtree, self.nodes = plan.arrangement, subtree, plan.nodes
        self.height, self.own = plan.height, plan.pivots
        numbers = np.empty_like(self.arrangement.numbers)
        numbers[subtree.position] = self.arrangement.numbers
        pivots = [numbers[: self.own], *(node.numbers[: node.width] for node in self.nodes)]
        self.directory = Directory(world, n, np.concatenate(pivots))
        self.cuts = np.cumsum([len(some) for some in pivots[:-1]])
        self.fill, highest, stacked = kernel.room_for(subtree.fronts)
        self.fill += sum(node.width * len(node.numbers) for node in self.nodes)
        squares = [len(node.numbers) ** 2 for node in self.nodes]
        arriving = sum(len(at) ** 2 for node in self.nodes for at in node.children.values())
        self._workspace = max(highest**2 + stacked + squares[0], 2 * max(squares) + arriving)

    def peak(self, terms: int) -> int:
        """The numbers that this rank holds while it makes a factor with so many ``terms``."""
        return int(self.fill + terms * self._workspace + 30 * len(self.subtree.position))

    def levels(self) -> Iterator[tuple[int, SeparatorNode | None, SeparatorNode | None]]:
        """Yield ``(index, node, below)`` for each depth of the separator tree, deepest first.

        ``node`` is this rank's node at that depth, and ``index`` its place among the rank's parts
        of L, of which the subtree is part 0. ``below`` is its node one deeper, if that has a
        parent. Either may be None.
        """
        by_depth = {node.depth: node for node in self.nodes}
        for depth in range(self.height, -1, -1):
            node, below = by_depth.get(depth), by_depth.get(depth + 1)
            index = 1 if node is self.nodes[0] else 2
            yield index, node, below if below and below.parent >= 0 else None


class LowerFactor:
    """L with ``L L^H = A^H A + diag(diagonal)``. An infinite entry there makes a zero pivot.

    It is computed with 1 or 2 ``terms`` (double or double-double), and stored in double precision.
    """

    def __init__(
        self,
        cancellable: Cancellable,
        structure: Structure,
        gram: SparseGram,
        diagonal: Array,
        terms: int,
    ) -> None:
        self._world, self._structure = cancellable.world, structure
        self._tolerance = _ROUNDING[terms]
        self._dtype, self._columns = gram.rows.dtype, list[FactorColumns]()
        values = structure.arrangement.moved(gram.values(terms))
        cancellable.reserve(self._dtype.itemsize * structure.peak(terms))
        extras = np.split(structure.directory.fetch(diagonal), structure.cuts)
        with cancellable.working() as pause:
            own = [*self._factor_subtree(values, extras[0], pause)]
            if gram.dense_blocks:
                self._add_dense_rows(gram, own[0], own[1], pause)
        # Up the separator tree: a node sums its children's Schur complements, and eliminates.
        update: list[Array] = []
        for index, node, below in structure.levels():
            sizes = {rank: len(at) for rank, at in node.children.items()} if node else {}
            with cancellable.working():
                fronts = {r: np.empty((terms, k, k), self._dtype) for r, k in sizes.items()}
                probes = {r: np.empty((k, _PROBES)) for r, k in sizes.items()}
            for incoming in (probes, fronts):
                self._world.swap_counted({below.parent: update.pop()} if below else {}, incoming)
            with cancellable.working() as pause:
                if node:
                    own = own or self._assembled(node, fronts, probes, terms)
                    update = self._eliminate(node, own, extras[index], pause)
        zero_pivots = np.concatenate([columns.zero_pivots for columns in self._columns])
        self.zero_pivots = structure.directory.pool(zero_pivots)

    def _factor_subtree(
        self, values: Array, diagonal: Array, pause: Callable[[], None]
    ) -> tuple[Array, Array]:
        """Eliminate this rank's own unknowns. Returns their Schur complement and its probes."""
        fronts, entries, position, *_ = self._structure.subtree
        probes, seed = np.zeros((len(position), _PROBES)), self._world.rank + 1
        factor, zero_pivots, front = kernel.factorise(
            fronts, entries, values, diagonal, probes, self._tolerance, seed, pause
        )
        self._columns.append(FactorColumns(fronts, factor, zero_pivots))
        return front, probes[len(diagonal) :].copy()

    def _add_dense_rows(
        self, gram: SparseGram, front: Array, probes: Array, pause: Callable[[], None]
    ) -> None:
        """``front += R^H R`` for this rank's dense rows R, and draw the probes for that."""
        numbers, columns = self._structure.arrangement.numbers, gram.in_dense_rows()
        order = np.argsort(numbers, kind="stable")
        at = order[numbers.searchsorted(gram.rows.numbers[columns], sorter=order)]
        places = self._structure.subtree.position[at] - self._structure.own
        np.negative(front, out=front)
        for block in gram.dense_blocks:
            for some in gram.rows.chunks(block):
                rows = np.zeros((len(front), some.shape[0], len(probes)), self._dtype)
                rows[0][:, places] = some if block.starts is None else some[:, columns].toarray()
                kernel.subtract_gram(front, rows, pause)
        np.negative(front, out=front)
        random = np.random.default_rng(self._world.rank).standard_normal(probes.shape)
        probes += np.sqrt(np.abs(front[0].diagonal()))[:, None] * random

    def _assembled(
        self, node: SeparatorNode, fronts: dict[int, Array], probes: dict[int, Array], terms: int
    ) -> list[Array]:
        """Return a node's front and its probes, summed from those of its children."""
        size = len(node.numbers)
        front, sums = np.zeros((terms, size, size), self._dtype), np.zeros((size, _PROBES))
        for rank, places in node.children.items():
            kernel.extend_add(front, fronts.pop(rank), places)
            sums[places] += probes[rank]
        return [front, sums]

    def _eliminate(
        self, node: SeparatorNode, own: list[Array], diagonal: Array, pause: Callable[[], None]
    ) -> list[Array]:
        """Eliminate a node's pivots. Returns the Schur complement and its probes.

        ``own`` holds the front and its probes. It is emptied, so that their memory can be freed.
        """
        probes, front, width = own.pop(), own.pop(), node.width
        each, extra = np.arange(width), np.zeros((len(front), width), self._dtype)
        extra[0] = diagonal
        pivots = front[:, each, each]
        double_double.add(pivots, extra)
        front[:, each, each] = pivots
        zero_pivots = kernel.eliminate(front, width, probes, self._tolerance, pause)
        values = front[0, :width].reshape(-1)
        values = values if values.size == front.size else values.copy()
        self._columns.append(
            FactorColumns(single_front(width, len(node.numbers)), values, zero_pivots)
        )
        return [front[:, width:, width:].copy(), probes[width:].copy()]

    def solve(self, block: Array, forward: bool = True, backward: bool = True) -> Array:
        """Apply ``L^-1`` if ``forward``, and then ``L^-H`` if ``backward``.

        With both, the unknowns of zero pivots come out as 0.
        """
        structure, shape = self._structure, block.shape
        if self._dtype.kind == "c":
            block = block.astype(complex, copy=False)
        flat = np.ascontiguousarray(block[:, None] if block.ndim == 1 else block).view(self._dtype)
        parts = np.split(structure.directory.fetch(flat), structure.cuts)
        heights = len(structure.subtree.position), *(len(node.numbers) for node in structure.nodes)
        xs = [np.zeros((height, flat.shape[1]), self._dtype) for height in heights]
        for x, part in zip(xs, parts, strict=True):
            x[: len(part)] = part
        if forward:
            self._forward(xs)
        if forward and backward:
            for x, columns in zip(xs, self._columns, strict=True):
                x[np.flatnonzero(columns.zero_pivots)] = 0
        if backward:
            self._backward(xs)
        found = np.concatenate([x[: len(part)] for x, part in zip(xs, parts, strict=True)])
        return structure.directory.pool(found).view(block.dtype).reshape(shape)

    def _substitute(self, index: int, x: Array, backward: bool) -> None:
        columns = self._columns[index]
        if len(columns.zero_pivots):
            kernel.substitute(columns.fronts, columns.values, x, backward)

    def _forward(self, xs: list[Array]) -> None:
        """``x = L^-1 x``, from the subtree up. ``xs`` has the rows of x for each part of L."""
        self._substitute(0, xs[0], False)
        xs[1] += xs[0][self._structure.own :]
        update = xs[1]
        for index, node, below in self._structure.levels():
            children = node.children if node else {}
            incoming = {rank: xs[index][at] for rank, at in children.items()}
            self._world.swap_counted({below.parent: update} if below else {}, incoming)
            for rank, places in children.items():
                xs[index][places] += incoming[rank]
            if node:
                self._substitute(index, xs[index], False)
                update = xs[index][node.width :]

    def _backward(self, xs: list[Array]) -> None:
        """``x = L^-H x``, from the root down. ``xs`` has the rows of x for each part of L."""
        for index, node, below in reversed(list(self._structure.levels())):
            if node:
                self._substitute(index, xs[index], True)
            outgoing = {r: xs[index][at] for r, at in node.children.items()} if node else {}
            incoming = {}
            if below:
                target = xs[1 if below is self._structure.nodes[0] else 2]
                incoming[below.parent] = target[below.width :]
            self._world.swap_counted(outgoing, incoming)
        xs[0][self._structure.own :] = xs[1]
        self._substitute(0, xs[0], True)

    def inverse_diagonal(self, cancellable: Cancellable) -> Array:
        """Return the diagonal of ``(L L^H)^-1`` by selected inversion, with 0 at zero pivots."""
        structure, found = self._structure, dict[int, Array]()
        cancellable.reserve(self._dtype.itemsize * (structure.peak(2) - structure.fill))
        later = whole = np.empty((0, 0), self._dtype)
        for index, node, below in reversed(list(structure.levels())):
            with cancellable.working() as pause:
                if node:
                    found[index], whole = self._invert(index, later, pause)
                    later = later[:0, :0]
                children = node.children if node else {}
                outgoing = {rank: whole[np.ix_(at, at)] for rank, at in children.items()}
                if below:
                    later = np.empty((len(below.numbers) - below.width,) * 2, self._dtype)
            self._world.swap_counted(outgoing, {below.parent: later} if below else {})
        with cancellable.working() as pause:
            found[0] = self._invert(0, whole, pause)[0]
        return structure.directory.pool(np.concatenate([found[k] for k in sorted(found)]))

    def _invert(self, index: int, later: Array, pause: Callable[[], None]) -> tuple[Array, Array]:
        columns = self._columns[index]
        if not len(columns.zero_pivots):
            return np.empty(0), later
        diagonal, front = kernel.invert(*columns, later, pause)
        return diagonal, front
