"""The route along the tree, for trees whose inner nodes hold equations.

The root's rank owns every unknown, and alone runs the method. Its request goes down the edges as
the header of the estimate, and the other ranks do what the headers say. So an iteration is the
paper's: one message down each edge, and one up.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from math import hypot
from typing import Any, ParamSpec, TypeVar

import numpy as np

from dkz_mpi.errors import RankLostError
from dkz_mpi.node_update import NodeUpdate
from dkz_mpi.parallel.forest import Forest
from dkz_mpi.parallel.ownership import SoleOwnership
from dkz_mpi.parallel.requests import Call, Reply, Request, RowVector, Sweep
from dkz_mpi.parallel.route import Head, Network, Route, SubnetworkSteps
from dkz_mpi.parallel.space import alone
from dkz_mpi.parallel.trace import Trace
from dkz_mpi.parallel.traversal import Traversal
from dkz_mpi.parallel.workspace import Workspace
from dkz_mpi.system import Array
from dkz_mpi.tree.layout import Layout
from dkz_mpi.tree.subnetworks import Subnetwork

T = TypeVar("T")
P = ParamSpec("P")

_END = Call(-1)


class TreeNetwork(Network):
    """The rank of the tree's root owns every unknown, and is the coordinator.

    If it ``is_observed`` by the caller, every node gets all of x, and not only what it touches.
    """

    def __init__(self, layout: Layout, forest: Forest, unknowns: int, is_observed: bool) -> None:
        super().__init__(layout, forest, unknowns)
        self.coordinator = forest.stages[0].rank
        with self.world.together():
            for index in forest.columns if is_observed else forest.columns.keys() & {0}:
                forest.columns[index] = range(unknowns)
            forest.settle()
            self.ownership = SoleOwnership(self.world, unknowns, self.coordinator)

    def open(self, dtype: np.dtype[Any]) -> Route:
        return TreeRoute(self, dtype)


class TreeRoute(Route):
    """A pass is one dispersion down the tree and one pooling up, which the coordinator starts."""

    def __init__(self, network: TreeNetwork, dtype: np.dtype[Any]) -> None:
        super().__init__(network, dtype)
        self.space = alone(len(network.ownership.owned), dtype, self.world)
        self._tasks: list[Callable[..., object]] = []
        self._is_between_passes = True

    def ask(self, request: Request, x: Array) -> Reply:
        root, self._is_between_passes = self._traversal.roots[0], False
        root.received[...] = x
        self._traversal.run(request)
        sums, self._is_between_passes = self._traversal.workspace.sums, True
        norm = hypot(sums.norm, getattr(request, "own_norm", 0))
        return Reply(root.x, norm, sums.data_norm, sums.unit_norm, sums.gain)

    def observe(self, node_update: NodeUpdate | None, trace: Trace | None) -> None:
        """Have the iterations run the caller's update, or be recorded. Every rank calls this."""
        self._traversal.observe(self.network.layout, node_update, trace)
        self.is_observed = True

    def shared(self, task: Callable[P, T]) -> Callable[P, T]:
        call = Call(len(self._tasks))
        self._tasks.append(task)

        def start(*args: P.args, **local: P.kwargs) -> T:
            self._is_between_passes = False
            self._traversal.run(call)
            self.world.broadcast(args, self.network.coordinator)
            answer = task(*args, **local)
            self._is_between_passes = True
            return answer

        return task if self.world.size == 1 else start

    def _conduct(self, job: Callable[[], T]) -> T | None:
        answer = None
        error: BaseException | None = None
        if self.world.rank == self.network.coordinator:
            try:
                answer = job()
            except (Exception, SystemExit) as caught:
                can_tell = self._is_between_passes or caught is self.world.agreed
                if isinstance(caught, RankLostError) or not can_tell:
                    raise
                error = caught
            self._traversal.run(_END)
        else:
            error = self._serve()
        self.world.agree(error)
        return answer

    def _serve(self) -> BaseException | None:
        """Carry out the coordinator's requests until the last. Returns any error that all know."""
        error = None
        while (request := self._traversal.run(None)) != _END:
            if isinstance(request, Call):
                args: tuple[object, ...] = self.world.broadcast(None, self.network.coordinator)
                try:
                    self._tasks[request.task](*args)
                except (Exception, SystemExit) as caught:
                    if caught is not self.world.agreed:
                        raise
                    error = caught  # the coordinator has it too, and will call the end
        return error

    def subnetwork_steps(self, subnetworks: Sequence[Subnetwork]) -> Iterator[SubnetworkSteps]:
        """Yield all subnetworks at once, each with its vectors on the rank of its head."""
        forest = self.network.forest
        first = {s.node: index for index, s in enumerate(forest.stages) if s.weight is not None}
        with self.world.together():
            part = forest.below([[first[top] for top in sub.tops] for sub in subnetworks])
            traversal = Traversal(self, part, Workspace(self._vectors, self.network.caches))
            traversal.relax(self.network.layout.tree, self._leaf_omega)
            heads = {position: self._head(part, position) for position in traversal.roots}
        self.world.in_flight.append(traversal)
        yield SubnetworkSteps(heads, partial(self._apply, traversal))
        traversal.close()
        self.world.in_flight.remove(traversal)

    def _head(self, forest: Forest, root: int) -> Head:
        """Number a subnetwork's own columns from 0, whatever other columns its head has."""
        own = np.zeros(len(forest.columns[root]), bool)
        for child in forest.children[root]:
            own[forest.places[child]] = True
        return Head(alone(len(own), self.dtype), np.flatnonzero(own), np.arange(own.sum()))

    def _apply(self, traversal: Traversal, vectors: Mapping[int, Array]) -> dict[int, Array]:
        for position, root in traversal.roots.items():
            root.received[...] = vectors[position]
        traversal.run(Sweep(RowVector.ZERO))
        return {position: root.x for position, root in traversal.roots.items()}
