"""The frame around every command: start MPI, say each error once, and leave no rank behind.

The library raises; only this module aborts. It imports no NumPy until it has limited the threads.
"""

from __future__ import annotations

import argparse
import atexit
import contextlib
import io
import math
import os
import signal
import socket
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from dkz_mpi.cli import ancestry
from dkz_mpi.cli.parser import Parser
from dkz_mpi.comm import launch
from dkz_mpi.comm.timeouts import RankTimeoutError
from dkz_mpi.errors import InputError, RankError
from dkz_mpi.phrases import say, tell

if TYPE_CHECKING:
    from mpi4py import MPI

    from dkz_mpi.comm.world import World

ANSWERED, NO_ANSWER, BAD_INPUT, BROKE_OFF = range(4)

_GRACE_SECONDS = 2.0  # in which another rank can print its error, before this one ends the job
_ABORT_SECONDS = 3
_FLUSH_SECONDS = 0.1  # for the launcher to pass on what was just written


def collective(
    parser: Parser, job: Callable[[argparse.Namespace, World], int], argv: Sequence[str] | None
) -> int:
    """Run ``job`` on every rank, and return the exit status. With one task, load no MPI."""
    started = None if launch.is_only_task() else ancestry.own_launcher()
    if started is not None:
        _limit_threads()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # SIGUSR1 asks for a checkpoint, and must not kill a job with nothing to save.
    _set_handler("SIGUSR1", signal.SIG_IGN)
    comm = None
    try:
        if started is not None:
            # While MPI starts, Python runs no handler, and a rank cannot abort the job yet. So
            # Ctrl-C is to kill this rank, upon which the launcher ends the others.
            on_ctrl_c = _set_handler("SIGINT", signal.SIG_DFL)
        args = _read(parser, sys.argv[1:] if argv is None else argv, started)
        from dkz_mpi.comm.world import World

        if started is not None:
            try:
                comm = _join(started)
            except InputError as error:
                return _refuse(error, started)
            _set_handler("SIGINT", on_ctrl_c)
        if isinstance(args, InputError):
            raise args
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: say("warning", message)
            return job(args, World(comm))
    except InputError as error:
        rank = 0 if comm is None else comm.Get_rank()
        if rank == 0:
            say("error", error)
        return exit_status(BAD_INPUT, rank)
    except (Exception, KeyboardInterrupt) as error:
        return _abort_job(error, started, comm)
    finally:
        _drop_unwritten()


def _limit_threads() -> None:
    """Give BLAS one thread, unless the user has set a number. It reads that as NumPy is imported.

    Each library's own variable comes before OpenMP's, which all but Apple's fall back on.
    """
    if os.environ.get("OMP_NUM_THREADS", "") in ("", "0"):
        os.environ["OMP_NUM_THREADS"] = "1"
    os.environ.setdefault("VECLIB_MAXIMUM_THREADS", os.environ["OMP_NUM_THREADS"])


def exit_status(status: int, rank: int) -> int:
    """What one of the living ranks exits with, when all know the job's ``status``.

    Under ULFM, Open MPI 5's launcher can hang if several ranks exit with a status other than 0.
    It reports that of a single one, so only the first does.
    """
    return ANSWERED if rank > 0 and launch.ulfm_is_on() else status


def show(text: str) -> None:
    """Write a command's summary to standard output. A closed pipe does not change its status."""
    try:
        print(text, end="\n" if text else "", flush=True)
    except OSError as error:
        if not isinstance(error, BrokenPipeError):
            raise InputError(f"standard output cannot be written: {error.strerror}") from error


