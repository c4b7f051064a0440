"""The tree as the ranks run it.

A block of rows is a path in the paper's tree, so nodes can be cut and joined without changing an
iterate. A node whose rows lie on several ranks is cut into a path of stages. A path of
one-equation nodes on one rank is joined into one stage, so that a deep chain costs one kernel
call and one vector.
"""

from __future__ import annotations

from bisect import bisect_right
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from dkz_mpi.tree.layout import Layout

NO_NODE = -1


@dataclass(slots=True)
class Stage:
    """Consecutive rows, perhaps none, on one rank. Parents come before children in the list."""

    parent: int
    rank: int
    rows: range
    node: int
    """The (first) node that owns the rows, or `NO_NODE`."""
    weight: float | None
    """The weight of the node's edge, on its first stage. None where a step passes unchanged."""
    nodes: int = 1
    """How many one-equation nodes are joined here."""


def stages_of(layout: Layout, apart: Collection[int]) -> list[Stage]:
    """The stages. Stage 0 is the root, and each node in ``apart`` opens a stage."""
    tree = layout.tree
    runs = sorted((r.start, r.stop, rank) for rank, held in enumerate(layout.held) for r in held)
    starts = [start for start, _, _ in runs]
    stages: list[Stage] = []
    last = {-1: -1}
    for node in tree.preorder:
        parent, rows = tree.parents[node], layout.rows[node]
        above, weight = last[parent], tree.weights[node]
        if not rows:
            stages.append(Stage(above, layout.homes[node], rows, node, weight))
        elif (
            parent == node - 1 >= 0
            and len(rows) == layout.counts[parent] == len(tree.children[parent]) == 1
            and tree.children[node]
            and node not in apart
            and rows.start < runs[bisect_right(starts, rows.start - 1) - 1][1]
        ):
            # An inner node with one equation joins its parent, which has one on the same rank.
            stages[above].rows = range(stages[above].rows.start, rows.stop)
            stages[above].nodes += 1
        else:
            first, end = bisect_right(starts, rows.start) - 1, bisect_right(starts, rows.stop - 1)
            for start, stop, rank in runs[first:end]:
                piece = range(max(start, rows.start), min(stop, rows.stop))
                stages.append(
                    Stage(above, rank, piece, node, weight if start <= rows.start else None)
                )
                above = len(stages) - 1
        last[node] = len(stages) - 1
    # A rank with no node must still hear the coordinator's decisions.
    idle = sorted(set(range(len(layout.held))) - {stage.rank for stage in stages})
    return stages + [Stage(0, rank, range(0), NO_NODE, None) for rank in idle]


def leaf_stages(layout: Layout, need_root: Collection[int] = ()) -> list[Stage]:
    """The stages of a tree whose inner nodes are relays, which have no rows and only sum steps.

    The relays give way to one root on each rank: its only leaf, or a stage above its leaves. The
    ranks in ``need_root`` get such a stage in any case.
    """
    kept = [stage for stage in stages_of(layout, ()) if stage.rows]
    leaves = Counter(stage.rank for stage in kept if stage.weight is not None)
    several = [rank for rank in range(len(layout.held)) if leaves[rank] != 1 or rank in need_root]
    roots = {rank: index for index, rank in enumerate(several)}
    stages = [Stage(-1, rank, range(0), NO_NODE, None) for rank in several]
    for stage in kept:
        if stage.weight is None:
            stage.parent = len(stages) - 1
        else:
            stage.parent = roots.get(stage.rank, -1)
            stage.weight = layout.tree.path_weights[stage.node]
        stages.append(stage)
    return stages
