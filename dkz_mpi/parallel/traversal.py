"""Carry a request down the edges of this rank's stages, and its reply back up.

Every request goes through the paper's `disperse` and `pool`. A sweep updates the estimate on its
way down. Any other request hands x on unchanged, and pools the sum of the blocks' results.

No rank can block another for good: all ranks take the stages in one order, parents first, and
every receive is posted before its sender can need it.
"""

from __future__ import annotations

import struct
from collections.abc import Callable
from operator import attrgetter
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike

from dkz_mpi import kaczmarz
from dkz_mpi.comm import tags
from dkz_mpi.kaczmarz import Node
from dkz_mpi.node_update import NodeUpdate
from dkz_mpi.parallel.forest import Forest
from dkz_mpi.parallel.own_update import OwnUpdate
from dkz_mpi.parallel.requests import (
    HEADER_BYTES,
    Call,
    Request,
    Sweep,
    cost,
    decode,
    encode,
    returns_vector,
)
from dkz_mpi.parallel.trace import Trace
from dkz_mpi.parallel.workspace import Sums, Workspace
from dkz_mpi.rows.columns import Places, add, take
from dkz_mpi.system import Array
from dkz_mpi.tree.layout import Layout
from dkz_mpi.tree.tree import Tree

_REPLY_HEADER = struct.Struct("=q4d")  # the alerts, and the `Sums`


class _Solve(Protocol):
    dtype: np.dtype[Any]
    cost: float
    """Of all requests so far."""


class _LocalEdge:
    """To a ``child`` on this rank, whose unknowns are at ``places`` in its parent's vector."""

    def __init__(self, traversal: Traversal, child: Node, places: Places) -> None:
        self._traversal, self._child, self._places = traversal, child, places

    def send_estimate(self, x: Array) -> None:
        take(self._child.received, x, self._places)

    def wait_until_sent(self) -> None:
        """Nothing travels."""

    def add_step(self, x: Array) -> None:
        if self._traversal.pools_vector:
            add(x, self._places, self._child.x)


class _RemoteEdge:
    """This rank's end of the edge above stage ``child``, which joins two ranks.

    A message is a header and a vector, in one buffer. Messages between two ranks are told apart by
    their order, so receives must be posted by ``turn``, which is the order of sending.
    """

    def __init__(self, traversal: Traversal, child: int, dtype: DTypeLike) -> None:
        self._traversal, forest = traversal, traversal.forest
        self._world, self._workspace = forest.world, traversal.workspace
        parent = forest.stages[child].parent
        is_child_here = forest.stages[child].rank == forest.world.rank
        here, there = (child, parent) if is_child_here else (parent, child)
        self._places = slice(0) if is_child_here else forest.places[child]

        head = HEADER_BYTES // 8
        doubles = head + len(forest.columns[child]) * np.dtype(dtype).itemsize // 8
        outgoing, incoming = np.zeros(doubles), np.zeros(doubles)
        self._header_out, self.header_in = (v[:head].data.cast("B") for v in (outgoing, incoming))
        self.vector_out, self.vector_in = (v[head:].view(dtype) for v in (outgoing, incoming))

        comm, peer = forest.world.comm, forest.stages[there].rank
        self.name = f"the edge from {forest.name(there)} to {forest.name(here)}"
        # When a rank falls silent, everyone ends up waiting. Its parent's patience runs out first,
        # so that the edge named is the faulty one; a silent root is named by its children.
        depth = forest.depths[child] / forest.height
        self.turn: tuple[int, ...]
        if is_child_here:
            tag_in, tag_out, self._patience = tags.EDGE_DOWN, tags.EDGE_UP, 1.75 + depth / 2
            self.turn = (*forest.turn(parent), -child)
        else:
            tag_in, tag_out, self._patience = tags.EDGE_UP, tags.EDGE_DOWN, 1.5 - depth / 2
            self.turn = tuple(-k for k in forest.turn(child))
        self.incoming = comm.Recv_init(incoming, peer, tag_in)
        self._header_only = comm.Send_init(outgoing[:head], peer, tag_out)
        self._whole = self._sent = comm.Send_init(outgoing, peer, tag_out)

    def _send(self, with_vector: bool) -> None:
        self._sent = self._whole if with_vector else self._header_only
        self._sent.Start()
        self._world.messages += 1
        self._world.bytes += HEADER_BYTES + (self.vector_out.nbytes if with_vector else 0)

    def wait_until_sent(self) -> None:
        self._world.wait(self._sent, self.name, self._patience)

    def receive_estimate(self) -> None:
        self._world.wait(self.incoming, self.name, self._patience)

    def send_estimate(self, x: Array) -> None:
        traversal = self._traversal
        self._header_out[:] = traversal.header
        if traversal.is_pass:
            take(self.vector_out, x, self._places)
        self._send(traversal.is_pass)

    def send_step(self) -> None:
        """The alerts and the norms that this rank has so far go with it, and so reach a root."""
        sums, self._workspace.sums = self._workspace.sums, Sums()
        figures = sums.norm, sums.data_norm, sums.unit_norm, sums.gain
        _REPLY_HEADER.pack_into(self._header_out, 0, self._world.take_alerts(), *figures)
        self._send(self._traversal.pools_vector)

    def add_step(self, x: Array) -> None:
        self._world.wait(self.incoming, self.name, self._patience)
        alerts, *figures = _REPLY_HEADER.unpack_from(self.header_in)
        self._world.alerts |= alerts
        if any(figures):
            self._workspace.sums.add(*figures)
        if self._traversal.pools_vector:
            add(x, self._places, self.vector_in)

    def free(self) -> None:
        for request in (self.incoming, self._header_only, self._whole):
            request.Free()


