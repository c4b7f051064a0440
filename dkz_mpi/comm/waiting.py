"""The ranks of a solve, and how one waits for another.

Every operation is non-blocking and finished by `Waiting.wait`, so that one place yields the core,
enforces the timeout and notices a dead peer.
"""

from __future__ import annotations

import math
import os
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import perf_counter, sleep
from typing import TYPE_CHECKING

from dkz_mpi.comm import tags, timeouts
from dkz_mpi.comm.interrupts import SignalGuard
from dkz_mpi.comm.private import PrivateCommunicator, abandoned, private_communicator
from dkz_mpi.errors import InputError, RankLostError
from dkz_mpi.inputs.callers import described

if TYPE_CHECKING:
    from mpi4py import MPI

_LONGEST_MESSAGE = 1024  # characters
_LONG_WAIT = 0.05  # seconds of polling after which a short sleep costs under 1% of the wait
_yield_core = getattr(os, "sched_yield", lambda: sleep(0))


class _InterruptedWait(RankLostError):
    """A signal has ended this rank's wait for another, and the others do not know that yet."""


class Waiting:
    """The state of one rank among several, and its waits. `World` is the class to make."""

    def __init__(self, comm: MPI.Intracomm | None, timeout: float | None) -> None:
        self.rank = 0 if comm is None else comm.Get_rank()
        self.size = 1 if comm is None else comm.Get_size()
        self.timeout = timeout
        self.waited = 0.0
        self.messages = self.bytes = 0
        self.alerts = 0
        """Bits of `comm.alerts` that were raised here, and that the other ranks are yet to hear."""
        self.agreed: BaseException | None = None
        """The last error that `World.agree` raised, of which all ranks therefore know."""
        self.in_flight: list[object] = []
        """Buffers that MPI may still write to if a solve breaks off."""
        self.hosts = [socket.gethostname()]
        self.guard: SignalGuard | None = None
        """Defers the exceptions of signal handlers, if a library call is in progress."""
        self.private = (
            PrivateCommunicator() if comm is None or self.size == 1 else private_communicator(comm)
        )
        self._holder: int | None = None
        self.comm: MPI.Intracomm

    def wait(self, request: MPI.Request, what: str = "", timeouts_allowed: float = 2.5) -> None:
        """Finish ``request``, or raise `RankLostError` after so many times the timeout."""
        try:
            if request.Test():
                return
            start, timeout = perf_counter(), self.timeout
            for silence in self._poll(request, start):
                if timeout is not None and (
                    silence > timeouts_allowed * timeout or self.comm.Iprobe(tag=tags.PING)
                ):
                    mine = timeouts.Wait(timeouts_allowed, what)
                    raise timeouts.diagnose(self.comm, mine, timeout, self.name)
                self._check_cancelled(start)
            self.waited += perf_counter() - start
        except BaseException as error:
            abandoned.append(request)
            if isinstance(error, sys.modules["mpi4py.MPI"].Exception):
                raise RankLostError(f"lost {what or 'contact with a rank'}: {error}") from error
            raise

    def _poll(self, request: MPI.Request, start: float) -> Iterator[float]:
        """Test ``request`` until it is done. Once the wait is long, yield its seconds so far.

        MPI's own wait lets no signal handler run, and starves the rank that it waits for if they
        share a core. Any other program can bring that about, so this always yields the core.
        """
        silence, then = 0.0, start
        while not request.Test():
            now = perf_counter()
            if now - start > _LONG_WAIT:
                # A leap of the clock means that this rank was suspended, as a whole job may be.
                silence, then = silence + min(now - then, (self.timeout or math.inf) / 4), now
                yield silence
                sleep(2e-4)
            else:
                _yield_core()

    def _rendezvous(self, comm: MPI.Intracomm, guard: SignalGuard) -> None:
        """Wait until all ranks of the caller's ``comm`` have made the call. Collective.

        Duplicating must come after this, since it blocks and heeds no timeout. Open MPI's fault
        tolerance does not cover the form that does not block. A rank that gives up says so in a
        second round, so that a late one learns of it, and all have made the same two calls.
        """
        began, has_waited, everyones = perf_counter(), bytearray(1), bytearray(self.size)

        def finish(request: MPI.Request) -> None:
            for silence in self._poll(request, began):
                if self.timeout is not None and silence > self.timeout:
                    message = f"timeout: not all ranks had made this call after {self.timeout:g} s"
                    raise timeouts.RankTimeoutError(message, is_reporter=True)
                if guard.is_overdue(began):
                    raise RankLostError("a signal came, and not all ranks had made the call")
            abandoned[:] = [other for other in abandoned if other is not request]

        try:
            abandoned.append(request := comm.Ibarrier())
            finish(request)
            has_waited[0] = True
        finally:
            abandoned.append(request := comm.Iallgather(has_waited, everyones))
        finish(request)
        if (rank := everyones.find(0)) >= 0:
            raise RankLostError(f"rank {rank} gave up waiting for the others to make this call")

    def _check_cancelled(self, start: float) -> None:
        """End a long wait in a library call, if another rank has left or this one is to."""
        if self.guard is None:
            return
        if message := self.comm.improbe(tag=tags.LEFT):
            raise RankLostError(message.recv())
        if self.guard.is_overdue(start):
            raise _InterruptedWait("a signal came, and another rank kept this one waiting")

    def break_off(self, error: BaseException) -> None:
        """Leave a call alone: tell the other ranks, and refuse all later calls."""
        abandoned.append((self, error))
        self.private.fault = str(error)
        if isinstance(error, _InterruptedWait) or not isinstance(error, RankLostError):
            cause = error if self.guard is None or self.guard.error is None else self.guard.error
            self.private.fault = message = (
                f"{self.name(self.rank)} left the call: {described(cause)}"
            )
            for rank in set(range(self.size)) - {self.rank}:
                with suppress(RuntimeError):  # MPI.Exception
                    abandoned.append(self.comm.isend(message[:_LONGEST_MESSAGE], rank, tags.LEFT))

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """Run a call that no other thread may run at the same time. In one process, others wait.

        On several ranks they are refused: each rank might let another thread go first, and so
        solve a mixture of two systems.
        """
        if not self.private.lock.acquire(
            blocking=self.size == 1 and self._holder != threading.get_ident()
        ):
            raise InputError(
                "this Solver, or its communicator, is already in a call; give each thread its own, "
                "and do not call it from its own callback"
            )
        self._holder = threading.get_ident()
        try:
            yield
        finally:
            self._holder = None
            self.private.lock.release()

    @contextmanager
    def timed(self, timeout: float | None) -> Iterator[None]:
        """Run a block under another timeout. All ranks should enter it at about the same time."""
        before, self.timeout = self.timeout, timeout
        try:
            yield
        finally:
            self.timeout = before

    def take_alerts(self) -> int:
        """Return the `alerts` and clear them, in one step, so that a signal's is never lost."""
        raised, self.alerts = self.alerts, 0
        return raised

    @property
    def is_interrupted(self) -> bool:
        """Whether a signal handler has raised on this rank, in the call in progress."""
        return self.guard is not None and self.guard.error is not None

    @property
    def ranks_here(self) -> int:
        """How many ranks are on this rank's host, itself included."""
        return self.hosts.count(self.hosts[self.rank])

    def name(self, rank: int) -> str:
        """A rank, as messages name it."""
        return f"rank {rank} on {self.hosts[rank]}" if rank < len(self.hosts) else f"rank {rank}"
