"""Write what a solve found: x, the report and the plot."""

from __future__ import annotations

import argparse
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from dkz_mpi.cli.commands.run.loading import Names
from dkz_mpi.cli.commands.run.parts import other_files
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.sites import is_per_site, site_path
from dkz_mpi.io.output import solution
from dkz_mpi.io.output.atomic import remove_leftovers
from dkz_mpi.io.output.coefficients import write_coefficients
from dkz_mpi.io.output.report import Outlier, write_report
from dkz_mpi.parallel import blocks
from dkz_mpi.phrases import say
from dkz_mpi.resilience.saver import is_finished
from dkz_mpi.resilience.survival import Survivors
from dkz_mpi.result import Result, Status
from dkz_mpi.system import Array, share

ESTIMATE = "dkz_estimate.npy"
"""Where ``--survive`` leaves its last estimate if it must give up, and there is no ``--out``."""
PLACE = "\0"
"""Stands in a summary for the file of x, which is known only once x is written."""
_NOWHERE = "no file"


@dataclass(frozen=True)
class Answer:
    """All that the outputs need beside x, so that any rank can write them.

    The result's x is just its first few entries.
    """

    result: Result
    shape: tuple[int, int]
    image: Array | None
    summary: str
    names: Names
    outliers: list[Outlier]


