"""The private duplicate of a caller's communicator, on which all our messages travel."""

from __future__ import annotations

import functools
import threading
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, cast

from dkz_mpi.errors import RankLostError

if TYPE_CHECKING:
    from mpi4py import MPI

abandoned: list[object] = []
"""Requests that never completed, kept for ever because MPI may still write to their buffers."""


@dataclass
class PrivateCommunicator:
    """The duplicate of a caller's communicator, with what all solves on it share.

    It is cached as an attribute of that communicator, and freed with it.
    """

    comm: MPI.Intracomm | None = None
    hosts: list[str] = field(default_factory=list)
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
