"""Which rank eliminates each unknown, and when.

The ranks are halved again and again, which gives a separator tree. An unknown is eliminated by the
smallest of these groups of ranks that has all its entries, in a dense front on the group's middle
rank. The unknowns that one rank has alone come first, in sparse fronts.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.parallel.cancellable import Cancellable
from dkz_mpi.parallel.ownership import trade
from dkz_mpi.precondition.cholesky import ordering
from dkz_mpi.precondition.cholesky.counts import NARROW, Counts
from dkz_mpi.precondition.cholesky.graph import Graph
from dkz_mpi.precondition.cholesky.split_gram import SplitGram
from dkz_mpi.precondition.cost import SECONDS
from dkz_mpi.rows.cholesky.reference import Fronts, Pause
from dkz_mpi.rows.select import cholesky
from dkz_mpi.system import Array

_NUMBER_BITS, _DEEPEST = 40, 63  # a sort key has an unknown's depth above the bits of its number
_LITTLE_FILL = 3  # times the matrix's entries, up to which the unknowns' own order is kept
# Work for each entry and each unknown of a rank's graph.
_OWN_WORK, _DEGREE_WORK, _DISSECTION_WORK = (20, 50), (100, 400), (500, 4000)
_MESH = 10  # dissecting a mesh takes so many times s^3 products, for a first separator of s
_MOST_GUESSED = 30  # times the work of ordering
IMPROVEMENT = 3
"""Dissection divides the work that minimum degree leaves by up to so much."""


class SeparatorNode(NamedTuple):
    """The front of a group of ranks. The first ``width`` of its unknowns ``numbers`` are pivots."""

    depth: int
    numbers: Array
    width: int
    parent: int
    """The rank that takes its Schur complement, or -1."""
    children: dict[int, Array]
    """By rank: where the rows of the Schur complement from there go."""

    @property
    def products(self) -> float:
        """The multiplications that eliminating its pivots takes."""
        return _products(np.array(self.width), np.array(len(self.numbers)))


class Subtree(NamedTuple):
    """The sparse fronts of a rank's own unknowns, as the kernel takes them."""

    fronts: Fronts
    entries: tuple[Array, ...]
    position: Array
    """The place of each unknown: the pivots, and then the rows of the rank's first node."""
    products: float
    work: float


def _products(widths: Array, heights: Array) -> float:
    """Sum ``w h (h - w) / 2 + w^3 / 6``, the multiplications for w pivots in a front of h rows."""
    below = np.subtract(heights, widths, dtype=float)
    return float((widths * (below * heights * 3 + np.square(widths, dtype=float))).sum() / 6)


