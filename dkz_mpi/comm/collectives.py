"""Values and arrays between the ranks. Small collectives also carry a flag for interrupts."""

from __future__ import annotations

import pickle
import sys
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from typing import TypeVar, cast

import numpy as np

from dkz_mpi.comm import tags
from dkz_mpi.comm.waiting import Waiting
from dkz_mpi.system import Array

T = TypeVar("T")

_CHUNK_BYTES = 1 << 28  # MPI before 4.0 counts in 32 bits
_SLOT = 1024  # bytes; a pickle that fits travels in one round
_INTERRUPTED = 7  # the last byte of a slot's length, which says that a signal handler has raised


class Collectives(Waiting):
    """Collective and point-to-point operations. With one rank, they send nothing."""

    def allgather(self, value: T) -> list[T]:
        """Every rank's ``value``, whose size must not grow with the ranks. Collective."""
        if self.size == 1:
            return [value]
        mine, slots = pickle.dumps(value), bytearray(self.size * _SLOT)
        slot = _slot(mine)
        slot[_INTERRUPTED] = self.is_held
        self.wait(self.comm.Iallgather(slot, slots))
        if any(slots[_INTERRUPTED::_SLOT]):
            slots[_INTERRUPTED::_SLOT] = bytes(self.size)
            self._note_interrupt()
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
        counts = np.array([flag, self.is_held], np.int32)
        self.reduce(counts)
        if counts[1]:
            self._note_interrupt()
        return bool(counts[0])

    @property
    def is_held(self) -> bool:
        """Whether a signal handler has raised on this rank, in the call in progress."""
        return self.hold is not None and self.hold.error is not None

    def _note_interrupt(self) -> None:
        """A collective has just told all ranks that a signal handler has raised on one."""
        if self.hold is not None:
            self.hold.is_known_to_all = True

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


def _slot(data: bytes) -> bytearray:
    """The length of ``data``, and as much of it as fits."""
    return bytearray(len(data).to_bytes(8, "little") + data[: _SLOT - 8].ljust(_SLOT - 8))


def _chunks(array: Array) -> Iterator[Array]:
    if not array.flags.c_contiguous:
        raise TypeError("only contiguous arrays can travel")
    flat = array.reshape(-1).view(np.uint8)
    for start in range(0, flat.size, _CHUNK_BYTES):
        yield flat[start : start + _CHUNK_BYTES]
