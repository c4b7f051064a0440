"""The steps of the solving command: load the rows, solve, write; and again, if ranks died."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from operator import add
from time import perf_counter
from typing import NamedTuple

import numpy as np

from dkz_mpi.cli import demo
from dkz_mpi.cli.command import ANSWERED, BAD_INPUT, NO_ANSWER, exit_status, show
from dkz_mpi.cli.commands.run import display, tracing
from dkz_mpi.cli.commands.run.clashes import check_clashes
from dkz_mpi.cli.commands.run.loading import Loaded, Loader, RowsLostError
from dkz_mpi.cli.commands.run.outputs import Outputs
from dkz_mpi.cli.commands.run.progress import ProgressMeter
from dkz_mpi.cli.commands.run.request import check_outputs, read_options, shared_flags
from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.inputs.agreement import check_same
from dkz_mpi.io.output.report import Outlier
from dkz_mpi.monitor.monitor import Watcher
from dkz_mpi.options import Goal, Setup
from dkz_mpi.parallel.trace import Trace
from dkz_mpi.phrases import MOST_SHOWN, say
from dkz_mpi.posing.starting import Start
from dkz_mpi.resilience import signals
from dkz_mpi.resilience.copies import Copies
from dkz_mpi.resilience.saver import Saver, final_history
from dkz_mpi.resilience.survival import Survivors, check_support
from dkz_mpi.result import Measurement, Result, Status, with_vectors
from dkz_mpi.solver.engine import Engine
from dkz_mpi.system import Array, share


class _Ending(NamedTuple):
    """What to print, the exit status, and what could not be written."""

    summary: str
    status: int
    failure: InputError | None = None


class Job:
    """One run of the command on one rank.

    The timeout holds while the ranks set up and iterate. It does not while they read and write,
    when one of them may rightly keep the others waiting for any time.
    """

    def __init__(self, args: argparse.Namespace, world: World) -> None:
        self._args, self._ranks = args, Survivors.of(world)
        self._signals, self._estimate = signals.Signals(), Copies()
        self._loader = Loader(args, self._ranks)
        self._began: float | None = None

    def run(self) -> int:
        """Solve, print the report, and return the exit status. Collective."""
        ranks = self._ranks
        if self._args.survive:
            check_support(ranks.world)
        try:
            ending = ranks.outlive(self._attempt) if self._args.survive else self._attempt()
        except InputError as error:
            if not ranks.lost:
                raise
            ending = _Ending("", BAD_INPUT, error)  # the first rank may be gone
        failures = [] if ending.failure is None else [ending.failure]
        if ranks.world.rank == 0:
            try:
                show(ending.summary)
            except InputError as error:
                failures.append(error)
            for failure in failures:
                say("error", failure)
        return exit_status(BAD_INPUT if failures else ending.status, ranks.world.rank)

    def _attempt(self) -> _Ending:
        args, world, facts = self._args, self._ranks.world, self._ranks.facts
        setup, goal, replaces_x0 = facts["request"] = facts.get("request") or self._request()
        try:
            loaded = self._loader.load(setup)
        except RowsLostError as error:
            return self._give_up(error, replaces_x0)
        trace = None if args.trace is None else tracing.new_trace(loaded, goal)
        with self._signals.caught(world):
            result = self._solve(setup, goal, loaded, trace)
            outliers = _gather_outliers(world, loaded, result.outliers)
            baseline = None
            if demo.is_asked(args) and result.status is not Status.INTERRUPTED:
                baseline = self._baseline(setup, goal, loaded)
            outputs = Outputs(args, self._ranks, loaded.shape[1], replaces_x0)
            out = outputs.write(result, loaded, outliers)
            if trace:
                outputs.write_trace(trace)
            result = _abridged(world, loaded.shape[1], result)
            failure = outputs.failure()
        summary = ""
        if not args.quiet:
            summary = display.report(result, loaded, args, baseline, outliers, out)
        elif not result.success and world.rank == 0:
            say("warning", f"no answer, {result.status}: {result.status.message}")
        return _Ending(summary, ANSWERED if result.success else NO_ANSWER, failure)

    def _request(self) -> tuple[Setup, Goal, bool]:
        """What is asked for, and whether ``--out`` is the file of x0."""
        args, world, sites = self._args, self._ranks.world, len(self._ranks.names)
        check_same(world.allgather(shared_flags(args)))
        with world.together():
            mine = read_options(args, sites) if world.rank == 0 else None
            check_outputs(args, self._ranks.site, world.rank == 0)
        replaces_x0 = check_clashes(args, world, self._ranks.sites)
        return *world.broadcast(mine, 0), replaces_x0

    def _solve(self, setup: Setup, goal: Goal, loaded: Loaded, trace: Trace | None) -> Result:
        """The result, with this rank's blocks of x and of any standard errors. Collective."""
        args, world, notes = self._args, self._ranks.world, list(loaded.notes)
        with world.timed(args.timeout):
            engine = Engine(world, loaded.layout, loaded.equations, setup, trace=trace)
        with ExitStack() as stack:
            meter = ProgressMeter(args.plot is not None, args.quiet)
            watchers: list[Watcher] = [meter.watcher]
            if args.survive:
                watchers.append(self._estimate.watcher)
            x, history = self._estimate.restore(world) if self._ranks.lost else (None, None)
            choice = self._ranks.facts.get("choice")
            stack.callback(self._remember_choice, engine)
            if args.checkpoint is not None:
                saver = Saver(args.checkpoint, args.checkpoint_every, engine, loaded.identity)
                stack.enter_context(closing(saver))
                watchers.append(saver.watcher)
                # After a death, the checkpoint may be this job's own.
                saver.claim(args.resume or "has claimed" in self._ranks.facts, goal.damp)
                self._ranks.facts["has claimed"] = True
                if args.resume and x is None:
                    x, history = saver.resume(notes)
                    choice = choice or saver.choice
            self._note_losses(history, notes)
            start = _start(engine, loaded, x)._replace(history=history or ())
            if args.checkpoint is not None and x is not None and saver.damp is None:
                start = start._replace(is_arbitrary=True)
            with world.timed(args.timeout):
                goal = replace(self._remaining(goal), covariance=loaded.covaried)
                result = engine.solve(loaded.rhs, goal, start, watchers, meter.count_errors, choice)
            block = engine.ownership.to_blocks(result.x)
            if args.survive and result.status is not Status.DIVERGED:
                self._estimate.keep(world, loaded.shape[1], block, final_history(result))
            if args.checkpoint is not None:
                saver.finish(result, block)
        if trace and trace.is_cut_short:
            notes.append("the trace is full, and lacks the last iterations")
        return replace(
            with_vectors(result, engine.ownership.to_blocks),
            seconds=replace(result.seconds, load=loaded.seconds),
            notes=(*notes, *result.notes),
            names=tuple(names) if (names := loaded.names.unknowns) else None,
        )

    def _remember_choice(self, engine: Engine) -> None:
        """Record a weight chosen by ``auto``, so that after a death it is not chosen again."""
        if engine.choice and engine.choice.asked:
            self._ranks.facts["choice"] = engine.choice

    def _note_losses(self, history: Sequence[Measurement] | None, notes: list[str]) -> None:
        if dead := ", ".join(self._ranks.names[site] for site in self._ranks.lost):
            since = f"iteration {max(history).iteration}" if history else "the start"
            notes.append(f"lost {dead}, and went on from {since}")

    def _baseline(self, setup: Setup, goal: Goal, loaded: Loaded) -> Result | None:
        """The demo again, with no over-relaxed leaves."""
        if (setup.method, setup.omega) != ("kaczmarz", demo.OMEGA):
            return None
        plain = replace(setup, leaf_omega=None)
        engine = Engine(self._ranks.world, loaded.layout, loaded.equations, plain)
        return engine.solve(loaded.rhs, goal, _start(engine, loaded, None))

    def _remaining(self, goal: Goal) -> Goal:
        """The goal, with its time limit counted from the first attempt."""
        now = perf_counter()
        self._began = self._began or now
        if goal.time_limit is None:
            return goal
        return replace(goal, time_limit=max(goal.time_limit - (now - self._began), 1e-9))

    def _give_up(self, error: RowsLostError, replaces_x0: bool) -> _Ending:
        """Save the estimate, which is all that is left, and say so."""
        world = self._ranks.world
        block, history = self._estimate.restore(world)
        if world.rank == 0:
            say("error", error)
        if block is None:
            return _Ending("No answer, and no estimate yet.", NO_ANSWER)
        outputs = Outputs(self._args, self._ranks, self._ranks.facts["shape"][1], replaces_x0)
        place = outputs.keep_estimate(block)
        summary = f"No answer. The estimate of iteration {max(history).iteration} is in {place}."
        return _Ending(summary, NO_ANSWER, outputs.failure())


