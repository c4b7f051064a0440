"""Messages that are sent again in every iteration, by persistent requests."""

from __future__ import annotations

from collections.abc import Mapping

from dkz_mpi.comm.world import World
from dkz_mpi.system import Array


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
