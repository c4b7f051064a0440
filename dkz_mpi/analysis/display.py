"""The report that an analysis prints. It fits one screen, however large the tree."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence

from dkz_mpi.analysis.findings import Analysis, SubnetworkAnalysis
from dkz_mpi.phrases import aligned, entries, labelled, plural, span
from dkz_mpi.rows.select import norm
from dkz_mpi.tree.layout import Layout

_MOST_SUBNETWORKS, _MOST_LEAVES, _MOST_REASONS, _MOST_VALUES = 12, 16, 3, 7
_HEADINGS = "nodes", "kind", "admissible", "contraction", "Gram norm", "leaf", "omega", "bound", ""


def report(
    analysis: Analysis,
    layout: Layout,
    unknowns: int,
    notes: Sequence[str],
    scale: float,
    rtol: float,
) -> str:
    """Return the report's text. Its parameters include ``scale``, to compare with the bounds."""
    size = f"{plural(sum(layout.counts), 'equation')} in {plural(unknowns, 'unknown')}"
    given = analysis.omega if isinstance(analysis.omega, tuple) else [analysis.omega]
    scaled = f"; all parameters shown include the scale {scale:g}" if scale != 1 else ""
    fields = [
        ("system", f"{size}, rank {analysis.rank}"),
        *(("note", note) for note in notes),
        ("tree", f"{layout.shape}, {plural(len(layout.tree), 'node')}"),
        ("omega", span([scale * omega for omega in given]) + scaled),
        ("subnetworks", _table(analysis.subnetworks, layout, scale)),
        ("", _above_bounds(analysis.subnetworks, layout, scale)),
        ("admissible", _verdict(analysis)),
        ("radius", f"{_near_one(analysis.spectral_radius)} on the row space"),
        ("iterations", _prediction(analysis, rtol)),
        *_inconsistency(analysis),
    ]
    return labelled(fields)


def _near_one(value: float) -> str:
    """Format a number with enough digits to show how far it is from 1."""
    gap = abs(1 - value)
    digits = 3 - math.floor(math.log10(gap)) if 1e-12 < gap < 1 else 4
    return "0" if value < 1e-12 else f"{value:.{digits}g}"


def _nodes(nodes: Sequence[int]) -> str:
    few = len(nodes) <= _MOST_VALUES
    return ",".join(map(str, nodes)) if few else f"{nodes[0]},...,{nodes[-1]} ({len(nodes)})"


def _omegas(part: SubnetworkAnalysis, layout: Layout, scale: float) -> list[float]:
    """Return each leaf's omega as it acts. On a block, ``scale`` acts on the rows instead."""
    pairs = zip(part.leaves, part.leaf_omega, strict=True)
    return [omega * (scale if layout.counts[leaf] == 1 else 1) for leaf, omega in pairs]


def _table(parts: Sequence[SubnetworkAnalysis], layout: Layout, scale: float) -> str:
    shown = parts
    if len(parts) > _MOST_SUBNETWORKS:
        shown = sorted(parts, key=lambda part: -part.contraction)[:_MOST_SUBNETWORKS]
    table = [list(_HEADINGS)]
    for part in shown:
        summary = [
            _nodes(part.nodes),
            part.kind,
            "yes" if part.admissible else "no",
            _near_one(part.contraction),
            "-" if part.gram_norm is None else _near_one(part.gram_norm),
        ]
        count, omegas = len(part.leaves), _omegas(part, layout, scale)
        step = 1 if len(layout.tree.leaves) <= _MOST_LEAVES else count
        for first in range(0, count, step):
            some = slice(first, first + step)
            bounds = "-" if part.bounds is None else span(part.bounds[some])
            leaf = [
                str(part.leaves[first]) if min(step, count) == 1 else "all",
                span(omegas[some]),
                bounds,
            ]
            if first:
                table.append([""] * len(summary) + [*leaf, ""])
            else:
                table.append([*summary, *leaf, part.basis])
    text = aligned(table)
    if rest := len(parts) - len(shown):
        text += f"\nand {rest:,} more, with smaller contraction factors"
    return text


def _above_bounds(parts: Sequence[SubnetworkAnalysis], layout: Layout, scale: float) -> str:
    """Why a leaf can be above its bound and still be admissible, if any is."""
    leaves = sorted(
        leaf
        for part in parts
        if part.admissible and part.bounds is not None
        for leaf, omega, bound in zip(
            part.leaves, _omegas(part, layout, scale), part.bounds, strict=True
        )
        if omega >= bound
    )
    if not leaves:
        return ""
    return textwrap.fill(
        f"Omega is not below the bound on {'leaves' if len(leaves) > 1 else 'leaf'} "
        f"{_nodes(leaves)}, and need not be. The bound is a cautious rule: staying below it is "
        "enough, but not necessary. What decides is the contraction. A subnetwork is admissible "
        "if that is below 1.",
        84,
    )


def _verdict(analysis: Analysis) -> str:
    if analysis.admissible:
        return "yes, so the iteration converges"
    lines = [f"no: {reason}" for reason in analysis.reasons[:_MOST_REASONS]]
    if (rest := len(analysis.reasons) - _MOST_REASONS) > 0:
        lines.append(f"and {plural(rest, 'more reason')}")
    if analysis.limit is not None:
        lines.append("but the iteration converges, since the radius is below 1")
    return "\n".join(lines)


def _prediction(analysis: Analysis, rtol: float) -> str:
    if analysis.predicted_iterations is not None:
        return f"about {analysis.predicted_iterations:,} to shrink the error by {rtol:g}"
    if analysis.limit is None:
        return "no convergence; lower omega or leaf_omega"
    return "too many to count; try method auto" if rtol else "no end, since rtol is 0"


def _inconsistency(analysis: Analysis) -> list[tuple[str, str]]:
    limit, weighted = analysis.limit, analysis.weighted_least_squares
    if analysis.consistent or weighted is None:
        return [("consistent", "yes")]
    fields = [("consistent", "no"), ("weighted x", entries(weighted))]
    if limit is not None:
        meaning = (
            f"{norm(limit - weighted):.3g} from that weighted least-squares solution. The distance "
            "shrinks in proportion to --scale. A solve ends here, with the status fixed_point"
        )
        fields.append(("limit", f"{entries(limit)}\n{textwrap.fill(meaning, 84)}"))
    return fields
