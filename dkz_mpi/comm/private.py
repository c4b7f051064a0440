"""The private duplicate of a caller's communicator, on which all our messages travel."""

from __future__ import annotations

import functools
import pickle
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import TYPE_CHECKING, Any, cast

from dkz_mpi.comm.interrupts import Hold
from dkz_mpi.comm.timeouts import RankTimeoutError
from dkz_mpi.errors import RankLostError

if TYPE_CHECKING:
    from mpi4py import MPI

_RECORD_BYTES = 2048  # for a host's name and a mask of 8,192 cores
abandoned: list[object] = []
"""Requests that never completed, kept for ever because MPI may still write to their buffers."""


@dataclass
class PrivateCommunicator:
    """The duplicate of a caller's communicator, with what all solves on it share.

    It is cached as an attribute of that communicator, and freed with it.
    """

    comm: MPI.Intracomm | None = None
    hosts: list[str] = field(default_factory=list)
    crowded: bool = False
    """Whether this machine has more ranks than cores."""
    lock: threading.Lock = field(default_factory=threading.Lock)
    fault: str | None = None
    """Why the ranks are out of step, if a call has broken off."""

    def check(self) -> None:
        """Refuse a call that might take the messages of an earlier one for its own."""
        if self.fault is not None:
            raise RankLostError(
                f"an earlier call on this communicator broke off ({self.fault}), so its ranks are "
                "out of step; go on with a new one, such as comm.Dup(), or abort the job"
            )

    def free(self) -> None:
        """Stray messages could reach the next communicator that MPI gave the same number."""
        if self.comm is not None and self.fault is None:
            self.comm.Free()


@functools.cache
def _key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, private: private.free())


def private_communicator(comm: MPI.Intracomm) -> PrivateCommunicator:
    """The state that is cached on ``comm``. Its ``comm`` is None until the first call makes it."""
    if (private := comm.Get_attr(_key())) is None:
        comm.Set_attr(_key(), private := PrivateCommunicator())
    return cast("PrivateCommunicator", private)


def gather_places(
    comm: MPI.Intracomm,
    place: object,
    timeout: float | None,
    hold: Hold,
    idle: Callable[[float], None],
) -> list[Any]:
    """Wait until all ranks have made the call, and return each one's ``place``. Collective.

    Duplicating must come after this, since it blocks and heeds no timeout. Open MPI's fault
    tolerance does not cover the form that does not block. A rank that gives up sends an empty
    record in the second round, so that a late one learns of it, and all have made the same two
    calls on the caller's communicator. ``idle`` is called while it waits, with the seconds so far.
    """
    began, records = perf_counter(), bytearray(comm.Get_size() * _RECORD_BYTES)

    def finish(request: MPI.Request) -> None:
        while not request.Test():
            waited = perf_counter() - began
            if timeout is not None and waited > timeout:
                abandoned.append(request)
                raise RankTimeoutError(
                    f"timeout: not all ranks had made this call after {timeout:g} s", True
                )
            if hold.is_overdue(began):
                abandoned.append(request)
                raise RankLostError("a signal came, and not all ranks had made the call")
            idle(waited)

    record = bytes(_RECORD_BYTES)
    try:
        finish(comm.Ibarrier())
        record = pickle.dumps(place).ljust(_RECORD_BYTES)
    finally:
        abandoned.append(request := comm.Iallgather(record, records))
    finish(request)
    abandoned[:] = [other for other in abandoned if other is not request]
    starts = range(0, len(records), _RECORD_BYTES)
    for rank, start in enumerate(starts):
        if not records[start]:
            raise RankLostError(f"rank {rank} gave up waiting for the others to make this call")
    return [pickle.loads(records[start : start + _RECORD_BYTES]) for start in starts]
