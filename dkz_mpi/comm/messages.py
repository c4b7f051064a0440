"""Messages that are sent again in every iteration, by persistent requests."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Mapping
from operator import add

import numpy as np

from dkz_mpi.comm import tags
from dkz_mpi.comm.world import World
from dkz_mpi.system import Array

FEW_RANKS = 4
"""On so few ranks, a message to each other rank is quicker than MPI's non-blocking collectives."""


class Messages:
    """One message to and from each of some ranks. ``what`` names them in a timeout."""

    def __init__(
        self,
        world: World,
        incoming: Mapping[int, Array],
        outgoing: Mapping[int, Array],
        tag: int,
        what: str,
    ) -> None:
        self._world, here = world, world.name(world.rank)
        self._requests = [
            (world.comm.Recv_init(part, rank, tag), f"the {what} from {world.name(rank)} to {here}")
            for rank, part in incoming.items()
        ] + [
            (world.comm.Send_init(part, rank, tag), f"the {what} from {here} to {world.name(rank)}")
            for rank, part in outgoing.items()
        ]
        self._count, self._size = len(outgoing), sum(part.nbytes for part in outgoing.values())

    def start(self) -> None:
        """Post all receives and sends. The buffers belong to MPI until `finish`."""
        for request, _ in self._requests:
            request.Start()
        self._world.messages += self._count
        self._world.bytes += self._size

    def finish(self) -> None:
        """Wait until all messages have been sent and received."""
        for request, name in self._requests:
            self._world.wait(request, name, 1.0)

    def close(self) -> None:
        """Give the requests back to MPI."""
        for request, _ in self._requests:
            request.Free()


class Summation:
    """Sums of a few numbers over the ranks, with the same bits on each."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._by_count: dict[int, tuple[struct.Struct, list[memoryview], Messages]] = {}

    def of(self, *values: float) -> list[float]:
        """The sum of each value over all ranks. Collective."""
        world = self._world
        if world.size > FEW_RANKS:
            numbers = np.array(values, float)
            world.reduce(numbers)
            world.messages, world.bytes = world.messages + 1, world.bytes + numbers.nbytes
            return numbers.tolist()  # type: ignore[no-any-return]
        form, parts, messages = self._by_count.get(len(values)) or self._prepare(len(values))
        form.pack_into(parts[world.rank], 0, *values)
        messages.start()
        messages.finish()
        totals: Iterable[float] = form.unpack(parts[0])
        for part in parts[1:]:
            totals = map(add, totals, form.unpack(part))
        return [*totals]

    def _prepare(self, count: int) -> tuple[struct.Struct, list[memoryview], Messages]:
        world, parts = self._world, np.zeros((self._world.size, count))
        incoming = {rank: part for rank, part in enumerate(parts) if rank != world.rank}
        outgoing = dict.fromkeys(incoming, parts[world.rank])
        messages = Messages(world, incoming, outgoing, tags.SUMS, "sums")
        self._by_count[count] = struct.Struct(f"{count}d"), [part.data for part in parts], messages
        return self._by_count[count]

    def close(self) -> None:
        """Give the requests back to MPI."""
        for _, _, messages in self._by_count.values():
            messages.close()
