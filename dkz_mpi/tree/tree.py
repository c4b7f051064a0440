"""A rooted, weighted tree, checked once when it is made."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from operator import length_hint
from typing import Any

from dkz_mpi.errors import InputError
from dkz_mpi.inputs.values import listed, positive, whole

MOST_NODES = 1_000_000
"""Every rank holds the whole tree as Python objects, at up to some kilobytes a node."""
_KEYS = ("parents", "weights", "omega", "rows", "subnetworks")
# Wide enough for thirds typed to six places. The weights are then rescaled to sum to 1.
_WEIGHT_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Tree:
    """Nodes numbered from 0. Make one with `from_mapping`, which checks it.

    ``weights[v]`` belongs to the edge from the parent of ``v``. ``omega``, ``rows`` and
    ``subnetworks`` are None unless the tree's author gave them.
    """

    parents: tuple[int, ...]
    weights: tuple[float, ...]
    omega: tuple[float, ...] | None = None
    rows: tuple[int, ...] | None = None
    subnetworks: tuple[tuple[int, ...], ...] | None = None

    def __len__(self) -> int:
        return len(self.parents)

    @cached_property
    def root(self) -> int:
        """The node that has no parent."""
        return self.parents.index(-1)

    @cached_property
    def children(self) -> list[list[int]]:
        """The children of each node."""
        return children_of(self.parents)

    @cached_property
    def leaves(self) -> list[int]:
        """The nodes that have no children."""
        return [node for node, below in enumerate(self.children) if not below]

    @cached_property
    def preorder(self) -> list[int]:
        """Every node, each subtree's nodes together and after its top."""
        return self.subtree(self.root)

    @cached_property
    def path_weights(self) -> list[float]:
        """The paper's w(r, v) for every node v."""
        weights = [1.0] * len(self)
        for node in self.preorder[1:]:
            weights[node] = weights[self.parents[node]] * self.weights[node]
        return weights

    def subtree(self, top: int) -> list[int]:
        """``top`` and all below it, in preorder."""
        return walk(self.children, top)

    @classmethod
    def from_mapping(cls, fields: Mapping[str, Any]) -> Tree:
        """The tree that the fields of a tree file describe. Raises `InputError` if none does."""
        for key in fields:
            if key not in _KEYS:
                raise InputError(
                    f"the tree has an unknown key {key!r}; the keys are {', '.join(_KEYS)}"
                )
        if fields.get("parents") is None:
            raise InputError("the tree has no 'parents', such as [-1, 0, 0]")
        parents = _parents(fields["parents"])
        lists = {
            key: _per_node(fields[key], key, len(parents))
            for key in ("weights", "omega", "rows")
            if fields.get(key) is not None
        }
        omega = rows = subnetworks = None
        if "omega" in lists:
            omega = tuple(positive(w, f"omega[{v}]") for v, w in enumerate(lists["omega"]))
        if "rows" in lists:
            rows = tuple(whole(count, f"rows[{v}]", 0) for v, count in enumerate(lists["rows"]))
        if fields.get("subnetworks") is not None:
            subnetworks = checked_subnetworks(fields["subnetworks"], parents)
        return cls(parents, _weights(lists.get("weights"), parents), omega, rows, subnetworks)


def check_nodes(count: int) -> None:
    """Refuse a tree of this many nodes, before it is made, if that is too many."""
    if count > MOST_NODES:
        raise InputError(
            f"the tree has too many nodes: the limit is {MOST_NODES:,}; "
            "a node may hold any number of equations, so one a rank is enough"
        )


def _bounded(given: object, name: str) -> list[Any]:
    """The entries of a list that has at most one a node. A longer one is not gone through."""
    if isinstance(given, Iterator):
        given = list(islice(given, MOST_NODES + 1))
    if isinstance(given, range):  # whose length may be beyond `len`
        given = given[: MOST_NODES + 1]
    check_nodes(length_hint(given))
    return listed(given, name)


