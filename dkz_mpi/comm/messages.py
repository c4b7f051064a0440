"""Messages that are sent again in every iteration, by persistent requests."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import DTypeLike

from dkz_mpi.comm.world import World

Spans = Mapping[int, slice]
"""Each rank's part of a buffer, one after another."""


class Messages:
    """Sends each rank its part of ``leaving``, and receives its part of ``coming``."""

    def __init__(self, world: World, out: Spans, back: Spans, dtype: DTypeLike, tag: int) -> None:
        self._world, here = world, world.name(world.rank)
        self.leaving, self.coming = (
            np.zeros(sum(s.stop - s.start for s in spans.values()), dtype) for spans in (out, back)
        )
        self._requests = [
            (world.comm.Recv_init(self.coming[span], r, tag), f"from {world.name(r)} to {here}")
            for r, span in back.items()
        ] + [
            (world.comm.Send_init(self.leaving[span], r, tag), f"from {here} to {world.name(r)}")
            for r, span in out.items()
        ]
        self._count = len(out)

    def start(self) -> None:
        """Post all receives and sends. The buffers belong to MPI until `finish`."""
        for request, _ in self._requests:
            request.Start()
        self._world.messages += self._count
        self._world.bytes += self.leaving.nbytes

    def finish(self) -> None:
        """Wait until all messages have been sent and received."""
        for request, name in self._requests:
            self._world.wait(request, f"the halo {name}", 1.0)

    def close(self) -> None:
        """Give the requests back to MPI."""
        for request, _ in self._requests:
            request.Free()
