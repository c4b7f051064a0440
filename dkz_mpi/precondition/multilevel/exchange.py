"""The exchanges of a halo in each cycle, by persistent requests. All is collective."""

from __future__ import annotations

from typing import Any

import numpy as np

from dkz_mpi.comm import tags
from dkz_mpi.comm.messages import Messages
from dkz_mpi.parallel.ranks import Ranks
from dkz_mpi.precondition.gram.split_matrix import Halo
from dkz_mpi.system import Array


class PersistentHalo(Halo):
    """The same ``halo``, for vectors that travel in every cycle. Its requests last for a solve."""

    def __init__(self, ranks: Ranks, halo: Halo) -> None:
        self.ranges, self.ghosts, self.width = halo.ranges, halo.ghosts, halo.width
        self._ranks, self._shipment, self._exported = ranks, halo._shipment, halo._exported
        self._open: dict[Any, tuple[Array, Array, Messages]] = {}

    def _move(self, items: Array, to_owners: bool) -> Array:
        if (key := (items.dtype, to_owners)) not in self._open:
            ends = self._shipment.departures, self._shipment.arrivals
            out, back = ends if to_owners else ends[::-1]
            leaving = np.empty_like(items)
            coming = np.empty(sum(span.stop - span.start for span in back.values()), items.dtype)
            incoming = {rank: coming[span] for rank, span in back.items()}
            outgoing = {rank: leaving[span] for rank, span in out.items()}
            messages = Messages(self._ranks.world, incoming, outgoing, tags.BULK, "halo")
            self._open[key] = leaving, coming, messages
            self._ranks.route.at_close.callback(lambda: self._open.pop(key)[2].close())
        leaving, coming, messages = self._open[key]
        leaving[:] = items
        messages.start()
        messages.finish()
        return coming
