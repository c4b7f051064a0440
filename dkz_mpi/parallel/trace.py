"""Record the messages of the paper's iteration, for a reader who follows it by hand."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple

from dkz_mpi.kaczmarz import Node
from dkz_mpi.parallel.forest import Forest
from dkz_mpi.system import Array

Finish = Callable[[Node], None]


class Message(NamedTuple):
    """An estimate on its way along an edge. Each end is a node and the rank that hosts it."""

    iteration: int
    stage: Literal["disperse", "pool"]
    from_node: int
    to_node: int
    from_rank: int
    to_rank: int
    estimate: Array


class Trace:
    """What has crossed the edges above this rank's nodes, for up to ``most`` sweeps.

    Each node must open a stage, whose vectors have all the unknowns.
    """

    def __init__(self, most: int) -> None:
        self._most, self.is_cut_short = most, False
        self._edges: list[list[tuple[Message, Message, int]]] = []
        """For each sweep: the two messages of each edge, and its depth."""

    def recording(
        self, finish: Finish, iteration: int, forest: Forest, nodes: Mapping[int, Node]
    ) -> Finish:
        """Return what `dkz_mpi.kaczmarz.pool` is to call in one sweep, in place of ``finish``."""
        self.is_cut_short = len(self._edges) == self._most
        if self.is_cut_short:
            return finish
        edges: list[tuple[Message, Message, int]] = []
        self._edges.append(edges)
        indices = {node: index for index, node in nodes.items()}

        def record(node: Node) -> None:
            finish(node)
            stage = forest.stages[indices[node]]
            if stage.weight is None or stage.parent < 0:  # there is no edge above it
                return
            parent = forest.stages[stage.parent]
            down = parent.node, stage.node, parent.rank, stage.rank
            up = stage.node, parent.node, stage.rank, parent.rank
            # What travels up is the step s_v = w(u, v) (x_v - x_u), which stands for x_v.
            pooled = Message(iteration, "pool", *up, node.received + node.x / stage.weight)
            dispersed = Message(iteration, "disperse", *down, node.received.copy())
            edges.append((dispersed, pooled, forest.depths[indices[node]]))

        return record

    @staticmethod
    def in_order(traces: Sequence[Trace]) -> list[Message]:
        """The messages of all ranks: from the root down, and then from the leaves up."""
        messages = []
        for of_ranks in zip(*(trace._edges for trace in traces), strict=True):
            edges = [edge for some in of_ranks for edge in some]
            messages += [e[0] for e in sorted(edges, key=lambda e: (e[2], e[0].to_node))]
            messages += [e[1] for e in sorted(edges, key=lambda e: (-e[2], e[0].to_node))]
        return messages
