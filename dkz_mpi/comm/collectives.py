"""Values and arrays between the ranks."""

from __future__ import annotations

import pickle
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate
from typing import TypeVar, cast

import numpy as np

from dkz_mpi.comm import tags
from dkz_mpi.comm.waiting import Waiting
from dkz_mpi.system import Array

T = TypeVar("T")

_CHUNK_BYTES = 1 << 28  # MPI before 4.0 counts in 32 bits
_SLOT = 1024  # bytes; a pickle that fits travels in one round


class Collectives(Waiting):
    """Collective and point-to-point operations. With one rank, they send nothing."""

    def allgather(self, value: T) -> list[T]:
        """Every rank's ``value``, whose size must not grow with the ranks. Collective."""
        if self.size == 1:
            return [value]
        mine, slots = pickle.dumps(value), bytearray(self.size * _SLOT)
        self.wait(self.comm.Iallgather(_slot(mine), slots))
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

    def binomial_tree(self, root: int = 0) -> tuple[list[int], int | None]:
        """This rank's children, the nearest first, and its parent. Not collective."""
        me = (self.rank - root) % self.size
        lowest_bit = me & -me or self.size
        gaps = (1 << k for k in range(self.size.bit_length()))
        children = [self.rank + gap for gap in gaps if gap < min(lowest_bit, self.size - me)]
        parent = (self.rank - lowest_bit) % self.size if me else None
        return [child % self.size for child in children], parent

    def merge_on_first(self, value: T, merge: Callable[[T, T], T]) -> T:
        """Merge the ranks' values in order, up a binomial tree. Rank 0 gets it all. Collective."""
        size, (children, parent) = np.zeros(1, np.int64), self.binomial_tree()
        for child in children:
            self.receive(size, child)
            self.receive(data := np.empty(size[0], np.uint8), child)
            value = merge(value, pickle.loads(data.data))
        if parent is not None:
            data = np.frombuffer(pickle.dumps(value), np.uint8)
            self.send(np.array([len(data)], np.int64), parent)
            self.send(data, parent)
        return value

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
        self.reduce(count := np.array([flag], np.int32))
        return bool(count[0])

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
        self.swap({rank: array}, {})

    def receive(self, array: Array, rank: int) -> None:
        """Fill a contiguous array with what another rank passes to `send`."""
        self.swap({}, {rank: array})

    def swap(self, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]) -> None:
        """Send and receive contiguous arrays of any size, by rank, all at once."""
        requests = [
            (getattr(self.comm, post)(chunk, rank, tags.BULK), f"the link {way} {self.name(rank)}")
            for arrays, post, way in ((incoming, "Irecv", "from"), (outgoing, "Isend", "to"))
            for rank, array in arrays.items()
            if rank != self.rank
            for chunk in _chunks(array)
        ]
        if self.rank in incoming:
            incoming[self.rank][...] = outgoing[self.rank]
        self.in_flight.append(requests)
        for request, what in requests:
            self.wait(request, what)
        self.in_flight.pop()

    def swap_counted(self, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]) -> None:
        """Exchange arrays as `swap` does, and count the messages in the solve's traffic."""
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
