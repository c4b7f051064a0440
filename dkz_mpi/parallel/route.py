"""How estimates disperse and steps pool: what `along_tree` and `neighbours` have in common.

The *team* is the ranks that own unknowns and run the method.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from copy import copy
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np

from dkz_mpi.comm import alerts
from dkz_mpi.parallel.forest import Forest
from dkz_mpi.parallel.operator import Operator
from dkz_mpi.parallel.ownership import Ownership
from dkz_mpi.parallel.requests import Reply, Request, RowVector
from dkz_mpi.parallel.space import Space
from dkz_mpi.parallel.traversal import Traversal
from dkz_mpi.parallel.workspace import BlockCache, RowVectors, Workspace, row_vectors
from dkz_mpi.rows.block import Block
from dkz_mpi.rows.columns import Columns, Places
from dkz_mpi.system import Array
from dkz_mpi.tree.layout import Layout
from dkz_mpi.tree.subnetworks import Subnetwork

T = TypeVar("T")
P = ParamSpec("P")


class Network(ABC):
    """The blocks on their ranks, and who owns each unknown. Making one is collective."""

    coordinator: int
    ownership: Ownership

    def __init__(self, layout: Layout, forest: Forest, unknowns: int) -> None:
        self.layout, self.forest, self.world = layout, forest, forest.world
        self.unknowns = unknowns
        self.caches = defaultdict[Block, BlockCache](BlockCache)
        forest.gather_columns(unknowns)

    def with_values(self, forest: Forest, columns: Mapping[int, Columns]) -> Network:
        """Return a copy with the same owners and halos, for a ``forest`` of the same pattern.

        ``columns`` are those of the old forest. Not collective.
        """
        other = copy(self)
        other.forest, other.caches = forest, defaultdict(BlockCache)
        forest.columns = dict(columns)
        forest.settle()
        return other

    def reweigh(self, block: Block, roots: Array | None) -> None:
        """Give a block's rows other weights, whose square roots are ``roots``."""
        block.weigh(roots)
        self.caches[block].gram = None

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


class SubnetworkSteps(NamedTuple):
    """The operators ``P_G - I`` of some subnetworks G, times their weights, keyed by position.

    Every rank calls ``apply``, with a vector for each of its ``heads``.
    """

    heads: Mapping[int, Head]
    apply: Callable[[Mapping[int, Array]], Mapping[int, Array]]


class Route(ABC):
    """The buffers and requests of one solve. The ranks of ``space.team`` ask it for passes."""

    space: Space
    is_observed = False
    """Whether the caller's own update or a trace sees the nodes, and needs each sweep's number."""

    def __init__(self, network: Network, dtype: np.dtype[Any]) -> None:
        self.network, self.world, self.dtype = network, network.world, dtype
        self.A = Operator(self.ask)
        self.cost = 0.0
        """The time of all requests so far, in passes of a product over all rows."""
        self.amplification = 1.0
        """How much the leaves' over-relaxation can magnify a rounding error."""
        self.at_close = ExitStack()
        """What is to be freed when this solve ends."""
        self._vectors: dict[int, RowVectors] = {}
        self._traversal = Traversal(self, network.forest, Workspace(self._vectors, network.caches))
        self.nothing = np.empty(0, dtype)
        """The part of a vector that a rank outside the team has."""

    def load(self, rhs: Mapping[int, Array]) -> None:
        """Take each block's part of b, keyed by its first row. Every rank calls this."""
        for start, b in rhs.items():
            self._vectors[start] = row_vectors(b.astype(self.dtype, copy=False))

    def row_vector(self, block: Block, which: RowVector) -> Array:
        """One of the vectors that this solve keeps beside a block."""
        return self._vectors[block.start][which]

    def swap(self, one: RowVector, other: RowVector) -> None:
        """Exchange two of them, for each block. Every rank calls this."""
        for vectors in self._vectors.values():
            vectors[one], vectors[other] = vectors[other], vectors[one]

    @abstractmethod
    def ask(self, request: Request, x: Array) -> Reply:
        """One dispersion of x and one pooling. Collective over the team."""

    def relax(self, leaf_omega: Array) -> None:
        """Scale each node's net step by its ``leaf_omega``. Every rank must set the same."""
        tree, self._leaf_omega = self.network.layout.tree, leaf_omega
        self._traversal.relax(tree, leaf_omega)
        total = sum(tree.path_weights[v] * leaf_omega[v] for v in tree.leaves)
        self.amplification = max(1.0, total)

    def _close(self) -> None:
        """Give the requests back to MPI, after a solve that did not break off."""
        self.at_close.close()
        self._traversal.close()
        self.world.in_flight.remove(self)
        # What a signal asked for still stands.
        raised = self.world.take_alerts() | self.space.alerts(alerts.SIGNALLED)
        self.world.alerts |= raised & alerts.SIGNALLED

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
    def subnetwork_steps(self, subnetworks: Sequence[Subnetwork]) -> Iterator[SubnetworkSteps]:
        """Groups of operators that together cover the subnetworks. Collective over all ranks."""
