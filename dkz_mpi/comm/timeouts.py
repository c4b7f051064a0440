"""After a timeout: find out which ranks are silent, and pick the one rank that is to say so.

When one rank falls silent, all the others end up waiting, most of them for healthy neighbours.
The first to time out pings all others. Every waiting rank answers with what it waits for.
Collectives may last 2.5 times the timeout, so that the rank nearest the fault times out first.

Ranks beyond a cut link time out too, and end themselves. MPICH's ``mpirun`` returns without them.
Open MPI's keeps waiting for its daemon there, and may show that side's message if the link returns.
"""

from __future__ import annotations

from collections.abc import Callable
from time import perf_counter, sleep
from typing import TYPE_CHECKING, NamedTuple

from dkz_mpi.comm import tags
from dkz_mpi.comm.private import abandoned
from dkz_mpi.errors import RankLostError
from dkz_mpi.phrases import first_few

if TYPE_CHECKING:
    from mpi4py import MPI

_ANSWER_SECONDS = 1.0  # how long the answers to a ping may take


class RankTimeoutError(RankLostError):
    """A timeout. Of the ranks that still reach each other, one ``is_reporter``, and knows most."""

    def __init__(self, message: str, is_reporter: bool = False) -> None:
        super().__init__(message)
        self.is_reporter = is_reporter


class Wait(NamedTuple):
    """What a rank is waiting for, and for how many timeouts. The shortest is likeliest at fault."""

    timeouts_allowed: float
    what: str


def diagnose(
    comm: MPI.Intracomm, mine: Wait, timeout: float, name: Callable[[int], str]
) -> RankTimeoutError:
    """Ping the other ranks, or answer a ping, and return the error to raise."""
    me, tag = comm.Get_rank(), tags.PING
    others = [rank for rank in range(comm.Get_size()) if rank != me]
    waits, callers = {me: mine}, set()
    if not comm.Iprobe(tag=tag):
        callers.add(me)
        abandoned.extend(comm.isend((me, None), rank, tag) for rank in others)
    end = perf_counter() + _ANSWER_SECONDS
    while (message := comm.improbe(tag=tag)) or perf_counter() < end:
        if not message:
            sleep(1e-3)
            continue
        rank, wait = message.recv()
        if wait is None:
            callers.add(rank)
            abandoned.append(comm.isend((me, mine), rank, tag))
        else:
            waits[rank] = wait
    if (caller := min(callers)) != me:
        return RankTimeoutError(f"timeout: {name(caller)} has given up waiting for another rank")
    silent = [name(rank) for rank in others if rank not in waits]
    faulty = [wait for wait in waits.values() if any(rank in wait.what for rank in silent)]
    what = min(faulty, default=mine).what or "a step that all ranks share"
    finding = f"no answer from {first_few(silent, 4)}" if silent else "all ranks still answer"
    return RankTimeoutError(f"timeout: nothing for over {timeout:g} s on {what}; {finding}", True)
