"""The report that an analysis prints. It fits one screen, however large the tree."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence

from dkz_mpi.analysis.findings import Analysis, SubnetworkAnalysis
from dkz_mpi.phrases import aligned, entries, first_few, labelled, plural, span
from dkz_mpi.rows.select import norm
from dkz_mpi.tree.layout import Layout

_MOST_LEAVES, _MOST_REASONS = 14, 3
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


def _table(parts: Sequence[SubnetworkAnalysis], layout: Layout, scale: float) -> str:
    """A line for each leaf. If they are too many, the subnetworks that contract least go first."""
    hidden, table, note = len(layout.tree.leaves) - _MOST_LEAVES, [list(_HEADINGS)], ""
    for part in sorted(parts, key=lambda part: -part.contraction) if hidden > 0 else parts:
        summary = [
            first_few(part.nodes, 7).replace(", ", ","),
            part.kind,
            "yes" if part.admissible else "no",
            _near_one(part.contraction),
            "-" if part.gram_norm is None else _near_one(part.gram_norm),
        ]
        for k, (leaf, omega) in enumerate(zip(part.leaves, part.leaf_omega, strict=True)):
            if layout.counts[leaf] == 1:  # on a block, the scale acts on the rows instead
                omega *= scale
            cells = [str(leaf), f"{omega:.4g}", f"{part.bounds[k]:.4g}" if part.bounds else "-"]
            table.append(
                [*[""] * len(summary), *cells, ""] if k else [*summary, *cells, part.basis]
            )
            if part.admissible and part.bounds and omega >= part.bounds[k]:
                note = (
                    "\nA leaf need not stay below its bound, as long as the contraction is below 1."
                )
    more = f"\nand {plural(hidden, 'more leaf', 'more leaves')}" if hidden > 0 else ""
    return aligned(table[: 1 + _MOST_LEAVES]) + more + note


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
