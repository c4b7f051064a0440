"""Deal rows to nodes, and place nodes on ranks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

from dkz_mpi.errors import InputError
from dkz_mpi.system import even_counts
from dkz_mpi.tree import shapes
from dkz_mpi.tree.tree import Tree


@dataclass(frozen=True)
class Layout:
    """Which rows each node of a tree owns, and which rank hosts it. The same on every rank."""

    tree: Tree
    shape: str
    counts: Sequence[int]
    """How many rows each node owns. They are consecutive, in node order."""
    held: Sequence[Sequence[range]]
    """The rows on each rank."""
    homes: Sequence[int]
    """The rank of each node; of its first row, where its rows lie on several."""

    @cached_property
    def rows(self) -> list[range]:
        """The rows of each node."""
        return consecutive(self.counts)

    @cached_property
    def has_inner_rows(self) -> bool:
        """Whether any node with children holds an equation."""
        return any(
            count and below for count, below in zip(self.counts, self.tree.children, strict=True)
        )


def consecutive(counts: Sequence[int]) -> list[range]:
    """Ranges of these lengths, one after another from 0."""
    return [range(end - n, end) for n, end in zip(counts, accumulate(counts), strict=True)]


def plan(
    tree: str | Tree,
    nodes: int | None,
    equations: int,
    hosts: Sequence[str],
    held: Sequence[Sequence[range]] | None = None,
    balance: Callable[[int], Sequence[int]] | None = None,
) -> Layout:
    """Lay a system out over the ranks, whose hosts are ``hosts``.

    With ``held``, the rows stay where they are and the nodes follow them. Without it, subtrees
    are kept within hosts, and each rank is to load the rows that the layout gives it.
    """
    parts = None if held is None else _parts(held)
    shape, tree, slots = _resolve(tree, nodes, equations, len(hosts if parts is None else parts))
    homes = [-1] * len(tree)
    counts = [0] * len(tree)
    if tree.rows is not None:
        counts = list(tree.rows)
        if sum(counts) != equations:
            raise InputError(f"the tree's rows sum to {sum(counts)}, but A has {equations} rows")
    elif parts is not None and len(parts) == len(slots):
        for node, (rows, rank) in zip(slots, parts, strict=True):
            counts[node], homes[node] = len(rows), rank
    else:
        dealt = balance(len(slots)) if balance else even_counts(equations, len(slots))
        for node, count in zip(slots, dealt, strict=True):
            counts[node] = count
    ranges = consecutive(counts)
    if parts is None:
        _place(tree, counts, hosts, homes)
        by_rank: list[list[range]] = [[] for _ in hosts]
        for rows, home in zip(ranges, homes, strict=True):
            by_rank[home].append(rows)
        held = [_joined(rows) for rows in by_rank]
    else:
        remaining, rows, rank = iter(parts), range(0), 0
        for node, count in enumerate(counts):
            if count:
                while ranges[node].start >= rows.stop:
                    rows, rank = next(remaining)
                homes[node] = rank
    _place_relays(tree, homes)
    assert held is not None
    return Layout(tree, shape, counts, [list(filter(None, rows)) for rows in held], homes)


def _resolve(
    tree: str | Tree, nodes: int | None, equations: int, ranks: int
) -> tuple[str, Tree, Sequence[int]]:
    """The shape's name, the tree, and the nodes that rows are dealt to."""
    if isinstance(tree, Tree):
        if nodes not in (None, len(tree)):
            raise InputError(f"nodes is {nodes}, but the given tree has {len(tree)} nodes")
        return "given", tree, range(len(tree))
    size = nodes or ranks
    if tree == "auto":
        tree = "binary" if equations == size else "parallel"
    made = shapes.named(tree, size)
    return tree, made, made.leaves if tree == "parallel" else range(size)


def _joined(ranges: Iterable[range]) -> list[range]:
    """Merge the ranges that follow each other, and drop the empty ones."""
    joined: list[range] = []
    for rows in filter(None, ranges):
        if joined and joined[-1].stop == rows.start:
            joined[-1] = range(joined[-1].start, rows.stop)
        else:
            joined.append(rows)
    return joined


def _parts(held: Sequence[Sequence[range]]) -> list[tuple[range, int]]:
    """Each run of rows with its rank, in row order. A rank with no rows has one empty run."""
    parts: list[tuple[range, int]] = []
    for rank, ranges in enumerate(held):
        end = parts[-1][0].stop if parts else 0
        parts += [(rows, rank) for rows in _joined(ranges) or [range(end, end)]]
    return sorted(parts, key=lambda part: (part[0].start, part[0].stop))


def _place(tree: Tree, counts: Sequence[int], hosts: Sequence[str], homes: list[int]) -> None:
    """Cut the preorder into runs, host by host. Only a path's worth of edges crosses each cut."""
    first_rank = {host: rank for rank, host in reversed(list(enumerate(hosts)))}
    ranks = sorted(range(len(hosts)), key=lambda rank: first_rank[hosts[rank]])
    if len(tree) == len(hosts):
        order = tree.preorder if len(first_rank) > 1 else list(range(len(tree)))
    else:
        order = [node for node in tree.preorder if counts[node] or not tree.children[node]]
    for rank, run in zip(ranks, consecutive(even_counts(len(order), len(ranks))), strict=True):
        for position in run:
            homes[order[position]] = rank


def _place_relays(tree: Tree, homes: list[int]) -> None:
    """Put each node that has no rank yet with its first placed child, or else with its parent."""
    for node in reversed(tree.preorder):
        if homes[node] < 0:
            homes[node] = next((homes[v] for v in tree.children[node] if homes[v] >= 0), -1)
    for node in tree.preorder:
        if homes[node] < 0:
            homes[node] = homes[tree.parents[node]]
