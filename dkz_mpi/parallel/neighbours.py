"""The route between neighbours, for trees whose inner nodes are relays.

Such a tree is a weighted sum of its leaves' steps, so nothing has to pass through its root. Each
rank owns some unknowns and runs the method on them. Only a leaf whose rows lie on several ranks
still sends along its own path.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np

from dkz_mpi.parallel import ownership
from dkz_mpi.parallel.forest import Forest
from dkz_mpi.parallel.halo import Pattern, ThinExchange, WideExchange
from dkz_mpi.parallel.requests import Reply, Request, RowVector, Sweep, norms_wanted, reads_x
from dkz_mpi.parallel.route import Head, Network, Route, SubnetworkSteps
from dkz_mpi.parallel.space import Space
from dkz_mpi.parallel.workspace import Sums
from dkz_mpi.rows.columns import as_array
from dkz_mpi.rows.select import dot, in_range
from dkz_mpi.system import Array
from dkz_mpi.tree.layout import Layout
from dkz_mpi.tree.subnetworks import Subnetwork

T = TypeVar("T")
P = ParamSpec("P")

_WIDE = 0.75  # of the largest possible halos, from which every rank simply takes every column


class NeighbourNetwork(Network):
    """Each rank owns some unknowns. Without a ``pattern``, every rank takes every column."""

    def __init__(self, layout: Layout, forest: Forest, unknowns: int) -> None:
        super().__init__(layout, forest, unknowns)
        world, self.coordinator = self.world, 0
        self.root = next(index for index in forest.local if forest.stages[index].parent < 0)
        touched = forest.columns[self.root]
        counts = world.allgather(len(touched))
        self.pattern: Pattern | None = None
        halos = max(sum(counts) - unknowns, 0)
        if halos >= _WIDE * (world.size - 1) * unknowns:
            forest.columns[self.root] = range(unknowns)
            self.ownership = ownership.Ownership(world, unknowns)
            if world.size == 1:  # which has no collectives
                owners = np.zeros(unknowns, np.int8)
                self.pattern = Pattern.find(self.ownership, range(unknowns), owners)
        else:
            self.ownership, owners = ownership.assign(world, unknowns, touched, counts)
            self.pattern = Pattern.find(self.ownership, touched, owners)
        with world.together():
            forest.settle()

    def open(self, dtype: np.dtype[Any]) -> Route:
        return NeighbourRoute(self, dtype)


class NeighbourRoute(Route):
    """A pass is a halo exchange, work on the local rows, and the reverse exchange."""

    def __init__(self, network: NeighbourNetwork, dtype: np.dtype[Any]) -> None:
        super().__init__(network, dtype)
        self.space = Space(network.ownership, dtype, self.world, self._announce)
        self._announced: Array | None = None
        self._sends_early = network.pattern is None or len(set(self.world.hosts)) > 1
        root, owned = self._traversal.roots[network.root], network.ownership
        self._exchange: ThinExchange | WideExchange
        if network.pattern is None:
            self._exchange = WideExchange(owned, root.received, root.x)
            self.space.carry = self._exchange.carry
        else:
            self._exchange = ThinExchange(owned, network.pattern, root.received, root.x)

    def _announce(self, x: Array) -> None:
        """Start to disperse x early. On one host, halos gain nothing."""
        if self._sends_early:
            self._finish_announced()
            self._exchange.start_dispersion(x)
            self._announced = x

    def _finish_announced(self) -> None:
        """Complete any dispersion that was started early."""
        if self._announced is not None:
            self._exchange.finish_dispersion()
            self._announced = None

    def ask(self, request: Request, x: Array) -> Reply:
        exchange, traversal, is_under_way = self._exchange, self._traversal, self._announced is x
        self._finish_announced()
        if reads_x(request) and not is_under_way:
            exchange.start_dispersion(x)
            exchange.finish_dispersion()
        traversal.run(request)
        if traversal.pools_vector:
            exchange.start_pooling()
        mine = traversal.workspace.sums
        if isinstance(request, Sweep) and request.tracked:
            return self._tracked(exchange.finish_pooling(), mine)
        # The norms that are wanted are summed while the vector travels.
        norm = math.hypot(mine.norm, getattr(request, "own_norm", 0))
        norms = (norm, mine.data_norm, mine.unit_norm)[: norms_wanted(request)]
        totals = self.space.hypots(*norms) if norms else ()
        return Reply(exchange.finish_pooling() if traversal.pools_vector else x[:0], *totals)

    def _tracked(self, step: Array, mine: Sums) -> Reply:
        """The reply to a tracked sweep. One sum gives the step's length too."""
        figures = dot(step, step), mine.unit_norm * mine.unit_norm, mine.gain
        square, unit_square, gain = self.space.sums(*figures)
        length = math.sqrt(square) if in_range(square) else 0.0
        return Reply(step, unit_norm=math.sqrt(unit_square), gain=gain, length=length)

    def shared(self, task: Callable[P, T]) -> Callable[P, T]:
        return task

    def _close(self) -> None:
        self._finish_announced()
        super()._close()
        self._exchange.close()

    def subnetwork_steps(self, subnetworks: Sequence[Subnetwork]) -> Iterator[SubnetworkSteps]:
        """Yield one subnetwork after another, with the other leaves idle. Often there is one."""
        tree, leaf_omega = self.network.layout.tree, self._leaf_omega
        head = Head(self.space, slice(None), as_array(self.network.ownership.owned))

        def apply(vectors: Mapping[int, Array]) -> dict[int, Array]:
            linear = Sweep(RowVector.ZERO)
            return {position: self.ask(linear, x).vector for position, x in vectors.items()}

        for position, subnetwork in enumerate(subnetworks):
            alone, leaves = np.zeros_like(leaf_omega), list(subnetwork.leaves)
            above = tree.path_weights[subnetwork.head] if subnetwork.head >= 0 else 1.0
            alone[leaves] = leaf_omega[leaves] / above
            self._traversal.relax(tree, alone)
            yield SubnetworkSteps({position: head}, apply)
        self._traversal.relax(tree, leaf_omega)
