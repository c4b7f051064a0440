"""The factor L over the ranks: making it, solving with it, and the diagonal of the inverse.

A pivot that rounding has swallowed is *grounded*: its column of L is that of the identity. Vectors
are in blocks, with a column for each right-hand side. All is collective.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dkz_mpi.parallel.cancellable import Cancellable
from dkz_mpi.parallel.directory import Directory
from dkz_mpi.precondition.cholesky.plan import Node, Plan, Subtree
from dkz_mpi.precondition.cholesky.split_gram import SplitGram
from dkz_mpi.rows import twice
from dkz_mpi.rows.cholesky.reference import PROBES, Fronts, Pause, single_front
from dkz_mpi.rows.select import cholesky
from dkz_mpi.system import Array

_ROUNDING = {1: 1e-13, 2: 1e-26}  # by planes: the Rayleigh quotient that a pivot must exceed


class Piece(NamedTuple):
    """The columns of L that one rank holds of a subtree or a node."""

    fronts: Fronts
    values: Array
    zero_pivots: Array


class Structure:
    """What factors with the same entries share."""

    def __init__(
        self, cancellable: Cancellable, spread: SplitGram, plan: Plan, subtree: Subtree, n: int
    ) -> None:
        self.spread, self.subtree, self.nodes = spread, subtree, plan.nodes
        self.height, self.own = plan.height, plan.pivots
        numbers = np.empty_like(spread.numbers)
        numbers[subtree.position] = spread.numbers
        pivots = [numbers[: self.own], *(node.numbers[: node.width] for node in self.nodes)]
        self.directory = Directory(cancellable.world, n, np.concatenate(pivots))
        self.cuts = np.cumsum([len(some) for some in pivots[:-1]])
        self.fill, highest, stacked = cholesky.room_for(subtree.fronts)
        self.fill += sum(node.width * len(node.numbers) for node in self.nodes)
        squares = [len(node.numbers) ** 2 for node in self.nodes]
        arriving = sum(len(at) ** 2 for node in self.nodes for at in node.children.values())
        self._room = max(highest**2 + stacked + squares[0], 2 * max(squares) + arriving)

    def nbytes(self, planes: int) -> float:
        """At the peak of making a factor, on this rank."""
        vectors = 30 * len(self.spread.numbers)
        return float(self.spread.dtype.itemsize * (self.fill + planes * self._room + vectors))

    def levels(self) -> Iterator[tuple[int, Node | None, Node | None]]:
        """From the deepest: this rank's node there with its index from 1, and its node below."""
        by_depth = {node.depth: node for node in self.nodes}
        for depth in range(self.height, -1, -1):
            node, below = by_depth.get(depth), by_depth.get(depth + 1)
            index = 1 + (node is not self.nodes[0])
            yield index, node, below if below and below.parent >= 0 else None