class Traversal:
    """The nodes and edges of one solve. ``roots`` are those nodes that have no parent, by stage.

    Fill ``received`` of each root, and call `run`. The pooled vector is then the root's ``x``, and
    the norms of all that lies below it are in the ``workspace``.
    """

    def __init__(self, solve: _Solve, forest: Forest, workspace: Workspace) -> None:
        self._solve, self.forest, self.workspace = solve, forest, workspace
        self._stages: dict[int, Node] = {}
        self._uplinks, self._downlinks = list[_RemoteEdge](), list[_RemoteEdge]()
        self._connect(solve.dtype)
        self._nodes = list(self._stages.values())
        self.roots = {i: v for i, v in self._stages.items() if forest.stages[i].parent < 0}
        self._blocks = [(self._stages[i], forest.blocks.get(i)) for i in self._stages]
        self._is_leaf: dict[int, bool] = {}

        # What `_prepare` has derived from the present request.
        self.header, self.is_pass, self.pools_vector, self._cost = b"", False, False, 0.0
        self._update: Callable[[Node], Array] | None = None
        self._finish: Callable[[Node], None] = kaczmarz.take_step
        self._own_update: OwnUpdate | None = None
        self._trace: Trace | None = None

    def _connect(self, dtype: DTypeLike) -> None:
        forest, stages = self.forest, self._stages
        for index in forest.local:
            parent = forest.stages[index].parent
            if parent < 0 or parent in stages:
                length = len(forest.columns[index])
                stages[index] = Node(np.zeros(length, dtype), np.zeros(length, dtype))
            else:
                self._uplinks.append(edge := _RemoteEdge(self, index, dtype))
                stages[index] = Node(edge.vector_in, edge.vector_out, parent=edge)
        for index, node in stages.items():
            for child in forest.children[index]:
                if child in stages:
                    node.children.append(_LocalEdge(self, stages[child], forest.places[child]))
                else:
                    self._downlinks.append(edge := _RemoteEdge(self, child, dtype))
                    node.children.append(edge)
        self._uplinks.sort(key=attrgetter("turn"))
        self._downlinks.sort(key=attrgetter("turn"))

    def observe(self, layout: Layout, node_update: NodeUpdate | None, trace: Trace | None) -> None:
        """These apply to each `Sweep` that has an ``iteration``."""
        stages = {node: self.forest.stages[index] for index, node in self._stages.items()}
        self._own_update = node_update and OwnUpdate(node_update, layout, stages)
        self._trace = trace

    def relax(self, tree: Tree, leaf_omega: Array) -> None:
        """Over-relax each node's step by its ``leaf_omega``. With 0 a leaf does not sweep."""
        for index, node in self._stages.items():
            stage = self.forest.stages[index]
            factor = float(leaf_omega[stage.node])
            node.weight = 1.0 if stage.weight is None else stage.weight * factor
            self.workspace.path_weights[node] = float(tree.path_weights[stage.node]) * factor
            self._is_leaf[index] = not tree.children[stage.node]
        self.header = b""

    def run(self, request: Request | None) -> Request:
        """Carry out a request, or with None the one from above, and return it. Collective."""
        workspace, nodes = self.workspace, self._nodes
        for edge in self._uplinks:
            edge.incoming.Start()
        if request is None:
            self._uplinks[0].receive_estimate()
            if (header := self._uplinks[0].header_in) != self.header:
                self._prepare(decode(header.tobytes()))
        elif not (self.header and request is workspace.request):
            self._prepare(request)
        if not self.is_pass:
            kaczmarz.disperse(nodes, _unchanged)
            return workspace.request

        self._solve.cost += self._cost
        for edge in self._downlinks:
            edge.incoming.Start()
        if self._update is not kaczmarz.update:  # which adds to no sum
            workspace.sums = Sums()
        if self._update is not None:
            kaczmarz.disperse(nodes, self._update)
            kaczmarz.pool(nodes, self._finish)
        else:
            kaczmarz.disperse(nodes, _unchanged)
            self._apply_blocks()
            kaczmarz.pool(nodes, _unweighted)
        for edge in self._uplinks:
            edge.wait_until_sent()
        return workspace.request

    def _apply_blocks(self) -> None:
        for node, block in self._blocks:
            if self.pools_vector:
                node.x.fill(0)
            if block is not None:
                self.workspace.apply(block, node.received, node.x)

    def _prepare(self, request: Request) -> None:
        self.workspace.request, self.workspace.sums, self._update = request, Sums(), None
        self.header, self._cost = encode(request), cost(request)
        self.is_pass, self.pools_vector = not isinstance(request, Call), returns_vector(request)
        if isinstance(request, Sweep):
            self._prepare_sweep(request)

    def _prepare_sweep(self, request: Sweep) -> None:
        workspace = self.workspace
        for index, node in self._stages.items():
            is_idle = request.leaves_only and not self._is_leaf[index]
            is_idle = is_idle or not workspace.path_weights[node]
            node.rows = None if is_idle else self.forest.sweepers.get(index)
            node.b = None if node.rows is None else workspace.rhs(node.rows, request)
        plain = Sweep(request.rhs, leaves_only=request.leaves_only, iteration=request.iteration)
        if request.iteration and self._own_update:
            self._own_update.iteration = request.iteration
            self._update, self._finish = self._own_update.update, self._own_update.finish
        elif request == plain:
            self._update, self._finish = kaczmarz.update, kaczmarz.take_step
        else:
            self._update, self._finish = workspace.update, workspace.finish
        if request.iteration and self._trace:
            self._finish = self._trace.recording(
                self._finish, request.iteration, self.forest, self._stages
            )

    def close(self) -> None:
        """Give the requests back to MPI, and let go of the edges, which refer back to this."""
        for edge in (*self._uplinks, *self._downlinks):
            edge.free()
        for node in self._nodes:
            node.children, node.parent = [], None
        self._uplinks, self._downlinks = [], []


def _unchanged(node: Node) -> Array:
    return node.received


def _unweighted(node: Node) -> None:
    """The blocks' results are summed as they are."""
