"""The ranks of a solve, and how one waits for another.

Every operation is non-blocking and finished by `Waiting.wait`, so that one place yields the core
on a crowded host, enforces the timeout and notices a dead peer.
"""

from __future__ import annotations

import functools
import operator
import os
import socket
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from time import perf_counter, sleep
from typing import TYPE_CHECKING

from dkz_mpi.comm import tags, timeouts
from dkz_mpi.comm.interrupts import Hold
from dkz_mpi.comm.places import place
from dkz_mpi.comm.private import PrivateCommunicator, abandoned, gather_places, private_communicator
from dkz_mpi.errors import InputError, RankLostError
from dkz_mpi.inputs.callers import described

if TYPE_CHECKING:
    from mpi4py import MPI

_LONGEST_MESSAGE = 1024  # characters
_SLEEP_AFTER = 0.05  # seconds of polling after which a short sleep costs under 1% of the wait
_SPINS = range(200)  # tests between two looks at the clock
_yield_core = getattr(os, "sched_yield", lambda: sleep(0))


class _InterruptedWait(RankLostError):
    """A signal has ended this rank's wait for another, and the others do not know that yet."""


class Waiting:
    """The ranks of ``comm``, or this process alone, in which case MPI is never loaded.

    Making one is collective. Traffic goes over a private duplicate of ``comm``, made once and
    freed with it, so it never meets the caller's messages and solves never use up communicators.
    """

    def __init__(
        self,
        comm: MPI.Intracomm | None = None,
        *,
        timeout: float | None = None,
        hold: Hold | None = None,
    ) -> None:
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
        self.crowded = False
        """Whether this machine has more ranks than cores, so that a wait must yield its core."""
        self.hold: Hold | None = None
        """The exceptions of signal handlers that the library call in progress holds back."""
        self.private = private = (
            PrivateCommunicator() if comm is None or self.size == 1 else private_communicator(comm)
        )
        self._holder: int | None = None
        self.comm: MPI.Intracomm
        if comm is not None and self.size > 1:
            private.check()
            if private.comm is None:
                try:
                    self._record_places(
                        gather_places(comm, place(), timeout, hold or Hold(), _idle)
                    )
                except BaseException as error:
                    private.fault = str(error) or described(error)
                    raise
                private.comm, private.hosts, private.crowded = comm.Dup(), self.hosts, self.crowded
            self.comm, self.hosts, self.crowded = private.comm, private.hosts, private.crowded

    def _record_places(self, places: Sequence[tuple[str, str, int]]) -> None:
        """Note the ranks' hosts, and whether they crowd this machine, from each one's `place`."""
        here = [cores for _, where, cores in places if where == places[self.rank][1]]
        self.hosts = [sys.intern(host) for host, _, _ in places]
        self.crowded = len(here) > functools.reduce(operator.or_, here).bit_count()

    def wait(self, request: MPI.Request, what: str = "", timeouts_allowed: float = 2.5) -> None:
        """Finish ``request``, or raise `RankLostError` after so many times the timeout."""
        try:
            if request.Test():
                return
            start = perf_counter()
            if self.crowded or self.timeout is not None:
                self._poll(request, start, what, timeouts_allowed)
            else:
                self._spin(request, start)
            self.waited += perf_counter() - start
        except BaseException as error:
            abandoned.append(request)
            if isinstance(error, sys.modules["mpi4py.MPI"].Exception):
                raise RankLostError(f"lost {what or 'contact with a rank'}: {error}") from error
            raise

    def _spin(self, request: MPI.Request, start: float) -> None:
        # MPI's own wait can double the time of a short message, and lets no signal handler run.
        while True:
            for _ in _SPINS:
                if request.Test():
                    return
            if perf_counter() - start > _SLEEP_AFTER:
                self._check_cancelled(start)

    def _poll(self, request: MPI.Request, start: float, what: str, timeouts_allowed: float) -> None:
        # MPI's own wait spins, which starves the rank it waits for if they share a core.
        while perf_counter() - start < _SLEEP_AFTER:
            if request.Test():
                return
            _yield_core()
        silence, then, timeout = 0.0, start, self.timeout
        while not request.Test():
            if timeout is not None:
                # A leap of the clock means that this rank was suspended, as a whole job may be.
                now = perf_counter()
                silence, then = silence + min(now - then, timeout / 4), now
                if silence > timeouts_allowed * timeout or timeouts.is_pinged(self.comm):
                    mine = timeouts.Wait(timeouts_allowed, what)
                    raise timeouts.diagnose(self.comm, mine, timeout, self.name)
            self._check_cancelled(start)
            sleep(2e-4)

    def _check_cancelled(self, start: float) -> None:
        """End a long wait in a library call, if another rank has left or this one is to."""
        if self.hold is None:
            return
        if message := self.comm.improbe(tag=tags.LEFT):
            raise RankLostError(message.recv())
        if self.hold.is_overdue(start):
            raise _InterruptedWait("a signal came, and another rank kept this one waiting")

    def break_off(self, error: BaseException) -> None:
        """Leave a call alone: tell the other ranks, and refuse all later calls."""
        abandoned.append((self, error))
        self.private.fault = str(error)
        if isinstance(error, _InterruptedWait) or not isinstance(error, RankLostError):
            cause = error if self.hold is None or self.hold.error is None else self.hold.error
            self.private.fault = message = (
                f"{self.name(self.rank)} left the call: {described(cause)}"
            )
            for rank in set(range(self.size)) - {self.rank}:
                with suppress(RuntimeError):  # MPI.Exception
                    abandoned.append(self.comm.isend(message[:_LONGEST_MESSAGE], rank, tags.LEFT))

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Run a call that no other thread may run at the same time. One process takes turns.

        Ranks cannot: each might let another thread go first, and solve a mixture of two systems.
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

    @property
    def ranks_here(self) -> int:
        """How many ranks are on this rank's host, itself included."""
        return self.hosts.count(self.hosts[self.rank])

    def name(self, rank: int) -> str:
        """A rank, as messages name it."""
        return f"rank {rank} on {self.hosts[rank]}" if rank < len(self.hosts) else f"rank {rank}"


def _idle(waited: float) -> None:
    """Give up the core between two tests of a request, after so many seconds of waiting."""
    if waited > _SLEEP_AFTER:
        sleep(2e-4)
    else:
        _yield_core()
