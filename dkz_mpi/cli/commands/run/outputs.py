"""Write what a solve found: x, its standard errors, the coefficients, the report and the plot."""

from __future__ import annotations

import argparse
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from dkz_mpi.cli.commands.run import plot
from dkz_mpi.cli.commands.run.loading import Loaded
from dkz_mpi.cli.commands.run.parts import other_files
from dkz_mpi.errors import InputError
from dkz_mpi.io import faults
from dkz_mpi.io.distribute.sites import is_per_site, site_path
from dkz_mpi.io.output import solution
from dkz_mpi.io.output.atomic import remove_leftovers
from dkz_mpi.io.output.coefficients import write_coefficients
from dkz_mpi.io.output.report import Outlier, write_report
from dkz_mpi.io.output.trace import write_trace
from dkz_mpi.parallel import blocks
from dkz_mpi.parallel.trace import Trace
from dkz_mpi.phrases import say
from dkz_mpi.resilience.saver import is_finished
from dkz_mpi.resilience.survival import Survivors
from dkz_mpi.result import Result, Status
from dkz_mpi.system import Array, share

ESTIMATE = "dkz_estimate.npy"
"""Where ``--survive`` leaves its last estimate if it must give up, and there is no ``--out``."""
_NOWHERE = "no file"

Writer = Callable[[str, range, Iterator[Array]], None]
"""Writes a file, given its path, some unknowns, and the blocks of a vector over those."""


def _write_vector(path: str, unknowns: range, parts: Iterator[Array]) -> None:
    solution.write_solution(path, parts, len(unknowns))


