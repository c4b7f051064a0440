"""The distributed Kaczmarz iteration, as the paper has it.

Borgard, Harding, Duba, Makdad, Mayfield, Tuggle and Weber, *Accelerating the Distributed Kaczmarz
Algorithm by Strong Over-relaxation*, arXiv:2006.01739.

The equations ``a_v^* x = b_v`` sit on the nodes v of a tree with the root r. Each edge from a
parent u to its child v has a weight w(u, v), and those of siblings sum to 1. One iteration is

    disperse(nodes)      x_v = Q_v x_u, from the root down to the leaves
    pool(nodes)          x^(n+1) = sum over the leaves l of w(r, l) x_l
    check(...)           on the coordinator, which holds the root

Each rank calls the first two with the nodes that it hosts, parents first. An edge between two
ranks carries one message down and one up. `dkz_mpi.iterations.sweeps` repeats the iteration.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from dkz_mpi.result import Status
from dkz_mpi.rows.sweeper import Sweeper
from dkz_mpi.system import Array

DIVERGENCE = 1e5
"""How much longer than the shortest so far a step may be. Admissible parameters never lengthen a
step. Others may for a while, and still converge."""


class ToChild(Protocol):
    """An edge, as the parent sees it. It carries only the unknowns that the subtree touches."""

    def send_estimate(self, x: Array) -> None: ...

    def wait_until_sent(self) -> None: ...

    def add_step(self, x: Array) -> None:
        """Wait for the child's weighted step, and add it to x."""


class ToParent(Protocol):
    """An edge from another rank, as the child sees it."""

    def receive_estimate(self) -> None:
        """Wait until the parent's estimate is in ``node.received``."""

    def send_step(self) -> None:
        """Send off ``node.x``."""


@dataclass(slots=True, eq=False)
class Node:
    """A node v of the tree, on the rank that hosts it."""

    received: Array
    """x_u, the estimate of its parent. At the root this is the iterate x^(n)."""
    x: Array
    """x_v, its own estimate. Pooling replaces it by the weighted step of its subtree."""
    children: list[ToChild] = field(default_factory=list)
    parent: ToParent | None = None
    """None at the root, and where the parent is on this rank and fills ``received`` itself."""
    rows: Sweeper | None = None
    """Its equations a_v, with their relaxation omega_v. A node without any is a relay."""
    b: Array | None = None
    """b_v. None stands for zeros, which leaves the paper's linear operator P_v."""
    weight: float = 1.0
    """w(u, v). On a leaf it is multiplied by the leaf's over-relaxation: see `take_step`."""


def update(node: Node) -> Array:
    """The relaxed Kaczmarz update, which returns the node's estimate:

        x_v = x_u + omega_v (b_v - a_v^* x_u) / |a_v|^2 a_v  =:  Q_v x_u

    A node with several equations is a path in the paper's tree, and applies them in turn.
    """
    node.x[...] = node.received
    if node.rows is not None:
        node.rows.sweep(node.x, node.b)  # the formula above, row by row, in compiled code
    return node.x


def disperse(nodes: Sequence[Node], update: Callable[[Node], Array] = update) -> None:
    """Dispersion: each node updates its parent's estimate, and sends the result to its children.

    Afterwards each leaf l has its estimate x_l = Q_l ... Q_r x^(n). Collective.
    """
    for node in nodes:
        if node.parent is not None:
            node.parent.receive_estimate()
        estimate = update(node)
        for child in reversed(node.children):  # the first child is the likeliest to be local
            child.send_estimate(estimate)
        # A long message moves only while its sender is inside MPI, so see it off before working on.
        for child in node.children:
            child.wait_until_sent()


def take_step(node: Node) -> None:
    """Turn the pooled estimate of a node's subtree into the step that its parent is to add:

        s_v = w(u, v) (x_v - x_u)

    For a leaf with one equation, x_v - x_u is in proportion to omega_v. So over-relaxing a leaf is
    the same as a factor on its weight, and a leaf with a block of rows is over-relaxed that way.
    """
    node.x -= node.received
    if node.weight != 1:
        node.x *= node.weight


def pool(nodes: Sequence[Node], finish: Callable[[Node], None] = take_step) -> None:
    """Pooling: from the leaves up, each node u averages the estimates of its children v,

        sum of w(u, v) x_v  =  x_u + sum of s_v,

    which holds since their weights sum to 1. So only the steps s_v travel, and an unknown that a
    subtree does not touch is never sent. The root ends with x^(n+1) - x^(n), where

        x^(n+1) = sum over the leaves l of w(r, l) x_l.

    The children are added in a fixed order, so a run repeats bit for bit. Collective.
    """
    for node in reversed(nodes):
        for child in node.children:
            child.add_step(node.x)
        finish(node)
        if node.parent is not None:
            node.parent.send_step()


def check(residual_norm: float, tolerance: float, growth: float = 1.0) -> Status | None:
    """The coordinator's check after an iteration: None means that it is to go on.

    ``residual_norm`` is the true ``|b - A x|``, or infinity where that was not measured. A short
    step proves nothing, since an inconsistent system comes to rest too. ``growth`` is the length
    of the last step over that of the shortest.
    """
    if residual_norm <= tolerance:
        return Status.CONVERGED
    if not growth <= DIVERGENCE:
        return Status.DIVERGED
    return None
