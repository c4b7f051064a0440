"""The private duplicate of a caller's communicator, and the meeting at which it is made."""

from __future__ import annotations

import functools
import pickle
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import TYPE_CHECKING, Any, cast

from dkz_mpi.comm.interrupts import Hold
from dkz_mpi.comm.rollcall import SilenceError
from dkz_mpi.errors import RankLostError

if TYPE_CHECKING:
    from mpi4py import MPI

_CARD = 2048  # bytes, for a host's name and a mask of 8,192 cores
abandoned: list[object] = []
"""Buffers that a broken-off operation may still write to."""


@dataclass
class Twin:
    """What all solves on one communicator share. It is freed with that communicator."""

    comm: MPI.Intracomm | None = None
    hosts: list[str] = field(default_factory=list)
    crowded: bool = False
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

    return MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, twin: twin.free())


def twin_of(comm: MPI.Intracomm) -> Twin:
    """It has no duplicate before the ranks `meet`."""
    if (twin := comm.Get_attr(_key())) is None:
        comm.Set_attr(_key(), twin := Twin())
    return cast("Twin", twin)


def meet(
    comm: MPI.Intracomm,
    place: object,
    timeout: float | None,
    hold: Hold,
    rest: Callable[[float], None],
) -> list[Any]:
    """Wait until all ranks have made the call, and return each one's ``place``. Collective.

    Duplicating must come after this, since it blocks and heeds no timeout. Open MPI's fault
    tolerance does not cover the form that does not block. A rank that gives up leaves an empty
    card in the second round, so that a late one learns of it, and all have made the same two
    calls on the caller's communicator.
    """
    began, cards = perf_counter(), bytearray(comm.Get_size() * _CARD)

    def finish(request: MPI.Request) -> None:
        while not request.Test():
            waited = perf_counter() - began
            if timeout is not None and waited > timeout:
                abandoned.append(request)
                raise SilenceError(
                    f"timeout: not all ranks had made this call after {timeout:g} s", True
                )
            if hold.is_overdue(began):
                abandoned.append(request)
                raise RankLostError("a signal came, and not all ranks had made the call")
            rest(waited)

    card = bytes(_CARD)
    try:
        finish(comm.Ibarrier())
        card = pickle.dumps(place).ljust(_CARD)
    finally:
        abandoned.append(request := comm.Iallgather(card, cards))
    finish(request)
    abandoned[:] = [other for other in abandoned if other is not request]
    starts = range(0, len(cards), _CARD)
    for rank, start in enumerate(starts):
        if not cards[start]:
            raise RankLostError(f"rank {rank} gave up waiting for the others to make this call")
    return [pickle.loads(cards[start : start + _CARD]) for start in starts]
