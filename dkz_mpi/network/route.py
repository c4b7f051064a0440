"""How estimates disperse and steps pool: what the two routes have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np

from dkz_mpi.comm import alerts
from dkz_mpi.comm.world import World
from dkz_mpi.kernels.block import Block
from dkz_mpi.kernels.columns import Places
from dkz_mpi.kernels.reference import SIDES
from dkz_mpi.network.forest import Forest
from dkz_mpi.network.orders import PRODUCT, SWEEP, Asking, Order, Reply, Request
from dkz_mpi.network.ownership import Ownership
from dkz_mpi.network.space import Space
from dkz_mpi.network.traversal import Traversal
from dkz_mpi.network.work import RowVectors, SideWork, Work, row_vectors
from dkz_mpi.system import Array
from dkz_mpi.tree.layout import Layout
from dkz_mpi.tree.subnetworks import Subnetwork

T = TypeVar("T")
P = ParamSpec("P")


class Network(ABC):
    """What stays the same from one solve to the next. Making one is collective."""

    coordinator: int
    ownership: Ownership

    def __init__(self, layout: Layout, forest: Forest, unknowns: int) -> None:
        self.layout, self.forest, self.world = layout, forest, forest.world
        self.unknowns = unknowns
        forest.gather_columns(unknowns)

    def relax(self, omega: Array, damp: float = 0.0) -> None:
        """Set the relaxation of this rank's rows, given that of each node."""
        for index, sweeper in self.forest.sweepers.items():
            stage = self.forest.stages[index]
            sweeper.relax(omega[stage.node : stage.node + stage.nodes], damp)

    @abstractmethod
    def open(self, dtype: np.dtype[Any]) -> Route:
        """The route of a new solve, whose vectors have this type."""


class Head(NamedTuple):
    """The vectors that enter a subnetwork. Its own columns are at ``places``, with ``numbers``."""

    space: Space
    places: Places
    numbers: Array


class Probe(NamedTuple):
    """Some subnetworks' own linear steps, times their weights. Both are keyed by position.

    Every rank calls ``apply``, with a vector for each of its ``heads``.
    """

    heads: Mapping[int, Head]
    apply: Callable[[Mapping[int, Array]], Mapping[int, Array]]