def _abridged(world: World, unknowns: int, result: Result) -> Result:
    """The result with as much of x's first column as the summary can show. Collective."""
    rows = max(MOST_SHOWN + 1 - share(unknowns, world.size, world.rank).start, 0)

    def head(block: Array) -> Array:
        return np.concatenate(world.allgather(block[:rows, 0] if block.ndim > 1 else block[:rows]))

    return with_vectors(result, head)


def _gather_outliers(world: World, loaded: Loaded, own: Array | None) -> list[Outlier]:
    """Those of all ranks, on the first. ``own`` count among this rank's rows. Collective."""
    if own is None:
        return []
    held = loaded.layout.held[world.rank]
    rows = np.concatenate([own[:0], *(np.arange(part.start, part.stop) for part in held)])[own]
    places, starts = loaded.numbering.places[own], np.array(loaded.numbering.starts)
    in_file = places - starts[starts.searchsorted(places, "right") - 1]
    pairs = zip(in_file.tolist(), rows.tolist(), strict=True)
    outliers = world.merge_on_first([Outlier(world.rank, *pair) for pair in pairs], add)
    return outliers if world.rank == 0 else []


def _start(engine: Engine, loaded: Loaded, x: Array | None) -> Start:
    """Take the blocks of the vectors to the ranks that own their entries. Collective.

    ``x`` is the estimate of an earlier attempt, if there is one.
    """

    def owned(block: Array) -> Array:
        return engine.ownership.from_blocks(block) if block.ndim else block

    estimates = loaded.x0, loaded.start if x is None else x
    x0, x = (None if block is None else owned(block) for block in estimates)
    bounds = loaded.bounds and (owned(loaded.bounds[0]), owned(loaded.bounds[1]))
    return Start(x0, bounds, x, is_arbitrary=loaded.start is not None)