class Outputs:
    """Writes all that it can. An x that cannot go where it should goes to a spare file.

    With ``tidy``, it first removes what a killed writer left. Its methods are collective.
    """

    def __init__(self, args: argparse.Namespace, ranks: Survivors, tidy: bool) -> None:
        self._args, self._ranks, self._world, self._tidy = args, ranks, ranks.world, tidy
        self._failures: list[str] = []

    def write(self, answer: Answer, block: Array, replaces_x0: bool) -> str:
        """Write each output, and return the summary. `failure` then tells what went wrong."""
        args, world, result = self._args, self._world, answer.result
        unknowns, summary = answer.shape[1], answer.summary
        both = block
        if result.standard_errors is not None:
            block, errors = block[..., 0], block[..., 1].real
        has_diverged = Status.DIVERGED in (result.status, *result.per_column.status)

        def may_write(path: str) -> bool:
            if not has_diverged or not self._exists(path):
                return True
            if world.rank == 0:
                say("warning", f"the solve diverged, so {path} is left as it was")
            return False

        if args.out is not None:
            # A checkpoint can be resumed only from the same x0.
            needs_x0 = replaces_x0 and args.checkpoint is not None and not is_finished(result)
            if may_write(args.out) and not needs_x0:
                place = self._keep("x", args.out, unknowns, block)
            else:
                place = self._write_spare("x", unknowns, block) or _NOWHERE
                if replaces_x0:
                    place += f"; {args.out} still holds x0"
            summary = summary.replace(PLACE, place)
        if args.errors_out is not None and may_write(args.errors_out):
            self._keep("errors", args.errors_out, unknowns, errors)
        if args.coefficients is not None and may_write(args.coefficients):
            self._write_coefficients(answer, both)
        if args.plot is not None and answer.image is not None:
            result = replace(result, x=blocks.whole(world, unknowns, block))
        if world.rank == 0 and args.report is not None:
            self._try(
                args.report, lambda path: write_report(path, result, answer.shape, answer.outliers)
            )
        if world.rank == 0 and args.plot is not None:
            from dkz_mpi.cli.commands.run.plot import draw

            self._try(args.plot, lambda path: draw(path, result, answer.image))
        return summary

    def _write_coefficients(self, answer: Answer, block: Array) -> None:
        """If that fails and no other file holds x, a spare one does."""
        world, path, unknowns = self._world, self._args.coefficients, answer.shape[1]
        has_errors, before = answer.result.standard_errors is not None, len(self._failures)

        def write(parts: Iterator[Array], first: int = 0) -> None:
            task = partial(write_coefficients, names=answer.names, has_errors=has_errors)
            self._try(self._own(path), partial(task, blocks=parts, first=first))

        if not is_per_site(path):
            blocks.collect(world, unknowns, block, 0, write)
        elif self._args.gather is False:
            write(iter([block]), share(unknowns, world.size, world.rank).start)
        else:
            write(iter([blocks.whole(world, unknowns, block)]))
        if not world.any(len(self._failures) > before):
            self._remove_stale(path)
        elif self._args.out is None:
            spare = self._write_spare("x", answer.shape[1], block[..., 0] if has_errors else block)
            if spare and len(self._failures) > before:
                self._failures[before] += f"; x is in {spare}"

    def keep_estimate(self, unknowns: int, block: Array, replaces_x0: bool) -> str:
        """Write the last estimate of a solve that cannot go on. Returns where it is."""
        out = self._args.out
        if (out is None and self._exists(ESTIMATE)) or (replaces_x0 and self._args.checkpoint):
            return self._write_spare("x", unknowns, block) or _NOWHERE
        return self._keep("x", out or ESTIMATE, unknowns, block)

    def _keep(self, name: str, path: str, unknowns: int, block: Array) -> str:
        """Write a vector to ``path``, or else to a spare file. Returns where it is."""
        before = len(self._failures)
        if self._write_vector(path, unknowns, block):
            self._remove_stale(path)
            return path
        spare = self._write_spare(name, unknowns, block)
        if len(self._failures) > before:
            self._failures[before] += (
                f"; what it should hold is in {spare}" if spare else "; nor can a spare file"
            )
        return spare or _NOWHERE

    def failure(self) -> InputError | None:
        """An error that names each output which could not be written, on all ranks."""
        failures = self._world.allgather("; ".join(self._failures))
        rank = next((rank for rank, text in enumerate(failures) if text), None)
        if rank is None:
            return None
        return InputError(f"rank {rank}: {failures[rank]}" if rank else failures[rank])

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
        if not is_per_site(path):
            return
        for stale in reversed(other_files(self._world, path, self._ranks.sites).stale):
            try:
                with suppress(FileNotFoundError):  # a rank on another host was quicker
                    os.unlink(stale)
            except OSError as error:
                self._failures.append(
                    f"{stale}: is from an earlier run, and cannot be deleted: {error.strerror}"
                )

    def _write_spare(self, name: str, unknowns: int, block: Array) -> str | None:
        """Try the working folder, the home folder and the temporary one, in that order."""
        world, in_parts = self._world, self._args.gather is False
        mark = world.broadcast(secrets.token_hex(4), 0)
        file = f"dkz_{name}_{mark}.{{rank}}.npy" if in_parts else f"dkz_{name}_{mark}.npy"
        places = ["", os.path.expanduser("~"), os.environ.get("TMPDIR", ""), "/tmp"]
        failures = list(self._failures)
        for folder in dict.fromkeys(world.broadcast(places, 0)):
            path = os.path.join(folder, file)
            if in_parts or world.rank == 0:
                with suppress(OSError):  # private, since the user did not choose this folder
                    os.close(os.open(self._own(path), os.O_CREAT | os.O_EXCL, 0o600))
            is_written = self._write_vector(path, unknowns, block)
            self._failures = list(failures)
            if is_written:
                host = "each rank's host" if in_parts else world.hosts[0]
                return f"{path} on {host}" if len(set(world.hosts)) > 1 else path
            with suppress(OSError):  # this rank's part is no use without the others
                os.unlink(self._own(path))
        return None

    def _write_vector(self, path: str, unknowns: int, block: Array) -> bool:
        """Whether all of it was written."""

        def write(where: str, length: int, parts: Iterator[Array]) -> None:
            self._try(where, partial(solution.write_solution, length=length, blocks=parts))

        before = len(self._failures)
        if self._args.gather is False:
            write(self._own(path), len(block), iter([block]))
        else:
            blocks.collect(self._world, unknowns, block, 0, partial(write, path, unknowns))
        return not self._world.any(len(self._failures) > before)

    def _try(self, path: str, write: Callable[[str], None]) -> None:
        try:
            if self._tidy:
                remove_leftovers(path)
            write(path)
        except OSError as error:
            self._failures.append(f"{path}: cannot be written: {error.strerror or error}")
        except MemoryError:
            self._failures.append(f"{path}: cannot be written: not enough memory")
