"""The report that a solve prints. It fits one screen, however large the tree."""

from __future__ import annotations

import math
import textwrap
from collections import Counter

from dkz_mpi.cli.commands.run.loading import Loaded
from dkz_mpi.phrases import aligned, entries, labelled, plural, span
from dkz_mpi.result import Result
from dkz_mpi.tree.layout import Layout

MOST_SHOWN = 40  # unknowns, beside their standard errors
_MOST_NODES, _MOST_NAMED = 15, 8


def report(
    result: Result,
    loaded: Loaded,
    scale: float,
    baseline: Result | None,
    out: str | None,
) -> str:
    """``baseline`` is the same solve with no over-relaxed leaves."""
    seconds, traffic, layout, (_, unknowns) = (
        result.seconds,
        result.traffic,
        loaded.layout,
        loaded.shape,
    )
    relative = f", {result.residual_norm / result.rhs_norm:.2e} of |b|" if result.rhs_norm else ""
    iterations = f"{result.iterations} ({result.method})"
    if baseline is not None:
        iterations = (
            f"{result.iterations} with over-relaxed leaves, against {baseline.iterations} "
            f"({baseline.status}) with uniform omega {baseline.omega}"
        )
    helper = f", preconditioner {result.preconditioner}" * (result.preconditioner != "none")
    fields = [
        ("system", f"{plural(sum(layout.counts), 'equation')} in {plural(unknowns, 'unknown')}"),
        *(("note", note) for note in result.notes),
        ("tree", _summary(layout, result.ranks)),
        ("", _drawing(result, layout)),
        ("method", f"{result.method}{helper}, kernel {result.kernel}{_relaxation(result, scale)}"),
        ("iterations", iterations if baseline else str(result.iterations)),
        ("residual", f"|b - Ax| = {result.residual_norm:.2e}{relative}"),
        ("gradient", "" if result.gradient_norm is None else f"{result.gradient_norm:.2e}"),
        ("condition", _condition(result, unknowns)),
        (
            "seconds",
            f"load {seconds.load:.3f}, setup {seconds.setup:.3f}, solve {seconds.solve:.3f}",
        ),
        (
            "traffic",
            f"{traffic.messages} messages, {traffic.bytes:,} bytes, "
            f"longest wait {max(traffic.waiting):.3f} s" * bool(traffic.messages),
        ),
        ("x", _solution(result, loaded, out)),
        ("columns", _columns(result, loaded)),
        ("status", textwrap.fill(f"{result.status}: {result.status.message}", 84)),
    ]
    return labelled(fields)


def _solution(result: Result, loaded: Loaded, out: str | None) -> str:
    """``result`` has the first few entries of the first column."""
    sides, lines = loaded.names.sides, [f"written to {out}"] * bool(out)
    which = f"for {sides[0] if sides else 'column 0'}: " * (len(result.per_column) > 1)
    if result.standard_errors is None:
        return "".join(lines) or which + entries(result.x).replace("...", "... (see --out)")
    names = loaded.names.unknowns or map(str, range(MOST_SHOWN))
    rows = zip(names, result.x[:MOST_SHOWN].tolist(), result.standard_errors.tolist(), strict=False)
    table = [
        [name[:40], f"{x: .6g}", "not determined" if math.isnan(e) else f"{e:.4g}"]
        for name, x, e in rows
    ]
    lines += [which] * bool(which) + [aligned([["unknown", " estimate", "standard error"], *table])]
    return "\n".join(lines + ["... (see --out and --errors-out)"] * (len(result.x) > MOST_SHOWN))


def _columns(result: Result, loaded: Loaded) -> str:
    """How many right-hand sides ended in each way, and the first that have no answer."""
    statuses = [outcome.status for outcome in result.per_column]
    if len(statuses) < 2:
        return ""
    counts = ", ".join(f"{count:,} {status}" for status, count in Counter(statuses).items())
    names = loaded.names.sides or range(len(statuses))
    failed = [
        str(name) for name, status in zip(names, statuses, strict=True) if not status.answered
    ]
    listed = ", ".join(failed[:_MOST_NAMED]) + ", ..." * (len(failed) > _MOST_NAMED)
    return f"{len(statuses):,} right-hand sides: {counts}" + f"\nno answer for {listed}" * bool(
        failed
    )


def _condition(result: Result, unknowns: int) -> str:
    if result.condition is None:
        return ""
    rank = "" if result.rank is None else f", rank {result.rank:,} of {unknowns:,}"
    return f"about {result.condition:.2g} with unit columns{rank}"


def _summary(layout: Layout, ranks: int) -> str:
    tree = layout.tree
    text = f"{layout.shape}, {plural(len(tree), 'node')} on {plural(ranks, 'rank')}"
    if len(tree) > _MOST_NODES:
        held = [sum(map(len, ranges)) for ranges in layout.held]
        text += f"; leaves: {len(tree.leaves)}, rows a rank: {min(held):,} to {max(held):,}"
    return text


def _relaxation(result: Result, scale: float) -> str:
    if result.method == "lsq":
        return ""
    omega = result.omega if isinstance(result.omega, tuple) else [result.omega]
    leaf_omega = [value for subnetwork in result.subnetworks for value in subnetwork.leaf_omega]
    bases = ", ".join(sorted({subnetwork.basis for subnetwork in result.subnetworks}))
    scaled = f", all times {scale:g}" if scale != 1 else ""
    text = f"\nomega {span(omega)}, leaf omega {span(leaf_omega)} ({bases}){scaled}"
    if not (factors := result.leaf_factors):
        return text
    first = " ".join(f"{factor:.3g}" for factor in factors[:_MOST_NAMED])
    return f"{text}\nfactors chosen: {first}" + f" ... (in all, {span(factors)})" * (
        len(factors) > _MOST_NAMED
    )


def _drawing(result: Result, layout: Layout) -> str:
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
        relaxed = rows and result.method != "lsq"
        table.append(
            [f"{branch}{node}", str(layout.homes[node]), owned, weight, omega * bool(relaxed)]
        )
    return aligned(table)