def _drop_unwritten() -> None:
    """Python would try again as it exits, and then fail with a status of its own."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _read(
    parser: Parser, words: Sequence[str], started: launch.Launcher | None
) -> argparse.Namespace | InputError:
    """Help and the version exit here, before MPI. An error waits until the ranks have joined."""
    is_silent = started is not None and started.rank > 0
    try:
        with contextlib.redirect_stdout(io.StringIO() if is_silent else sys.stdout):
            return parser.read(words)
    except InputError as error:
        return error


def _join(started: launch.Launcher) -> MPI.Intracomm:
    """Start MPI, and return the communicator of all ranks."""
    comm = launch.join(started)
    # MPICH has put in a handler, which takes SIGUSR1 for news of a death.
    _set_handler("SIGUSR1", signal.SIG_IGN)
    # Once a rank has exited with 1 or 2, srun ends the slower ones and would report that signal.
    atexit.register(_set_handler, "SIGTERM", signal.SIG_IGN)
    return comm


def alone(
    parser: Parser, job: Callable[[argparse.Namespace, int], None], argv: Sequence[str] | None
) -> int:
    """Run ``job`` in one process: on rank 0, if a launcher started several. It learns how many."""

    def on_first_rank(args: argparse.Namespace, world: World) -> int:
        with world.together():
            if world.rank == 0:
                job(args, world.size)
        return ANSWERED

    return collective(parser, on_first_rank, argv)


def _set_handler(name: str, handler: Any) -> Any:
    """Set the handler of a signal, where that can be done. Returns the one before."""
    with contextlib.suppress(KeyError, ValueError):  # Windows, or not the main thread
        return signal.signal(signal.Signals[name], handler or signal.SIG_DFL)


def _refuse(error: InputError, started: launch.Launcher) -> int:
    """End a job whose ranks cannot talk to each other. It may be that only some of them fail."""
    _set_handler("SIGTERM", signal.SIG_IGN)  # or srun would report it, in place of the status
    if started.rank:
        time.sleep(_GRACE_SECONDS)  # the launcher may end all processes once one has failed
        if not launch.can_end_job():
            return BAD_INPUT
        time.sleep(_GRACE_SECONDS + _report_delay(started.rank))
    say("error", f"on {socket.gethostname()}: {error}" if started.rank else error)
    # Slower ranks must get this far too.
    time.sleep(_FLUSH_SECONDS if launch.can_end_job() else _GRACE_SECONDS)
    launch.end_job(BAD_INPUT)
    return BAD_INPUT


def _report_delay(rank: int) -> float:
    """Seconds that a rank waits before it prints an error, so that only the lowest one does."""
    return _GRACE_SECONDS * math.log(rank + 1)


def _abort_job(
    error: BaseException, started: launch.Launcher | None, comm: MPI.Intracomm | None
) -> int:
    """Say why the job ends, and end it. Of the ranks with an error, the first to report does."""
    rank, size = started.rank if started else 0, 1 if comm is None else comm.Get_size()
    if size > 1:
        _set_handler("SIGINT", signal.SIG_IGN)  # a second Ctrl-C must not stop the abort
    if isinstance(error, RankError) and not launch.is_loss(error):
        time.sleep(2 * _GRACE_SECONDS + _report_delay(size))  # another rank has the traceback
    if not isinstance(error, RankTimeoutError):
        time.sleep(_report_delay(rank))
        _print_cause(error, rank)
    elif error.is_reporter:
        say("error", error)
    else:
        time.sleep(2 * _GRACE_SECONDS)  # another rank reports it
    if started is not None and comm is None:
        launch.end_job(BROKE_OFF)
    if comm is not None and size > 1:
        time.sleep(_FLUSH_SECONDS)
        if hasattr(signal, "alarm"):  # on a host that is cut off, no launcher hears the abort
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(_ABORT_SECONDS)
        comm.Abort(BROKE_OFF)
    return BROKE_OFF


def _print_cause(error: BaseException, rank: int) -> None:
    if isinstance(error, KeyboardInterrupt):
        say("error", "interrupted")
    elif isinstance(error, RankError):
        say("error", error)
    elif launch.is_loss(error):
        say("error", f"lost contact with a rank: {error}")
    else:
        tell("".join(traceback.format_exception(error)))
        say("error", f"rank {rank}: {type(error).__name__}: {error}")