class Outputs:
    """Writes all that it can. An x that cannot go where it should goes to a spare file.

    ``replaces_x0`` says that ``--out`` is the file of x0. All methods are collective.
    """

    def __init__(
        self, args: argparse.Namespace, ranks: Survivors, unknowns: int, replaces_x0: bool
    ) -> None:
        self._args, self._ranks, self._world = args, ranks, ranks.world
        self._unknowns, self._replaces_x0 = unknowns, replaces_x0
        self._failures: list[str] = []

    def write(self, result: Result, loaded: Loaded, outliers: list[Outlier]) -> str | None:
        """Write each output of a result that holds this rank's blocks. Returns where x is."""
        args, world, x, errors = self._args, self._world, result.x, result.standard_errors
        has_diverged, place = Status.DIVERGED in (result.status, *result.per_column.status), None

        def may_write(path: str) -> bool:
            if not has_diverged or not self._exists(path):
                return True
            if world.rank == 0:
                say("warning", f"the solve diverged, so {path} is left as it was")
            return False

        def write_table(path: str, unknowns: range, parts: Iterator[Array]) -> None:
            write_coefficients(path, loaded.names, errors is not None, parts, unknowns.start)

        if args.out is not None:
            # A checkpoint can be resumed only from the same x0.
            needs_x0 = self._replaces_x0 and args.checkpoint and not is_finished(result)
            if may_write(args.out) and not needs_x0:
                place = self._keep("x", args.out, x)
            else:
                place = self._write_spare("x", x)
                if self._replaces_x0:
                    place += f"; {args.out} still holds x0"
        if errors is not None and args.errors_out is not None and may_write(args.errors_out):
            self._keep("errors", args.errors_out, errors)
        if args.coefficients is not None and may_write(args.coefficients):
            table = x if errors is None else np.stack([x, errors], -1)
            if failure := self._write(args.coefficients, table, write_table):
                self._failures.append(f"{failure}; x is in {place or self._write_spare('x', x)}")
        if loaded.image is not None:
            result = replace(result, x=blocks.whole(world, self._unknowns, x))
        for path, write in (
            (args.report, partial(write_report, args.report, result, loaded.shape, outliers)),
            (args.plot, partial(plot.draw, args.plot, result, loaded.image)),
        ):
            if path is not None:
                self._failures.append(self._attempt(path, write if world.rank == 0 else None))
        return place

    def write_trace(self, trace: Trace) -> None:
        """Write the messages that all ranks have recorded."""
        path, messages = self._args.trace, Trace.in_order(self._world.allgather(trace))
        write = partial(write_trace, path, messages, self._unknowns)
        self._failures.append(self._attempt(path, write if self._world.rank == 0 else None))

    def keep_estimate(self, block: Array) -> str:
        """Write the last estimate of a solve that cannot go on. Returns where it is."""
        out, needs_x0 = self._args.out, self._replaces_x0 and self._args.checkpoint
        if needs_x0 or (out is None and self._exists(ESTIMATE)):
            return self._write_spare("x", block)
        return self._keep("x", out or ESTIMATE, block)

    def failure(self) -> InputError | None:
        """An error that names each output which could not be written. Not collective."""
        text = "; ".join(filter(None, self._failures))
        return InputError(text) if text else None

    def _keep(self, name: str, path: str, block: Array) -> str:
        """Write a vector to ``path``, or else to a spare file. Returns where it is."""
        if failure := self._write(path, block, _write_vector):
            path = self._write_spare(name, block)
            self._failures.append(f"{failure}; what it should hold is in {path}")
        return path

    def _write(self, path: str, block: Array, writer: Writer) -> str:
        """Write one file, or with ``{rank}`` one a rank. Returns why that failed, if it did."""
        world, own, unknowns = self._world, self._own(path), range(self._unknowns)
        if not is_per_site(path):
            consume = partial(writer, own, unknowns)
            return self._attempt(
                path, partial(blocks.collect, world, len(unknowns), block, 0, consume)
            )
        if self._args.gather is False:
            unknowns = share(len(unknowns), world.size, world.rank)
        else:
            block = blocks.whole(world, len(unknowns), block)
        failure = self._attempt(path, partial(writer, own, unknowns, iter([block])))
        if not failure:
            self._remove_stale(path)
        return failure

    def _attempt(self, path: str, write: Callable[[], None] | None) -> str:
        """Have each rank ``write`` its file, if it has one. Returns why that failed, if it did."""
        try:
            with self._world.together(), faults.writing(self._own(path)):
                if self._world.rank == 0 or is_per_site(path):
                    remove_leftovers(self._own(path))
                if write is not None:
                    write()
        except InputError as error:
            return str(error)
        return ""

    def _own(self, path: str) -> str:
        """This rank's file, if the name has ``{rank}``. Not collective."""
        return site_path(path, self._ranks.site)

    def _exists(self, path: str) -> bool:
        """Whether writing this output would replace or delete a file."""
        if not is_per_site(path):
            return self._world.any(self._world.rank == 0 and os.path.isfile(path))
        stale = other_files(self._world, path, self._ranks.sites).stale
        return self._world.any(bool(stale) or os.path.isfile(self._own(path)))

    def _remove_stale(self, path: str) -> None:
        """Delete what an earlier run on more ranks left, which would pass for this run's."""
        stale = other_files(self._world, path, self._ranks.sites).stale

        def delete() -> None:
            for file in reversed(stale):
                Path(file).unlink(missing_ok=True)  # a rank on another host may be quicker

        if failure := self._attempt(path, delete):
            self._failures.append(f"{failure}; files of an earlier run are left")

    def _write_spare(self, name: str, block: Array) -> str:
        """Try the working folder, the home folder and the temporary one. Returns where it is."""
        world, in_parts = self._world, self._args.gather is False
        mark = world.broadcast(secrets.token_hex(4), 0)
        file = f"dkz_{name}_{mark}.{{rank}}.npy" if in_parts else f"dkz_{name}_{mark}.npy"
        places = ["", os.path.expanduser("~"), os.environ.get("TMPDIR", ""), "/tmp"]
        for folder in dict.fromkeys(world.broadcast(places, 0)):
            path = os.path.join(folder, file)
            if in_parts or world.rank == 0:
                with suppress(OSError):  # private, since the user did not choose this folder
                    os.close(os.open(self._own(path), os.O_CREAT | os.O_EXCL, 0o600))
            if not self._write(path, block, _write_vector):
                host = "each rank's host" if in_parts else world.hosts[0]
                return f"{path} on {host}" if len(set(world.hosts)) > 1 else path
            with suppress(OSError):  # this rank's part is no use without the others
                os.unlink(self._own(path))
        return _NOWHERE