class Route(ABC):
    """The buffers and requests of one solve. The ranks of ``space.team`` ask it for passes."""

    space: Space

    def __init__(self, network: Network, dtype: np.dtype[Any]) -> None:
        self.network, self.world, self.dtype = network, network.world, dtype
        self.passes = self.cost = 0.0
        """Over all the rows so far, and the sum of their `Order.cost`."""
        self.amplification = 1.0
        """How much the leaves' over-relaxation can magnify a rounding error."""
        self.lane = 0
        """That of the right-hand side which is asking."""
        self._vectors: RowVectors = {}
        self._traversals = [Traversal(network.forest, dtype, Work(self._vectors))]
        self._traversal = self._traversals[0]
        self.nothing = np.empty(0, dtype)
        """The part of a vector that a rank outside the team has."""

    def load(self, sides: Mapping[int, Array], lanes: int = 1) -> None:
        """Take each block's part of b, by its start, and make room for so many ``lanes``.

        With several, each has a copy of b, to be written to. Every rank calls this, before `relax`.
        """
        for start, b in sides.items():
            copies = [b.astype(self.dtype, copy=lanes > 1) for _ in range(lanes)]
            self._vectors[start] = list(map(row_vectors, copies))
        if lanes > 1:
            self._side_work = SideWork(self._vectors)
            self._traversals.append(Traversal(self.network.forest, self.dtype, self._side_work))
            self._everyone = Space(Ownership(self.world, 0), self.dtype, World())
            self._side_pass = self.shared(self._side_pass_everywhere)

    def row_vector(self, block: Block, which: int, lane: int) -> Array:
        """One of the vectors that this solve keeps beside a block."""
        return self._vectors[block.start][lane][which]

    def ask(self, order: Order, x: Array) -> Reply:
        """One dispersion and one pooling. Collective over the team."""
        self.passes, self.cost = self.passes + order.share, self.cost + order.cost
        return self._ask(order._replace(lane=self.lane) if self.lane else order, x)

    def ask_sides(self, requests: Mapping[int, Request]) -> list[Reply]:
        """One pass for the requests of up to `SIDES` lanes, which are alike but for
        their numbers."""
        vectors = np.zeros((self.space.length, SIDES), self.dtype)
        for k, (_, x) in enumerate(requests.values()):
            vectors[:, k] = x
        orders = [order._replace(lane=lane) for lane, (order, _) in requests.items()]
        self.passes += 2 * orders[0].share  # about what it costs
        self.cost += 2 * orders[0].cost
        return self._side_pass(orders, x=vectors)

    def _side_pass_everywhere(self, orders: list[Order], x: Array | None = None) -> list[Reply]:
        work, count = self._side_work, len(orders)
        work.orders, order = orders, orders[0]._replace(t=1.0, f=float(any(o.f for o in orders)))
        vectors = np.ascontiguousarray(self._carry(self._traversals[1], order, x)[:, :count].T)
        norms, units, others = work.figures[:, :count].tolist()
        if order.kind == SWEEP and order.target:
            units, others = self._everyone.hypots(*units), self._everyone.sums(*others)
        elif any(each.is_weighed for each in orders):
            found = self._everyone.hypots(*norms, *units, *others)
            norms, units, others = found[:count], found[count:-count], found[-count:]
        elif order.kind == PRODUCT:
            norms = self._everyone.hypots(*norms)
        return list(map(Reply, vectors, norms, units, others))

    def relax(self, leaf_omega: Array) -> None:
        """Scale each node's net step by its ``leaf_omega``. Every rank must set the same."""
        tree, self._leaf_omega = self.network.layout.tree, leaf_omega
        for traversal in self._traversals:
            traversal.relax(tree, leaf_omega)
        self.amplification = max(
            1.0, sum(tree.path_weights[v] * leaf_omega[v] for v in tree.leaves)
        )

    def serve(self, asking: Asking[T]) -> T:
        """Make the passes that ``asking`` asks for, and return what it returns."""
        try:
            request = next(asking)
            while True:
                request = asking.send(self.ask(*request))
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]

    def _close(self) -> None:
        """Give the requests back to MPI, after a solve that did not break off."""
        for traversal in self._traversals:
            traversal.close()
        if len(self._traversals) > 1:
            self._everyone.close()
        self.world.in_flight.remove(self)
        # What a signal asked for still stands.
        self.world.alerts = (
            self.world.alerts | self.space.alerts(alerts.SIGNALLED)
        ) & alerts.SIGNALLED

    @abstractmethod
    def _ask(self, order: Order, x: Array) -> Reply: ...

    @abstractmethod
    def _carry(self, traversal: Traversal, order: Order, x: Array | None) -> Array:
        """Disperse and pool, with every rank knowing the order. Returns this rank's part."""

    @abstractmethod
    def shared(self, task: Callable[P, T]) -> Callable[P, T]:
        """Let the team start a ``task`` that is collective over all ranks.

        All ranks share the same tasks, in order, before `conduct`. Ranks outside the team get the
        positional arguments, and the defaults of the others.
        """

    def conduct(self, job: Callable[[], T]) -> T | None:
        """Run ``job`` on the team, while any other ranks serve it. Collective.

        An error that the ranks have agreed on is raised on all. Any other may leave them in the
        middle of an exchange. It is then raised on its own rank, whose caller must tell the
        others or abort the job.
        """
        self.world.in_flight.append(self)
        try:
            answer = self._conduct(job)
        except BaseException as error:
            if error is self.world.agreed or self.world.size == 1:
                self._close()
            raise
        self._close()
        return answer

    def _conduct(self, job: Callable[[], T]) -> T | None:
        return job()

    @abstractmethod
    def probes(self, subnetworks: Sequence[Subnetwork]) -> Iterator[Probe]:
        """Probes that between them cover the subnetworks. Collective over all ranks."""
