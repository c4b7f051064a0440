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
from dkz_mpi.parallel.directory import Shipment
from dkz_mpi.precondition.cholesky import ordering
from dkz_mpi.precondition.cholesky.arrangement import Arrangement
from dkz_mpi.precondition.cost import SECONDS
from dkz_mpi.precondition.gram import metis
from dkz_mpi.precondition.gram.counts import Counts
from dkz_mpi.precondition.gram.graph import Graph
from dkz_mpi.rows.select import kernel
from dkz_mpi.system import Array

_NUMBER_BITS, _DEEPEST = 40, 63  # a sort key has an unknown's depth above the bits of its number
# Work for each entry and each unknown of a rank's graph.
_DEGREE_WORK, _DISSECTION_WORK = (100, 400), (500, 4000)
_MESH = 10  # dissecting a mesh takes so many times s^3 products, for a first separator of s
_MOST_GUESSED = 30  # times the work of ordering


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

    fronts: tuple[Array, ...]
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

    def __init__(self, world: World, arrangement: Arrangement, counts: Counts) -> None:
        self.arrangement, self._counts = arrangement, counts
        groups, (first, last) = _groups(world), arrangement.spans.T
        depths = sum(((first >= g.start) & (last < g.stop)).astype(np.int64) for g in groups[1:])
        self._is_own = (first == last) & ~arrangement.dense
        keys = (_DEEPEST - depths) << _NUMBER_BITS | arrangement.numbers.astype(np.int64)
        later = np.flatnonzero(~self._is_own)
        self._later = later[np.argsort(keys[later])]
        self.pivots = len(keys) - len(later)
        self.height = math.ceil(math.log2(world.size))
        self.nodes = _nodes(world, groups, keys[self._later], self.height)
        s = arrangement.breadth()
        guess = min(_MESH * s**3, self.pivots * s**2 / 2) / counts.flops  # dissected, or as a band
        # Minimum degree is quicker, but with large separators it leaves several times the work.
        self._ordering, self.work_of_ordering = ordering.minimum_degree, self._work(_DEGREE_WORK)
        if guess > (dissection := self._work(_DISSECTION_WORK) + metis.START):
            self._ordering, self.work_of_ordering = ordering.nested_dissection, dissection
        self.guessed_work = min(guess, _MOST_GUESSED * self.work_of_ordering)
        """On its own unknowns, as for a mesh. It is capped, so any graph is ordered at last."""

    def work_on_nodes(self, world: World) -> float:
        """Return the work on the separator tree: that of each depth's largest node. Collective."""
        work = np.zeros(self.height + 1)
        for node in self.nodes:
            work[node.depth] = node.products / self._counts.flops + 4 * len(node.numbers) ** 2
        world.reduce(work, "MAX")
        return float(work.sum())

    def _work(self, rates: tuple[int, int]) -> float:
        return rates[0] * len(self.arrangement.graph.rows) + rates[1] * self.pivots

    def order(self, cancellable: Cancellable) -> Subtree:
        """Order this rank's own unknowns. Collective."""
        size, entries = self.pivots, len(self.arrangement.graph.rows)
        cancellable.reserve(80 * entries + 300 * size)
        each = 8 * self._counts.real_parts
        most = cancellable.room(each * (size * len(self._is_own) + 1.0)) / each
        with cancellable.working() as pause:
            position = np.arange(size)
            # Neither library can be interrupted.
            if self.work_of_ordering * SECONDS < cancellable.seconds_left():
                position = self._ordering(self._own_graph(), size)
            if not (found := self._analysed(position, most, pause)):
                raise MemoryError
        return found

    def _own_graph(self) -> Graph:
        places = self._is_own.cumsum(dtype=np.int32) - 1
        return self.arrangement.graph.among(self._is_own).renamed(places)

    def _analysed(self, own: Array, most: float, pause: Callable[[], None]) -> Subtree | None:
        """Return the symbolic factor for the positions ``own``, or None above ``most`` entries."""
        position = np.empty(len(self._is_own), np.int32)
        position[self._is_own], position[self._later] = own, np.arange(len(own), len(position))
        found = kernel.analyse(*self.arrangement.graph, position, len(own), most, pause)
        if found is None:
            return None
        fronts, entries, position = found
        widths, heights = np.diff(fronts[0]), np.diff(fronts[1]).astype(float)
        products = _products(widths, heights)
        moves = float((heights * (heights / 2 + 10)).sum())
        return Subtree(fronts, entries, position, products, products / self._counts.flops + moves)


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
    hosts, outgoing, parent = [group[len(group) // 2] for group in groups], keys[:0], -1
    for depth in range(height, -1, -1):
        shipment = Shipment(world, np.full(len(outgoing), parent))
        incoming, outgoing = shipment.send(outgoing), keys[:0]
        if hosts[depth : depth + 1] != [world.rank]:
            continue
        if nodes:
            keys = np.unique(incoming)
        width = int(np.count_nonzero(keys >> _NUMBER_BITS == _DEEPEST - depth))
        parent, outgoing = hosts[depth - 1] if width < len(keys) else -1, keys[width:]
        places = keys.searchsorted(incoming).astype(np.int32)
        children = {rank: places[span] for rank, span in shipment.arrivals.items()}
        nodes.append(
            SeparatorNode(depth, keys & ((1 << _NUMBER_BITS) - 1), width, parent, children)
        )
    return nodes
