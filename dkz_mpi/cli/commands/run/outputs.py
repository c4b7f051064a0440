"""Write what a solve found: x, its standard errors, the tables, the report and the plot."""

from __future__ import annotations

import argparse
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from dkz_mpi.cli.commands.run import plot
from dkz_mpi.cli.commands.run.clashes import other_files
from dkz_mpi.cli.commands.run.loading import Loaded
from dkz_mpi.errors import InputError
from dkz_mpi.io import faults
from dkz_mpi.io.distribute.sites import is_per_site, site_path
from dkz_mpi.io.output import solution, tables
from dkz_mpi.io.output.atomic import remove_leftovers
from dkz_mpi.io.output.report import Outlier, write_report
from dkz_mpi.parallel import blocks
from dkz_mpi.parallel.trace import Trace
from dkz_mpi.phrases import say
from dkz_mpi.resilience.saver import is_finished
from dkz_mpi.resilience.survival import Survivors
from dkz_mpi.result import Result, Status
from dkz_mpi.system import Array, share

ESTIMATE = "dkz_estimate.npy"
"""Where ``--survive`` leaves its last estimate if it must give up, and there is no ``--out``."""

Writer = Callable[[str, Iterator[Array], int], None]
"""Writes a file, given its path, its rows block by block, and how many there are."""


class Answer(NamedTuple):
    """The ``result`` has this rank's blocks of its vectors, and ``residuals`` its records."""

    result: Result
    outliers: list[Outlier]
    residuals: Array | None
    trace: Trace | None


class Outputs:
    """Writes all that it can. An x that cannot go where it should goes to a spare file.

    ``replaces_x0`` says that ``--out`` is the file of x0. All methods are collective.
    """

    def __init__(self, args: argparse.Namespace, ranks: Survivors, replaces_x0: bool) -> None:
        self._args, self._ranks, self._world = args, ranks, ranks.world
        self._needs_x0 = replaces_x0 and args.checkpoint is not None  # to resume from
        self.failures: list[str] = []
        """Why outputs could not be written."""

    def write(self, answer: Answer, loaded: Loaded) -> str | None:
        """Write each output. Returns where x is."""
        args, world, result, place = self._args, self._world, answer.result, None
        unknowns, sides = loaded.shape[1], loaded.names.sides

        def is_wanted(path: str | None) -> bool:
            has_diverged = Status.DIVERGED in result.per_column.status.tolist()
            if path is None or not (has_diverged and self._exists(path)):
                return path is not None
            if world.rank == 0:
                say("warning", f"the solve diverged, so {path} is left as it was")
            return False

        def write_table(path: str, parts: Iterator[Array], _: int) -> None:
            names = *(result.names or ()), *(sides or ())
            tables.write_table(path, parts, all(map(str.isascii, names)))

        if is_wanted(args.out) and (is_finished(result) or not self._needs_x0):
            place = self._keep("x", args.out, result.x)
        elif args.out is not None:
            place = f"{self._write_spare('x', result.x)}; {args.out} is as it was"
        if result.standard_errors is not None and is_wanted(args.errors_out):
            self._keep("errors", args.errors_out, result.standard_errors)
        records = {}
        if is_wanted(args.coefficients):
            table = tables.coefficients(result, share(unknowns, world.size, world.rank), sides)
            is_whole = is_per_site(args.coefficients) and args.gather is not False
            records[args.coefficients] = blocks.whole(world, unknowns, table) if is_whole else table
        if answer.residuals is not None and is_wanted(args.residuals):
            records[args.residuals] = answer.residuals
        for path, table in records.items():
            if failure := self._write(path, table, write_table):
                place = place or self._write_spare("x", result.x)
                self.failures.append(f"{failure}; x is in {place}")
        if loaded.image is not None:
            result = replace(result, x=blocks.whole(world, unknowns, result.x))
        if answer.trace:
            table = tables.trace(Trace.in_order(world.allgather(answer.trace)), unknowns)
            self._on_first(args.trace, tables.write_table, iter([table]))
        self._on_first(args.report, write_report, result, loaded.shape, answer.outliers)
        self._on_first(args.plot, plot.draw, result, loaded.image)
        return place

    def keep_estimate(self, block: Array) -> str:
        """Write the last estimate of a solve that cannot go on. Returns where it is."""
        if self._needs_x0 or (self._args.out is None and self._exists(ESTIMATE)):
            return self._write_spare("x", block)
        return self._keep("x", self._args.out or ESTIMATE, block)

    def _on_first(self, path: str | None, write: Callable[..., None], *what: object) -> None:
        """Have the first rank ``write(path, *what)``, if there is a path."""
        if path is not None:
            task = partial(write, path, *what) if self._world.rank == 0 else lambda: None
            self.failures += filter(None, [self._attempt(path, task)])

    def _keep(self, name: str, path: str, block: Array) -> str:
        """Write a vector to ``path``, or else to a spare file. Returns where it is."""
        if failure := self._write(path, block, solution.write_solution):
            path = self._write_spare(name, block)
            self.failures.append(f"{failure}; what it should hold is in {path}")
        return path

    def _write(self, path: str, block: Array, writer: Writer) -> str:
        """Write the ranks' even blocks as one file, or with ``{rank}`` each to a file of its own.

        Returns why that failed, if it did.
        """
        world, own = self._world, site_path(path, self._ranks.site)
        if not is_per_site(path):
            length = sum(world.allgather(len(block)))
            collect = partial(blocks.collect, world, length, block, 0)
            return self._attempt(path, lambda: collect(lambda parts: writer(own, parts, length)))
        stale = other_files(world, path, self._ranks.sites).stale

        def delete() -> None:  # or they would pass for this run's
            for file in reversed(stale):
                Path(file).unlink(missing_ok=True)  # a rank on another host may be quicker

        failure = self._attempt(path, partial(writer, own, iter([block]), len(block)))
        if not failure and (left := self._attempt(path, delete)):
            self.failures.append(f"{left}; files of an earlier run are left")
        return failure

    def _attempt(self, path: str, write: Callable[[], None]) -> str:
        """Have each rank do its part to ``write`` a file. Returns why that failed, if it did."""
        own = site_path(path, self._ranks.site)
        try:
            with self._world.together(), faults.writing(own):
                if self._world.rank == 0 or is_per_site(path):
                    remove_leftovers(own)
                write()
        except InputError as error:
            return str(error)
        return ""

    def _exists(self, path: str) -> bool:
        """Whether writing this output would replace or delete a file."""
        if not is_per_site(path):
            return self._world.any(self._world.rank == 0 and os.path.isfile(path))
        stale = other_files(self._world, path, self._ranks.sites).stale
        return self._world.any(bool(stale) or os.path.isfile(site_path(path, self._ranks.site)))

    def _write_spare(self, name: str, block: Array) -> str:
        """Try the working folder, the home folder and the temporary one. Returns where it is."""
        world, file = self._world, f"dkz_{name}_{secrets.token_hex(4)}.npy"
        folders = dict.fromkeys(["", os.path.expanduser("~"), os.environ.get("TMPDIR", ""), "/tmp"])
        for path in world.broadcast([os.path.join(folder, file) for folder in folders], 0):
            with suppress(OSError):  # private, since the user did not choose this folder
                if world.rank == 0:
                    os.close(os.open(path, os.O_CREAT | os.O_EXCL, 0o600))
            if not self._write(path, block, solution.write_solution):
                return f"{path} on {world.hosts[0]}" if len(set(world.hosts)) > 1 else path
            with suppress(OSError):
                os.unlink(path)
        return "no file"
