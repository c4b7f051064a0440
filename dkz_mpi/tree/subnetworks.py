"""Subnetworks: one or more whole sibling subtrees, where relaxation may exceed 2.

The paper asks for all of a node's children, but its own examples take only some. So a subnetwork
here may too, and its weights are renormalised to sum to 1.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from dkz_mpi.errors import InputError
from dkz_mpi.tree.tree import Tree

Kind = Literal["leaf", "extended", "mixed"]
KINDS = ("leaf", "extended", "mixed")


@dataclass(frozen=True)
class Subnetwork:
    """The subtrees under the siblings ``tops``. ``head`` is the paper's g, their parent, or -1."""

    head: int
    tops: tuple[int, ...]
    nodes: tuple[int, ...]
    leaves: tuple[int, ...]
    weight: float
    """The share of the head's pooled estimate that comes from here."""
    shares: Mapping[int, float]
    """Each node's share of this subnetwork's estimate. Those of the leaves sum to 1."""
    kind: Kind
    groups: tuple[Subnetwork, ...]
    """The largest leaf subnetworks within an extended or mixed one."""

    @property
    def leaf_groups(self) -> tuple[Subnetwork, ...]:
        """Its leaf subnetworks. If they are admissible and inner omegas are below 2, so is it."""
        return self.groups or (self,)


def _acts_as_leaf(tree: Tree, counts: Sequence[int]) -> list[bool]:
    """Which nodes are leaves, or relays with only relays between them and their leaves.

    A relay is no node of the paper's tree, so the leaves under relays count as siblings.
    """
    as_leaf = [True] * len(tree)
    for node in reversed(tree.preorder):
        if tree.children[node]:
            as_leaf[node] = not counts[node] and all(as_leaf[v] for v in tree.children[node])
    return as_leaf


def find(
    tree: Tree, counts: Sequence[int], kind: str = "leaf", cover: Collection[int] = ()
) -> list[Subnetwork]:
    """Subnetworks that hold every leaf: the tree's own, completed with ones of this ``kind``.

    ``leaf`` groups sibling leaves. ``extended`` takes each node whose children are all leaves,
    with them. ``mixed`` also adds that node's sibling leaves. Nodes in ``cover`` are taken in
    with their subtrees, where that disturbs none of the tree's own subnetworks.
    """
    if kind not in KINDS:
        raise InputError(f"unknown kind of subnetwork {kind!r}; the kinds are {', '.join(KINDS)}")
    as_leaf = _acts_as_leaf(tree, counts)
    if len(tree) == 1:
        return [_make(tree, [0], as_leaf)]
    given = [set(nodes) for nodes in tree.subnetworks or ()]
    groups = [sorted(v for v in nodes if tree.parents[v] not in nodes) for nodes in given]
    taken = set().union(*given)
    free = [node not in taken for node in range(len(tree))]
    for node in reversed(tree.preorder[1:]):
        free[tree.parents[node]] &= free[node]

    def extends(node: int) -> bool:
        return node in cover or (kind != "leaf" and all(as_leaf[v] for v in tree.children[node]))

    heads = [tree.root]
    for head in heads:
        children = [v for v in tree.children[head] if v not in taken]
        leaves = [v for v in children if free[v] and as_leaf[v]]
        trees = [v for v in children if free[v] and not as_leaf[v] and extends(v)]
        heads += [v for v in children if not free[v] or not (as_leaf[v] or extends(v))]
        if kind == "mixed" and leaves and trees:
            groups.append(sorted(leaves + trees))
        else:
            groups += [[top] for top in trees]
            if leaves:
                groups.append(leaves)
    return sorted((_make(tree, tops, as_leaf) for tops in groups), key=lambda sub: sub.nodes)


def _make(tree: Tree, tops: Iterable[int], as_leaf: Sequence[bool]) -> Subnetwork:
    """Return the subnetwork of the subtrees under ``tops``."""
    tops = tuple(tops)
    weight = sum(tree.weights[top] for top in tops)
    shares = {top: tree.weights[top] / weight for top in tops}
    for top in tops:
        for node in tree.subtree(top)[1:]:
            shares[node] = shares[tree.parents[node]] * tree.weights[node]
    nodes = tuple(sorted(shares))
    leaves = tuple(node for node in nodes if not tree.children[node])
    leaf_tops = sum(as_leaf[top] for top in tops)
    kind: Kind = "leaf" if leaf_tops == len(tops) else "mixed" if leaf_tops else "extended"
    families = (
        [] if kind == "leaf" else [tops, *(tree.children[v] for v in nodes if not as_leaf[v])]
    )
    siblings = ([v for v in family if as_leaf[v]] for family in families)
    groups = tuple(_make(tree, group, as_leaf) for group in siblings if group)
    return Subnetwork(tree.parents[tops[0]], tops, nodes, leaves, weight, shares, kind, groups)
