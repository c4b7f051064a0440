"""The tree and its relaxation, as the summary shows them. They fit one screen at any size."""

from __future__ import annotations

from dkz_mpi.phrases import aligned, plural, span
from dkz_mpi.result import Result
from dkz_mpi.tree.layout import Layout

_MOST_NODES = 15


def outline(layout: Layout, ranks: int) -> str:
    """The shape and the size of the tree, on one line."""
    tree = layout.tree
    text = f"{layout.shape}, {plural(len(tree), 'node')} on {plural(ranks, 'rank')}"
    if len(tree) > _MOST_NODES:
        held = [sum(map(len, ranges)) for ranges in layout.held]
        text += f"; leaves: {len(tree.leaves)}, rows a rank: {min(held):,} to {max(held):,}"
    return text


def relaxation(result: Result, scale: float) -> str:
    """The lines on omega and the leaves' over-relaxation, or nothing if no sweep ran."""
    if result.method == "lsq":
        return ""
    omega = result.omega if isinstance(result.omega, tuple) else [result.omega]
    leaf_omega = [value for subnetwork in result.subnetworks for value in subnetwork.leaf_omega]
    bases = ", ".join(sorted({subnetwork.basis for subnetwork in result.subnetworks}))
    scaled = f", all times {scale:g}" if scale != 1 else ""
    text = f"\nomega {span(omega)}, leaf omega {span(leaf_omega)} ({bases}){scaled}"
    if not (factors := result.leaf_factors):
        return text
    return f"{text}\nfactors chosen: {span(factors)}"


def drawing(result: Result, layout: Layout) -> str:
    """A table with a line for each node, or nothing if the tree is too large for one."""
    tree = layout.tree
    if not 1 < len(tree) <= _MOST_NODES:
        return ""
    leaf_omega = {
        leaf: value
        for subnetwork in result.subnetworks
        for leaf, value in zip(subnetwork.leaves, subnetwork.leaf_omega, strict=True)
    }
    table = [["node", "rank", "rows", "weight", "omega"]]
    margins = {tree.root: ""}
    for node in tree.preorder:
        parent, rows, branch = tree.parents[node], layout.rows[node], ""
        if parent >= 0:
            is_last = node == tree.children[parent][-1]
            branch = margins[parent] + ("`- " if is_last else "|- ")
            margins[node] = margins[parent] + ("   " if is_last else "|  ")
        omega = f"{result.omega[node] if isinstance(result.omega, tuple) else result.omega:.4g}"
        if node in leaf_omega and (len(rows) == 1 or leaf_omega[node] != 1):
            omega = (
                f"{leaf_omega[node]:.4g}"
                if len(rows) == 1
                else f"{omega}, leaf {leaf_omega[node]:.4g}"
            )
        owned = f"{rows[0]}-{rows[-1]}" if len(rows) > 1 else str(rows[0]) if rows else "relay"
        weight = f"{tree.weights[node]:.3g}" if parent >= 0 else ""
        if not rows or result.method == "lsq":
            omega = ""
        table.append([f"{branch}{node}", str(layout.homes[node]), owned, weight, omega])
    return aligned(table)