class Plan:
    """This rank's share of the elimination. Making one is collective.

    ``pivots`` counts the unknowns that it has alone. ``nodes`` are the one for itself, and that of
    any group whose middle rank it is.
    """

    def __init__(self, world: World, gram: SplitGram, counts: Counts) -> None:
        self._gram, self._counts = gram, counts
        groups, (first, last) = _groups(world), gram.spans.T
        depths = sum(((first >= g.start) & (last < g.stop)).astype(np.int64) for g in groups[1:])
        self._is_own = (first == last) & ~gram.dense
        keys = (_DEEPEST - depths) << _NUMBER_BITS | gram.numbers.astype(np.int64)
        later = np.flatnonzero(~self._is_own)
        self._later = later[np.argsort(keys[later])]
        self.pivots, self._may_dissect = len(keys) - len(later), False
        self.height = math.ceil(math.log2(world.size))
        self.nodes = _nodes(world, groups, keys[self._later], self.height)
        self._is_banded = self._lies_near_diagonal()
        self._is_mixed, self._breadth = False, 0
        if not self._is_banded:
            graph = self._own_graph()
            self._is_mixed = ordering.is_well_mixed(graph, self.pivots)
            self._breadth = ordering.breadth(graph, self.pivots)

    def work_on_nodes(self, world: World) -> float:
        """Return the work on the separator tree: that of each depth's largest node. Collective."""
        work = np.zeros(self.height + 1)
        for node in self.nodes:
            work[node.depth] = node.products / self._counts.flops + 4 * len(node.numbers) ** 2
        world.reduce(work, "MAX")
        return float(work.sum())

    @property
    def work_of_ordering(self) -> float:
        """The work that `order` is expected to take on this rank."""
        rates = _DISSECTION_WORK if self._is_mixed else _DEGREE_WORK
        return self._work(_OWN_WORK if self._is_banded else rates)

    @property
    def guessed_work(self) -> float:
        """A guess at the work on this rank's own unknowns, before they are ordered.

        It holds for a mesh. So that other graphs are ordered in the end, it has a limit.
        """
        s = self._breadth
        products = min(_MESH * s**3, self.pivots * s**2 / 2)  # by dissection, or as a band
        return min(products / self._counts.flops, _MOST_GUESSED * self.work_of_ordering)

    def _work(self, rates: tuple[int, int]) -> float:
        return rates[0] * len(self._gram.graph.rows) + rates[1] * self.pivots

    def order(self, cancellable: Cancellable) -> Subtree:
        """Order this rank's own unknowns: as they come, or else by a library. Collective."""
        size, most = self.pivots, self._most_entries(cancellable)
        with cancellable.working() as pause:
            little = min(_LITTLE_FILL * len(self._gram.graph.rows) + size, most)
            found = self._analysed(np.arange(size), little, pause) if self._is_banded else None
            found = found or self._reordered(most, pause, cancellable.seconds_left)
            if found is None:
                raise MemoryError
        return found

    def _most_entries(self, cancellable: Cancellable) -> float:
        """Return how many entries of the factor fit in this rank's memory. Collective."""
        cancellable.reserve(80 * len(self._gram.graph.rows) + 300 * self.pivots)
        each = self._gram.dtype.itemsize
        return cancellable.room(each * (self.pivots * len(self._is_own) + 1.0)) / each

    def work_of_improving(self, subtree: Subtree) -> float:
        """Return the work of nested dissection on this rank, or 0 if that would not pay."""
        work = self._work(_DISSECTION_WORK)
        return work if self._may_dissect and subtree.work > IMPROVEMENT * work else 0

    def improved(self, cancellable: Cancellable, subtree: Subtree) -> Subtree:
        """Return the subtree reordered by nested dissection, where that pays. Collective."""
        most, work, found = self._most_entries(cancellable), self.work_of_improving(subtree), None
        with cancellable.working() as pause:
            if 0 < work * SECONDS < cancellable.seconds_left():
                order = ordering.in_groups(
                    ordering.nested_dissection, self._own_graph(), self.pivots
                )
                found = self._analysed(order, most, pause)
        return min(subtree, found or subtree, key=lambda some: some.work)

    def _own_graph(self) -> Graph:
        places = self._is_own.cumsum(dtype=np.int32) - 1
        return self._gram.graph.among(self._is_own).renamed(places)

    def _lies_near_diagonal(self) -> bool:
        """Whether a sample of the entries between own unknowns lies near the diagonal."""
        graph = self._gram.graph
        sample = Graph(*(ends[:: 1 + len(ends) // 1000] for ends in graph)).among(self._is_own)
        return int(np.abs(sample.rows - sample.columns).max(initial=0)) <= NARROW

    def _reordered(
        self, most: float, pause: Callable[[], None], seconds_left: Callable[[], float]
    ) -> Subtree | None:
        """Analyse the first order whose factor fits. Neither library can be interrupted."""
        graph, size = self._own_graph(), self.pivots
        methods = [(ordering.nested_dissection, _DISSECTION_WORK)]
        if not self._is_mixed:
            methods.insert(0, (ordering.minimum_degree, _DEGREE_WORK))
        for method, rates in methods:
            if self._work(rates) * SECONDS >= seconds_left():
                return self._analysed(np.arange(size), most, pause)
            if found := self._analysed(ordering.in_groups(method, graph, size), most, pause):
                self._may_dissect = method is ordering.minimum_degree
                return found
            pause()
        return None

    def _analysed(self, own: Array, most: float, pause: Pause) -> Subtree | None:
        """Return the symbolic factor for the positions ``own``, or None above ``most`` entries."""
        position = np.empty(len(self._is_own), np.int32)
        position[self._is_own], position[self._later] = own, np.arange(len(own), len(position))
        found = cholesky.analyse(*self._gram.graph, position, len(own), most, pause)
        if found is None:
            return None
        widths, heights = np.diff(found[0][0]), np.diff(found[0][1]).astype(float)
        products = _products(widths, heights)
        moves = float((heights * (heights / 2 + 10)).sum())
        return Subtree(*found[:3], products, products / self._counts.flops + moves)


def _groups(world: World) -> list[range]:
    """Return the groups of ranks that this rank is in, from all ranks down to itself."""
    groups = [range(world.size)]
    while len(group := groups[-1]) > 1:
        lower, upper = group[: len(group) // 2], group[len(group) // 2 :]
        groups.append(upper if world.rank in upper else lower)
    return groups


def _nodes(world: World, groups: list[range], keys: Array, height: int) -> list[SeparatorNode]:
    """Return the nodes that this rank hosts, deepest first. Collective.

    ``keys`` sort its shared unknowns by the depth of their groups, and then by their numbers.
    """
    nodes: list[SeparatorNode] = []
    hosts, outgoing = [group[len(group) // 2] for group in groups], dict[int, Array]()
    for depth in range(height, -1, -1):
        incoming = trade(world, outgoing) if depth < height else {}
        outgoing = {}
        if hosts[depth : depth + 1] != [world.rank]:
            continue
        if nodes:
            keys = np.unique(np.concatenate([keys[:0], *incoming.values()]))
        width = int(np.count_nonzero(keys >> _NUMBER_BITS == _DEEPEST - depth))
        parent = hosts[depth - 1] if width < len(keys) else -1
        children = {r: keys.searchsorted(some).astype(np.int32) for r, some in incoming.items()}
        nodes.append(
            SeparatorNode(depth, keys & ((1 << _NUMBER_BITS) - 1), width, parent, children)
        )
        outgoing = {parent: keys[width:]} if parent >= 0 else {}
    return nodes
