"""The summary that a solve prints: the system, the answer, how far to trust it, and the status."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Sequence

from dkz_mpi.cli.commands.run import tree_display
from dkz_mpi.cli.commands.run.loading import Loaded
from dkz_mpi.cli.commands.run.request import Request
from dkz_mpi.io.faults import Routine
from dkz_mpi.io.output.report import Outlier
from dkz_mpi.phrases import (
    MOST_SHOWN,
    aligned,
    entries,
    estimates,
    labelled,
    plural,
    residual_in_words,
    span,
)
from dkz_mpi.result import Result

_MOST_NAMED = 8
_WIDTH = 84

Fields = list[tuple[str, str]]


def report(
    result: Result,
    loaded: Loaded,
    request: Request,
    baseline: Result | None,
    outliers: Sequence[Outlier],
    out: str | None,
) -> str:
    """``baseline`` is the same solve with no over-relaxed leaves."""
    equations, unknowns = loaded.shape
    weight = f"{getattr(result, name):.4g}" if (name := request.goal.chosen) else ""
    notes = (note for note in result.notes if request.is_verbose or not isinstance(note, Routine))
    fields = [
        ("system", f"{plural(equations, 'equation')} in {plural(unknowns, 'unknown')}"),
        *(("note", note) for note in notes),
        *_course(result, loaded, request, baseline),
        (name or "", weight and f"{weight}, chosen from the data"),
        ("x", _solution(result, loaded, out)),
        ("covariance", _covariance(result, loaded)),
        ("outliers", _outliers(result, outliers)),
        ("residual", residual_in_words(result.residual_norm, result.rhs_norm)),
        ("condition", _condition(result, unknowns)),
        ("columns", _columns(result, loaded)),
        ("status", textwrap.fill(f"{result.status}: {result.status.message}", _WIDTH)),
    ]
    return labelled(fields)


def _course(result: Result, loaded: Loaded, request: Request, baseline: Result | None) -> Fields:
    """How the solve went, in as much detail as the user has shown an interest in."""
    seconds, traffic, layout = result.seconds, result.traffic, loaded.layout
    helper = "" if result.preconditioner == "none" else f", preconditioner {result.preconditioner}"
    if not request.shows_tree:
        spent = seconds.setup + seconds.solve
        return [("iterations", f"{result.iterations} in {spent:.2g} s ({result.method}{helper})")]
    iterations = str(result.iterations)
    if baseline is not None:
        iterations += (
            f" with over-relaxed leaves, against {baseline.iterations} ({baseline.status}) with "
            f"uniform omega {baseline.omega}"
        )
    relaxation = tree_display.relaxation(result, request.setup.scale)
    fields = [
        ("tree", tree_display.outline(layout, result.ranks)),
        ("", tree_display.drawing(result, layout)),
        ("method", f"{result.method}{helper}, kernel {result.kernel}{relaxation}"),
        ("iterations", iterations),
    ]
    times = f"load {seconds.load:.3f}, setup {seconds.setup:.3f}, solve {seconds.solve:.3f}"
    sent = (
        f"{traffic.messages} messages, {traffic.bytes:,} bytes, "
        f"longest wait {max(traffic.waiting):.3f} s"
    )
    fields += [("seconds", times), ("traffic", sent if traffic.messages else "")]
    if request.is_verbose:
        history = (f"iteration {k}: residual {residual:.3e}" for k, residual in result.history)
        gradient = "" if result.gradient_norm is None else f"{result.gradient_norm:.2e}"
        fields += [("measured", "\n".join(history)), ("gradient", gradient)]
    return fields


def _solution(result: Result, loaded: Loaded, out: str | None) -> str:
    """``result`` has the first few entries of the first column."""
    sides, lines, which = loaded.names.sides, [f"written to {out}"] if out else [], ""
    if len(result.per_column) > 1:
        which = f"for {sides[0] if sides else 'column 0'}: "
    if result.standard_errors is None and not result.names:
        return "".join(lines) or which + entries(result.x).replace("...", "... (see --out)")
    missing = "not determined" if result.status.answered else "not found"
    lines += [which, estimates(result.names, result.x, result.standard_errors, missing)]
    if len(result.x) > MOST_SHOWN:
        lines.append("... (see --coefficients)")
    return "\n".join(filter(None, lines))


def _covariance(result: Result, loaded: Loaded) -> str:
    if result.covariance is None or loaded.covaried is None:
        return ""
    if len(loaded.covaried) > _MOST_NAMED or result.covariance.ndim > 2:
        return "see --report"
    names = [result.names[k][:20] if result.names else str(k) for k in loaded.covaried]
    rows = ([f"{value: .4g}" for value in row] for row in result.covariance.tolist())
    table = [[name, *row] for name, row in zip(names, rows, strict=True)]
    return aligned([["", *(f" {name}" for name in names)], *table])


def _outliers(result: Result, outliers: Sequence[Outlier]) -> str:
    if (scale := result.loss_scale) is None:
        return ""
    scales = span(scale if isinstance(scale, tuple) else [scale])
    text = f"{plural(len(outliers), 'row')} beyond 3 times the scale of {scales}"
    if not outliers:
        return text
    counts = Counter(outlier.rank for outlier in outliers).most_common(_MOST_NAMED)
    if result.ranks > 1:
        text += "\n" + ", ".join(f"{count:,} on rank {rank}" for rank, count in counts)
    table = [list(map(str, outlier)) for outlier in outliers[:MOST_SHOWN]]
    text += "\n" + aligned([["rank", "row of its file", "row of the system (both from 0)"], *table])
    return f"{text}\n... (see --report)" if len(outliers) > MOST_SHOWN else text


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
    if len(failed) > _MOST_NAMED:
        failed[_MOST_NAMED:] = ["..."]
    text = f"{len(statuses):,} right-hand sides: {counts}"
    return f"{text}\nno answer for {', '.join(failed)}" if failed else text


def _condition(result: Result, unknowns: int) -> str:
    if result.condition is None:
        return ""
    rank = "" if result.rank is None else f", rank {result.rank:,} of {unknowns:,}"
    return f"about {result.condition:.2g} with unit columns{rank}"
