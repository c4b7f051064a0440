"""After a timeout: find out which ranks are silent, and pick the one rank that is to say so.

When one rank falls silent, all the others end up waiting, most of them for healthy neighbours.
The first to lose patience calls the roll. Every waiting rank answers with what it waits for.
Some waits last 2.5 times the timeout, so that the rank nearest the fault speaks first.

Ranks beyond a cut link time out too, and end themselves. MPICH's ``mpirun`` returns without them.
Open MPI's keeps waiting for its daemon there, and may show that side's message if the link returns.
"""

from __future__ import annotations

from collections.abc import Callable
from time import perf_counter, sleep
from typing import TYPE_CHECKING, NamedTuple

from dkz_mpi.comm import tags
from dkz_mpi.errors import RankLostError

if TYPE_CHECKING:
    from mpi4py import MPI

_SECONDS = 1.0  # for the answers to arrive
_MOST_NAMES = 4
_sent: list[MPI.Request] = []  # a message to a silent rank may never leave its buffer


class SilenceError(RankLostError):
    """A timeout. One of the ranks in touch with each other has the ``verdict``, and knows most."""

    def __init__(self, message: str, verdict: bool = False) -> None:
        super().__init__(message)
        self.verdict = verdict


class Wait(NamedTuple):
    """What a rank is waiting for. The less ``patience``, the likelier that is the fault."""

    patience: float
    what: str


def is_called(comm: MPI.Intracomm) -> bool:
    """Whether another rank is calling the roll."""
    return comm.Iprobe(tag=tags.ROLL_CALL)


def attend(
    comm: MPI.Intracomm, mine: Wait, timeout: float, name: Callable[[int], str]
) -> SilenceError:
    """Call the roll, or answer the call, and return the error to raise."""
    me, tag = comm.Get_rank(), tags.ROLL_CALL
    others = [rank for rank in range(comm.Get_size()) if rank != me]
    waits, callers = {me: mine}, set()
    if not is_called(comm):
        callers.add(me)
        _sent.extend(comm.isend((me, None), rank, tag) for rank in others)
    end = perf_counter() + _SECONDS
    while (message := comm.improbe(tag=tag)) or perf_counter() < end:
        if not message:
            sleep(1e-3)
            continue
        rank, wait = message.recv()
        if wait is None:
            callers.add(rank)
            _sent.append(comm.isend((me, mine), rank, tag))
        else:
            waits[rank] = wait
    if (caller := min(callers)) != me:
        return SilenceError(f"timeout: {name(caller)} has given up waiting for another rank")
    silent = [name(rank) for rank in others if rank not in waits]
    faulty = [wait for wait in waits.values() if any(rank in wait.what for rank in silent)]
    what = min(faulty, default=mine).what or "a step that all ranks share"
    if len(silent) > _MOST_NAMES:
        silent[_MOST_NAMES:] = [f"and {len(silent) - _MOST_NAMES} more"]
    finding = f"no answer from {', '.join(silent)}" if silent else "all ranks still answer"
    return SilenceError(f"timeout: nothing for over {timeout:g} s on {what}; {finding}", True)
