"""The ranks of a solve: waiting, small collectives, and agreement on errors.

Every operation is non-blocking and finished by `World.wait`, so that one place yields the core
on a crowded host, enforces the timeout and notices a dead peer.
"""

from __future__ import annotations

import functools
import operator
import os
import pickle
import socket
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import accumulate
from time import perf_counter, sleep
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from dkz_mpi.comm import rollcall, tags
from dkz_mpi.comm.interrupts import Hold
from dkz_mpi.comm.twin import Twin, abandoned, meet, twin_of
from dkz_mpi.errors import InputError, OutOfMemoryError, RankError, RankLostError
from dkz_mpi.inputs.callers import described
from dkz_mpi.system import Array

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")

_CHUNK_BYTES = 1 << 28  # MPI before 4.0 counts in 32 bits
_SLOT = 1024  # bytes; a pickle that fits travels in one round
_NAP_AFTER = 0.05  # seconds of polling after which a short sleep costs under 1% of the wait
_SPINS = range(200)  # tests between two looks at the clock
_HELD = 7  # the last byte of a slot's length, which says that a signal handler has raised
_yield_core = getattr(os, "sched_yield", lambda: sleep(0))


def usable_cores() -> frozenset[int]:
    """The cores this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


class _Overdue(RankLostError):
    """This rank will wait no longer, and the others do not know that yet."""


class World:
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
        """The last error that `agree` raised, of which all ranks therefore know."""
        self.in_flight: list[object] = []
        """Buffers that MPI may still write to if a solve breaks off."""
        self.hosts = [socket.gethostname()]
        self.crowded = False
        self.hold: Hold | None = None
        """That of the library call in progress."""
        self.twin = twin = Twin() if comm is None or self.size == 1 else twin_of(comm)
        self._holder: int | None = None
        self.comm: MPI.Intracomm
        if comm is not None and self.size > 1:
            twin.check()
            if twin.comm is None:
                try:
                    self._settle(meet(comm, _place(), timeout, hold or Hold(), _rest))
                except BaseException as error:
                    twin.fault = str(error) or described(error)
                    raise
                twin.comm, twin.hosts, twin.crowded = comm.Dup(), self.hosts, self.crowded
            self.comm, self.hosts, self.crowded = twin.comm, twin.hosts, twin.crowded

    def _adopt(self, comm: MPI.Intracomm) -> None:
        """Take a communicator that nobody else uses, and learn where its ranks are. Collective."""
        self.comm, self.rank, self.size, self.crowded = comm, comm.Get_rank(), comm.Get_size(), True
        self._settle(self.allgather(_place()))

    def _settle(self, places: Sequence[tuple[str, str, int]]) -> None:
        here = [cores for _, where, cores in places if where == places[self.rank][1]]
        self.hosts = [sys.intern(place[0]) for place in places]
        self.crowded = len(here) > functools.reduce(operator.or_, here).bit_count()

    def wait(self, request: MPI.Request, what: str = "", patience: float = 2.5) -> None:
        """Finish ``request``, or raise `RankLostError` after ``patience`` times the timeout."""
        try:
            if request.Test():
                return
            start = perf_counter()
            if self.crowded or self.timeout is not None:
                self._poll(request, start, what, patience)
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
            if perf_counter() - start > _NAP_AFTER:
                self._heed(start)

    def _poll(self, request: MPI.Request, start: float, what: str, patience: float) -> None:
        # MPI's own wait spins, which starves the rank it waits for if they share a core.
        while perf_counter() - start < _NAP_AFTER:
            if request.Test():
                return
            _yield_core()
        silence, then, timeout = 0.0, start, self.timeout
        while not request.Test():
            if timeout is not None:
                # A leap of the clock means that this rank was suspended, as a whole job may be.
                now = perf_counter()
                silence, then = silence + min(now - then, timeout / 4), now
                if silence > patience * timeout or rollcall.is_called(self.comm):
                    mine = rollcall.Wait(patience, what)
                    raise rollcall.attend(self.comm, mine, timeout, self.name)
            self._heed(start)
            sleep(2e-4)

    def _heed(self, start: float) -> None:
        """End a long wait in a library call, if another rank has left or this one is to."""
        if self.hold is None:
            return
        if message := self.comm.improbe(tag=tags.LEFT):
            raise RankLostError(message.recv())
        if self.hold.is_overdue(start):
            raise _Overdue("a signal came, and another rank kept this one waiting")

    def break_off(self, error: BaseException) -> None:
        """Leave a call alone: tell the other ranks, and refuse all later calls."""
        abandoned.append((self, error))
        self.twin.fault = str(error)
        if isinstance(error, _Overdue) or not isinstance(error, RankLostError):
            cause = error if self.hold is None or self.hold.error is None else self.hold.error
            self.twin.fault = news = f"{self.name(self.rank)} left the call: {described(cause)}"
            for rank in set(range(self.size)) - {self.rank}:
                with suppress(RuntimeError):  # MPI.Exception
                    abandoned.append(self.comm.isend(news[:_SLOT], rank, tags.LEFT))

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Run a call that no other thread may run at the same time. One process takes turns.

        Ranks cannot: each might let another thread go first, and solve a mixture of two systems.
        """
        if not self.twin.lock.acquire(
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
            self.twin.lock.release()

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

    def allgather(self, value: T) -> list[T]:
        """Every rank's ``value``, whose size must not grow with the ranks. Collective."""
        if self.size == 1:
            return [value]
        mine, slots = pickle.dumps(value), bytearray(self.size * _SLOT)
        slot = _slot(mine)
        slot[_HELD] = self._is_held()
        self.wait(self.comm.Iallgather(slot, slots))
        if any(slots[_HELD::_SLOT]):
            slots[_HELD::_SLOT] = bytes(self.size)
            self._hear()
        view = memoryview(slots)
        sizes = np.frombuffer(slots, "<i8")[:: _SLOT // 8].tolist()
        starts = [8 + _SLOT * rank for rank in range(self.size)]
        if max(sizes) > _SLOT - 8:
            *starts, total = 0, *accumulate(sizes)
            view = memoryview(bytearray(total))
            self.wait(self.comm.Iallgatherv(mine, (view, sizes)))
        return [pickle.loads(view[at : at + size]) for at, size in zip(starts, sizes, strict=True)]

    def broadcast(self, value: T | None, root: int) -> T:
        """The ``value`` of rank ``root``, of any size. Collective."""
        if self.size == 1:
            return cast("T", value)
        data = pickle.dumps(value) if self.rank == root else b""
        slot = _slot(data)
        self.wait(self.comm.Ibcast(slot, root))
        size, whole = int.from_bytes(slot[:8], "little"), np.frombuffer(slot, np.uint8)[8:]
        if size > len(whole):
            whole = np.frombuffer(data, np.uint8) if data else np.empty(size, np.uint8)
            self.broadcast_array(whole, root)
        return cast("T", value if self.rank == root else pickle.loads(whole.data))

    def reduce(self, numbers: Array, operation: str = "SUM") -> None:
        """Combine the ranks' ``numbers`` in place, with the same result on all. Collective."""
        if operation in ("MIN", "MAX") and numbers.dtype.kind == "f":
            # With NaN, MPI's answer depends on the order, and so differs from rank to rank.
            numbers[numbers != numbers] = float("inf" if operation == "MAX" else "-inf")
        if self.size > 1:
            mpi = sys.modules["mpi4py.MPI"]
            self.wait(self.comm.Iallreduce(mpi.IN_PLACE, numbers, getattr(mpi, operation)))

    def any(self, flag: bool) -> bool:
        """Whether any rank passes True. Collective."""
        if self.size == 1:
            return flag
        counts = np.array([flag, self._is_held()], np.int32)
        self.reduce(counts)
        if counts[1]:
            self._hear()
        return bool(counts[0])

    def _is_held(self) -> bool:
        return self.hold is not None and self.hold.error is not None

    def _hear(self) -> None:
        if self.hold is not None:
            self.hold.is_heard = True

    def allgather_in_place(self, array: Array, sizes: Sequence[int]) -> None:
        """Each rank has filled its part of ``array``, of so many bytes. Collective; under 2 GiB."""
        data = array.reshape(-1).view(np.uint8)
        self.wait(self.comm.Iallgatherv(sys.modules["mpi4py.MPI"].IN_PLACE, (data, sizes)))

    def broadcast_array(self, array: Array, root: int) -> None:
        """Fill every rank's contiguous ``array`` from that of ``root``. Collective."""
        if self.size > 1:
            for chunk in _chunks(array):
                self.wait(self.comm.Ibcast(chunk, root))

    def send(self, array: Array, rank: int) -> None:
        """Send a contiguous array of any size to another rank, which calls `receive`."""
        for chunk in _chunks(array):
            self.wait(self.comm.Isend(chunk, rank, tags.BULK), f"the link to {self.name(rank)}")

    def receive(self, array: Array, rank: int) -> None:
        """Fill a contiguous array with what another rank passes to `send`."""
        for chunk in _chunks(array):
            self.wait(self.comm.Irecv(chunk, rank, tags.BULK), f"the link from {self.name(rank)}")

    def swap(self, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]) -> None:
        """Send and receive contiguous arrays of any size, by rank, all at once."""
        requests = [
            post(chunk, rank, tags.BULK)
            for arrays, name in ((incoming, "Irecv"), (outgoing, "Isend"))
            for rank, array in arrays.items()
            if rank != self.rank
            for post in [getattr(self.comm, name)]
            for chunk in _chunks(array)
        ]
        if self.rank in incoming:
            incoming[self.rank][...] = outgoing[self.rank]
        self.in_flight.append(requests)
        for request in requests:
            self.wait(request)
        self.in_flight.pop()

    def swap_counted(self, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]) -> None:
        """`swap`, as part of a solve's traffic."""
        self.swap(outgoing, incoming)
        sizes = [array.nbytes for rank, array in outgoing.items() if rank != self.rank]
        self.messages, self.bytes = self.messages + len(sizes), self.bytes + sum(sizes)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a block with no collective in it; if it fails anywhere, raise on all. Collective."""
        try:
            yield
        except RankLostError:
            raise
        except (Exception, SystemExit) as error:
            self.agree(error)
        else:
            self.agree(None)

    def gathered(self, task: Callable[[], T]) -> list[T]:
        """Run a task `together`, and `allgather` what it returns, in one round of messages."""
        mine, error = [], None
        try:
            mine.append(task())
        except RankLostError:
            raise
        except (Exception, SystemExit) as caught:
            error = caught
        if not all(everyones := self.allgather(mine)):
            self.agree(error)
        return [value for (value,) in everyones]

    def agree(self, error: BaseException | None) -> None:
        """Raise on every rank if any rank passes an error. Collective.

        Bad input becomes the same `InputError` everywhere. Any other error is raised as itself
        where it happened, and as a `RankError` that quotes it elsewhere.
        """
        if not self.any(error is not None):
            return
        mine: tuple[type[Exception], str] | None = None
        if isinstance(error, MemoryError):
            error = OutOfMemoryError(f"not enough memory: {error}")
        if error is not None:
            is_input = isinstance(error, InputError)
            kind = OutOfMemoryError if isinstance(error, OutOfMemoryError) else InputError
            mine = (kind, str(error)) if is_input else (RankError, described(error))
        reports = self.allgather(mine)
        rank, (raised, message) = next((r, said) for r, said in enumerate(reports) if said)
        unanimous = reports.count(reports[rank]) == self.size
        if error is not None and (unanimous or not isinstance(error, InputError)):
            self.agreed = error
            raise error
        self.agreed = raised(f"rank {rank}: {message}")
        raise self.agreed from error

    def survivors(self, succeeded: bool) -> World | None:
        """After a job in which ranks may have died: None if all succeeded, else those who live.

        Collective over the living. Needs an MPI with ULFM.
        """
        if self.size == 1 or _all_of(self.comm, succeeded):
            return None
        abandoned.append(self.in_flight)
        living, comm = World(timeout=self.timeout), self.comm
        while True:  # more may die meanwhile
            comm, met = cast("MPI.Intracomm", comm.Shrink()), False
            with suppress(RuntimeError):  # MPI.Exception, or RankLostError
                living._adopt(comm)
                met = True
            if _all_of(comm, met):
                return living


def _all_of(comm: MPI.Intracomm, succeeded: bool) -> bool:
    """Whether all ranks live and succeeded. The living all get the same answer."""
    if not succeeded:
        comm.Revoke()  # wakes the ranks that wait for this one
    try:
        return bool(comm.Agree(succeeded))
    except RuntimeError:  # MPI.Exception
        return False


def machine() -> str:
    """Tell machines apart. Containers on one machine differ in name but share its cores."""
    try:
        with open("/proc/sys/kernel/random/boot_id", encoding="utf-8") as file:
            return file.read()
    except OSError:
        return socket.gethostname()


def _place() -> tuple[str, str, int]:
    """This rank's host, its machine, and a mask of its cores."""
    return socket.gethostname(), machine(), sum(1 << core for core in usable_cores())


def _rest(waited: float) -> None:
    sleep(2e-4) if waited > _NAP_AFTER else _yield_core()


def _slot(data: bytes) -> bytearray:
    """The length of ``data``, and as much of it as fits."""
    return bytearray(len(data).to_bytes(8, "little") + data[: _SLOT - 8].ljust(_SLOT - 8))


def _chunks(array: Array) -> Iterator[Array]:
    if not array.flags.c_contiguous:
        raise TypeError("only contiguous arrays can travel")
    flat = array.reshape(-1).view(np.uint8)
    for start in range(0, flat.size, _CHUNK_BYTES):
        yield flat[start : start + _CHUNK_BYTES]