class Lower:
    """Of the Gram matrix with more on its ``diagonal``. An infinite entry grounds its unknown."""

    def __init__(
        self, cancellable: Cancellable, structure: Structure, diagonal: Array, planes: int
    ) -> None:
        self._world, self._structure, self._tolerance = (
            cancellable.world,
            structure,
            _ROUNDING[planes],
        )
        self._dtype, self._pieces = structure.spread.dtype, list[Piece]()
        values = structure.spread.values(planes)
        cancellable.reserve(structure.nbytes(planes))
        extras = np.split(structure.directory.fetch(diagonal), structure.cuts)
        with cancellable.working() as pause:
            own = [*self._subtree(values, extras[0], pause)]
        update: list[Array] = []
        for index, node, below in structure.levels():
            sizes = {rank: len(at) for rank, at in node.children.items()} if node else {}
            with cancellable.working():
                fronts = {r: np.empty((planes, k, k), self._dtype) for r, k in sizes.items()}
                probes = {r: np.empty((k, PROBES)) for r, k in sizes.items()}
            for incoming in (probes, fronts):
                self._world.swap_counted({below.parent: update.pop()} if below else {}, incoming)
            with cancellable.working() as pause:
                if node:
                    own = own or self._assembled(node, fronts, probes, planes)
                    update = self._eliminate(node, own, extras[index], pause)
        zero_pivots = np.concatenate([piece.zero_pivots for piece in self._pieces])
        self.zero_pivots = structure.directory.pool(zero_pivots)

    def _subtree(self, values: Array, diagonal: Array, pause: Pause) -> tuple[Array, Array]:
        """Eliminate this rank's own unknowns. Returns its first front, and the probes of that."""
        spread, (fronts, entries, position, *_) = self._structure.spread, self._structure.subtree
        probes, seed = np.zeros((len(position), PROBES)), self._world.rank + 1
        factor, zero_pivots, front = cholesky.factorise(
            fronts, entries, values, diagonal, probes, self._tolerance, seed, pause
        )
        self._pieces.append(Piece(fronts, factor, zero_pivots))
        probes = probes[len(diagonal) :].copy()
        if spread.rows.in_dense_rows.any():
            self._add_dense_rows(front, probes, position - len(diagonal), pause)
        return front, probes

    def _add_dense_rows(self, front: Array, probes: Array, position: Array, pause: Pause) -> None:
        spread = self._structure.spread
        where = np.argsort(spread.numbers, kind="stable")
        np.negative(front, out=front)
        for columns, values in spread.rows.dense(spread.scales):
            at = where[spread.numbers.searchsorted(spread.rows.numbers[columns], sorter=where)]
            rows = np.zeros((len(front), len(values), len(probes)), self._dtype)
            rows[0][:, position[at]] = values
            cholesky.subtract_gram(front, rows, pause)
        np.negative(front, out=front)
        random = np.random.default_rng(self._world.rank).standard_normal(probes.shape)
        probes += np.sqrt(np.abs(front[0].diagonal()))[:, None] * random

    def _assembled(
        self, node: Node, fronts: dict[int, Array], probes: dict[int, Array], planes: int
    ) -> list[Array]:
        size = len(node.numbers)
        front, sums = np.zeros((planes, size, size), self._dtype), np.zeros((size, PROBES))
        for rank, places in node.children.items():
            cholesky.extend_add(front, fronts.pop(rank), places)
            sums[places] += probes[rank]
        return [front, sums]

    def _eliminate(
        self, node: Node, own: list[Array], diagonal: Array, pause: Pause
    ) -> list[Array]:
        """Empties ``own``, a front and its probes. Returns the same of the Schur complement."""
        probes, front, width = own.pop(), own.pop(), node.width
        each, extra = np.arange(width), np.zeros((len(front), width), self._dtype)
        extra[0], pivots = diagonal, front[:, each, each]
        twice.add(pivots, extra)
        front[:, each, each] = pivots
        zero_pivots = cholesky.eliminate(front, width, probes, self._tolerance, pause)
        values = front[0, :width].reshape(-1)
        values = values if values.size == front.size else values.copy()
        self._pieces.append(Piece(single_front(width, len(node.numbers)), values, zero_pivots))
        return [front[:, width:, width:].copy(), probes[width:].copy()]

    def solve(self, block: Array, forward: bool = True, backward: bool = True) -> Array:
        """With L, with its adjoint, or with both, in which case grounded unknowns come out as 0."""
        structure, shape = self._structure, block.shape
        if self._dtype.kind == "c":
            block = block.astype(complex, copy=False)
        flat = np.ascontiguousarray(block).view(self._dtype)
        parts = np.split(structure.directory.fetch(flat), structure.cuts)
        heights = len(structure.subtree.position), *(len(node.numbers) for node in structure.nodes)
        xs = [np.zeros((height, flat.shape[1]), self._dtype) for height in heights]
        for x, part in zip(xs, parts, strict=True):
            x[: len(part)] = part
        if forward:
            self._pool(xs)
        for x, piece in zip(xs, self._pieces, strict=True) if forward and backward else ():
            x[np.flatnonzero(piece.zero_pivots)] = 0
        if backward:
            self._disperse(xs)
        found = np.concatenate([x[: len(part)] for x, part in zip(xs, parts, strict=True)])
        return structure.directory.pool(found).view(block.dtype).reshape(shape)

    def _substitute(self, index: int, x: Array, backward: bool) -> None:
        if len((piece := self._pieces[index]).zero_pivots):
            cholesky.substitute(piece.fronts, piece.values, x, backward)

    def _pool(self, xs: list[Array]) -> None:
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

    def _disperse(self, xs: list[Array]) -> None:
        for index, node, below in reversed(list(self._structure.levels())):
            if node:
                self._substitute(index, xs[index], True)
            outgoing = {r: xs[index][at] for r, at in node.children.items()} if node else {}
            target = xs[1 + (below is not self._structure.nodes[0])] if below else None
            incoming = {below.parent: target[below.width :]} if below and target is not None else {}
            self._world.swap_counted(outgoing, incoming)
        xs[0][self._structure.own :] = xs[1]
        self._substitute(0, xs[0], True)

    def inverse_diagonal(self, cancellable: Cancellable) -> Array:
        """Of ``L L^H``, with 0 for a grounded unknown."""
        structure, found = self._structure, dict[int, Array]()
        cancellable.reserve(structure.nbytes(2) - structure.fill * self._dtype.itemsize)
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
        piece = self._pieces[index]
        return (
            cholesky.invert(*piece, later, pause)
            if len(piece.zero_pivots)
            else (np.empty(0), later)
        )
