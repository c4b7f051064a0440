"""The summary that a solve prints: the system, the answer, how far to trust it, and the status."""

from __future__ import annotations

import argparse
import textwrap
from collections import Counter
from collections.abc import Sequence

import numpy as np

from dkz_mpi.cli import demo
from dkz_mpi.cli.commands.run import tree_display
from dkz_mpi.cli.commands.run.loading import Loaded
from dkz_mpi.comm.world import World
from dkz_mpi.io.faults import Routine
from dkz_mpi.io.output.report import Outlier
from dkz_mpi.phrases import (
    MOST_SHOWN,
    aligned,
    first_few,
    labelled,
    plural,
    residual_in_words,
    span,
)
from dkz_mpi.result import Result, describe_x, with_vectors
from dkz_mpi.system import Array, share

_MOST_NAMED = 8
_WIDTH = 84
_TREE_FLAGS = "tree", "nodes", "omega", "leaf_omega", "scale"

Fields = list[tuple[str, str]]


def abridged(world: World, unknowns: int, result: Result) -> Result:
    """From the ranks' blocks, as much of each vector as the summary can show. Collective."""
    rows = max(MOST_SHOWN + 1 - share(unknowns, world.size, world.rank).start, 0)

    def head(block: Array) -> Array:
        return np.concatenate(world.allgather(block[:rows, 0] if block.ndim > 1 else block[:rows]))

    return with_vectors(result, head)


def report(
    result: Result,
    loaded: Loaded,
    args: argparse.Namespace,
    baseline: Result | None,
    outliers: Sequence[Outlier],
    out: str | None,
) -> str:
    """The summary. ``baseline`` is the solve with no over-relaxed leaves, and x is in ``out``."""
    equations, unknowns = loaded.shape
    chosen = [name for name in ("damp", "l1") if getattr(args, name) == "auto"]
    notes = (note for note in result.notes if args.verbose or not isinstance(note, Routine))
    fields = [
        ("system", f"{plural(equations, 'equation')} in {plural(unknowns, 'unknown')}"),
        *(("note", note) for note in notes),
        *_run_details(result, loaded, args, baseline),
        *((name, f"{getattr(result, name):.4g}, chosen from the data") for name in chosen),
        ("x", _solution(result, out)),
        ("covariance", _covariance(result, loaded)),
        ("outliers", _outliers(result, outliers)),
        ("residual", residual_in_words(result.residual_norm, result.rhs_norm)),
        ("condition", _condition(result, unknowns)),
        ("columns", _columns(result, loaded)),
        ("status", textwrap.fill(f"{result.status}: {result.status.message}", _WIDTH)),
    ]
    return labelled(fields)


def _run_details(
    result: Result, loaded: Loaded, args: argparse.Namespace, baseline: Result | None
) -> Fields:
    """How the solve went, with the tree if it is the demo, or if a flag concerns the tree."""
    seconds, traffic, layout = result.seconds, result.traffic, loaded.layout
    method = result.method
    if result.preconditioner != "none":
        method += f", preconditioner {result.preconditioner}"
    if not (demo.is_asked(args) or args.verbose or any(getattr(args, k) for k in _TREE_FLAGS)):
        spent = seconds.setup + seconds.solve
        return [("iterations", f"{result.iterations} in {spent:.2g} s ({method})")]
    iterations = str(result.iterations)
    if baseline is not None:
        iterations += (
            f" with over-relaxed leaves, against {baseline.iterations} ({baseline.status}) with "
            f"uniform omega {baseline.omega}"
        )
    relaxation = tree_display.relaxation(result, args.scale or 1)
    fields = [
        ("tree", tree_display.outline(layout, result.ranks)),
        ("", tree_display.drawing(result, layout)),
        ("method", f"{method}, kernel {result.kernel}{relaxation}"),
        ("iterations", iterations),
    ]
    times = f"load {seconds.load:.3f}, setup {seconds.setup:.3f}, solve {seconds.solve:.3f}"
    sent = (
        f"{traffic.messages} messages, {traffic.bytes:,} bytes, "
        f"longest wait {max(traffic.waiting):.3f} s"
    )
    fields += [("seconds", times), ("traffic", sent if traffic.messages else "")]
    if args.verbose:
        history = (f"iteration {k}: residual {residual:.3e}" for k, residual in result.history)
        gradient = "" if result.gradient_norm is None else f"{result.gradient_norm:.2e}"
        fields += [("measured", "\n".join(history)), ("gradient", gradient)]
    return fields


def _solution(result: Result, out: str | None) -> str:
    if out and result.standard_errors is None and not result.names:
        return f"written to {out}"
    shown = describe_x(result, "... (see --out or --coefficients)")
    return f"written to {out}\n{shown}" if out else shown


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
    failed = [name for name, status in zip(names, statuses, strict=True) if not status.answered]
    text = f"{len(statuses):,} right-hand sides: {counts}"
    return f"{text}\nno answer for {first_few(failed)}" if failed else text


def _condition(result: Result, unknowns: int) -> str:
    if result.condition is None:
        return ""
    rank = "" if result.rank is None else f", rank {result.rank:,} of {unknowns:,}"
    return f"about {result.condition:.2g} with unit columns{rank}"