def children_of(parents: Sequence[int]) -> list[list[int]]:
    """The children of each node, in node order."""
    children: list[list[int]] = [[] for _ in parents]
    for node, parent in enumerate(parents):
        if parent >= 0:
            children[parent].append(node)
    return children


def walk(children: Sequence[Sequence[int]], top: int) -> list[int]:
    """Preorder from ``top``, without recursion, since chains can be deep."""
    order, stack = [], [top]
    while stack:
        order.append(stack.pop())
        stack.extend(reversed(children[order[-1]]))
    return order


def _parents(given: object) -> tuple[int, ...]:
    parents = tuple(whole(p, f"parents[{v}]", -1) for v, p in enumerate(_bounded(given, "parents")))
    for node, parent in enumerate(parents):
        if parent >= len(parents):
            raise InputError(
                f"parents[{node}] is {parent}, but the nodes are numbered 0 to {len(parents) - 1}"
            )
    roots = [node for node, parent in enumerate(parents) if parent == -1]
    if len(roots) > 1:
        raise InputError(f"the tree has more than one root: nodes {roots[0]} and {roots[1]}")
    if not parents:
        raise InputError("the tree has no nodes: 'parents' is empty")
    reached = set(walk(children_of(parents), roots[0])) if roots else set()
    if len(reached) < len(parents):
        node = next(node for node in range(len(parents)) if node not in reached)
        for _ in parents:
            node = parents[node]
        no_root = "" if roots else ", and no root (a node whose parent is -1)"
        raise InputError(f"the tree has a cycle through node {node}{no_root}")
    return parents


def _per_node(given: object, key: str, nodes: int) -> list[Any]:
    values = _bounded(given, key)
    if len(values) != nodes:
        raise InputError(f"{key} has {len(values)} entries, but the tree has {nodes} nodes")
    return values


def _weights(given: list[Any] | None, parents: Sequence[int]) -> tuple[float, ...]:
    weights = [1.0] * len(parents)
    for parent, children in enumerate(children_of(parents)):
        shares = [1.0 if given is None else positive(given[v], f"weights[{v}]") for v in children]
        total = math.fsum(shares)
        if given is not None and children and abs(total - 1) > _WEIGHT_TOLERANCE:
            raise InputError(
                f"the weights of the children of node {parent} sum to {total:.9g}, not to 1"
            )
        for node, share in zip(children, shares, strict=True):
            weights[node] = share / total
    return tuple(weights)


def checked_subnetworks(given: object, parents: Sequence[int]) -> tuple[tuple[int, ...], ...]:
    """Check that each list of nodes is one or more whole sibling subtrees, and none overlap."""
    children = children_of(parents)
    owner: dict[int, int] = {}
    groups: list[tuple[int, ...]] = []
    for index, group in enumerate(listed(given, "subnetworks")):
        name = f"subnetworks[{index}]"
        nodes = sorted({whole(v, f"a node of {name}", 0) for v in listed(group, name)})
        if not nodes:
            raise InputError(f"{name} is empty")
        for node in nodes:
            if node >= len(parents):
                raise InputError(f"{name} names node {node}, but the tree has {len(parents)} nodes")
            if parents[node] == -1:
                raise InputError(f"{name} holds the root, which no subnetwork may")
            if owner.setdefault(node, index) != index:
                raise InputError(f"node {node} is in both subnetworks[{owner[node]}] and {name}")
        for node in nodes:
            for child in children[node]:
                if owner.get(child) != index:
                    raise InputError(f"{name} holds node {node} but not its child {child}")
        heads = sorted({parents[node] for node in nodes if owner.get(parents[node]) != index})
        if len(heads) > 1:
            raise InputError(
                f"{name} hangs from nodes {heads[0]} and {heads[1]}; a subnetwork hangs from one"
            )
        groups.append(tuple(nodes))
    return tuple(groups)
