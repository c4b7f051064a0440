"""The steps of the solving command: load the rows, solve, write; and again, if ranks died."""

from __future__ import annotations

import argparse
from contextlib import ExitStack, closing
from dataclasses import replace
from time import perf_counter

import numpy as np

from dkz_mpi.cli import demo
from dkz_mpi.cli.command import ANSWERED, BAD_INPUT, NO_ANSWER, exit_status, show
from dkz_mpi.cli.commands.run import display, residuals, tracing
from dkz_mpi.cli.commands.run.loading import Loaded, Loader, RowsLostError
from dkz_mpi.cli.commands.run.outputs import Answer, Outputs
from dkz_mpi.cli.commands.run.progress import ProgressMeter
from dkz_mpi.cli.commands.run.request import read_request
from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.sites import is_per_site
from dkz_mpi.monitor.monitor import Watcher
from dkz_mpi.options import Goal, Setup
from dkz_mpi.phrases import say
from dkz_mpi.posing.clusters import Clusters, number_clusters
from dkz_mpi.posing.starting import Start
from dkz_mpi.resilience import signals
from dkz_mpi.resilience.copies import Copies
from dkz_mpi.resilience.saver import Saver, final_history
from dkz_mpi.resilience.survival import Survivors, check_support
from dkz_mpi.result import Result, Status, with_vectors
from dkz_mpi.solver.engine import Engine
from dkz_mpi.system import Array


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
        ranks, summary, status = self._ranks, "", BAD_INPUT
        if self._args.survive:
            check_support(ranks.world)
        try:
            ending = ranks.outlive(self._attempt) if self._args.survive else self._attempt()
            summary, status, failures = ending
        except InputError as error:
            failures = [str(error)]
        if ranks.world.rank == 0:  # of those that live
            try:
                show(summary)
            except InputError as error:
                failures.append(str(error))
            if failures:
                say("error", "; ".join(failures))
        return exit_status(BAD_INPUT if failures else status, ranks.world.rank)

    def _attempt(self) -> tuple[str, int, list[str]]:
        """Returns the summary, the exit status, and why outputs could not be written."""
        args, world, facts = self._args, self._ranks.world, self._ranks.facts
        request = facts["request"] = facts.get("request") or read_request(args, self._ranks)
        setup, goal, replaces_x0 = request
        outputs = Outputs(args, self._ranks, replaces_x0)
        try:
            loaded = self._loader.load(setup)
        except RowsLostError as error:
            return self._give_up(error, outputs), NO_ANSWER, outputs.failures
        if args.residuals and loaded.numbering.is_private and not is_per_site(args.residuals):
            raise InputError(
                "--residuals would take a private site's rows to another rank; put {rank} in the "
                "name, so that each site writes its own"
            )
        with self._signals.caught(world):
            answer = self._solve(setup, goal, loaded)
            result, baseline = answer.result, None
            if demo.is_asked(args) and result.status is not Status.INTERRUPTED:
                baseline = self._baseline(setup, goal, loaded)
            place = outputs.write(answer, loaded)
            result = display.abridged(world, loaded.shape[1], result)
        summary = ""
        if not args.quiet:
            summary = display.report(result, loaded, args, baseline, answer.outliers, place)
        elif not result.success and world.rank == 0:
            say("warning", f"no answer, {result.status}: {result.status.message}")
        return summary, ANSWERED if result.success else NO_ANSWER, outputs.failures

    def _solve(self, setup: Setup, goal: Goal, loaded: Loaded) -> Answer:
        """Collective."""
        args, world, notes = self._args, self._ranks.world, list(loaded.notes)
        trace = None if args.trace is None else tracing.new_trace(loaded, goal)
        goal = replace(goal, covariance=loaded.covaried, clusters=_clusters(world, loaded))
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
            if dead := ", ".join(self._ranks.names[site] for site in self._ranks.lost):
                since = f"iteration {max(history).iteration}" if history else "the start"
                notes.append(f"lost {dead}, and went on from {since}")
            start = _start(engine, loaded, x)._replace(history=history or ())
            if args.checkpoint is not None and x is not None and saver.damp is None:
                start = start._replace(is_arbitrary=True)
            with world.timed(args.timeout):
                goal = self._remaining(goal)
                result = engine.solve(loaded.rhs, goal, start, watchers, meter.count_errors, choice)
            block = engine.ownership.to_blocks(result.x)
            if args.survive and result.status is not Status.DIVERGED:
                self._estimate.keep(world, loaded.shape[1], block, final_history(result))
            if args.checkpoint is not None:
                saver.finish(result, block)
        if trace and trace.is_cut_short:
            notes.append("the trace is full, and lacks the last iterations")
        if result.undetermined is not None:
            count = sum(world.allgather(int(result.undetermined.sum())))
            notes.append(f"the data do not determine {count:,} of the unknowns")
        records = None
        if args.residuals is not None:
            fit = residuals.fit_of_rows(engine.network, loaded, result.x, setup.real)
            records = residuals.table(world, loaded, fit, is_per_site(args.residuals))
        result = replace(
            with_vectors(result, engine.ownership.to_blocks),
            seconds=replace(result.seconds, load=loaded.seconds),
            notes=(*notes, *result.notes),
            names=tuple(names) if (names := loaded.names.unknowns) else None,
        )
        return Answer(result, residuals.outliers(world, loaded, result.outliers), records, trace)

    def _remember_choice(self, engine: Engine) -> None:
        """Record a weight chosen by ``auto``, so that after a death it is not chosen again."""
        if engine.choice and engine.choice.asked:
            self._ranks.facts["choice"] = engine.choice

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

    def _give_up(self, error: RowsLostError, outputs: Outputs) -> str:
        """Save the estimate, which is all that is left. Returns the summary."""
        world = self._ranks.world
        block, history = self._estimate.restore(world)
        if world.rank == 0:
            say("error", error)
        if block is None:
            return "No answer, and no estimate yet."
        place = outputs.keep_estimate(block)
        return f"No answer. The estimate of iteration {max(history).iteration} is in {place}."


def _clusters(world: World, loaded: Loaded) -> Clusters | None:
    """Collective."""
    if loaded.clusters is None:
        return None
    weights = np.concatenate(parts) if (parts := loaded.equations.weights) else None
    return number_clusters(world, loaded.clusters, len(loaded.clusters), weights)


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
