"""Dispersion and pooling between neighbours.

A rank works on the columns that its rows touch. Those that other ranks own are its *halo*.
Dispersion fills the halo from the owners, and pooling sends its steps back to be added in rank
order, so that a run repeats bit for bit.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dkz_mpi.comm import tags
from dkz_mpi.comm.messages import Messages
from dkz_mpi.parallel.directory import Shipment
from dkz_mpi.parallel.ownership import Ownership
from dkz_mpi.rows import columns as column_sets
from dkz_mpi.rows.columns import Columns, Places, add, put, take
from dkz_mpi.system import Array, even_counts


class Neighbours(NamedTuple):
    """Positions in one of this rank's vectors, rank after rank, and each rank's span of them."""

    spans: Mapping[int, slice]
    places: Places

    @property
    def total(self) -> int:
        """The positions of all ranks together."""
        return max((span.stop for span in self.spans.values()), default=0)

    def cut(self, buffer: Array) -> dict[int, Array]:
        """Each rank's part of a buffer with one entry for each position."""
        return {rank: _doubles(buffer[span]) for rank, span in self.spans.items()}


class Pattern(NamedTuple):
    """Which unknowns this rank receives from each neighbour, and which it sends to each."""

    owners: Neighbours
    """The halo's positions among the touched columns, by their owners."""
    users: Neighbours
    """The positions among the owned unknowns that other ranks touch, by those ranks."""
    own_touched: Places
    """The unknowns that this rank both touches and owns, as positions among the touched."""
    own_owned: Places
    """The unknowns that this rank both touches and owns, as positions among the owned."""

    @classmethod
    def find(cls, ownership: Ownership, touched: Columns, owners: Array) -> Pattern:
        """Find the pattern from the owner of each touched column. Collective."""
        world, numbers = ownership.world, column_sets.as_array(touched)
        own, halo = np.flatnonzero(owners == world.rank), np.flatnonzero(owners != world.rank)
        shipment = Shipment(world, owners[halo])
        asked = column_sets.as_array(ownership.owned).searchsorted(shipment.send(numbers[halo]))
        halo = halo if shipment.order is None else halo[shipment.order]
        return cls(
            Neighbours(shipment.departures, column_sets.as_places(halo)),
            Neighbours(shipment.arrivals, column_sets.as_places(asked)),
            column_sets.as_places(own),
            column_sets.positions(column_sets.from_sorted(numbers[own]), ownership.owned),
        )


class ThinExchange:
    """One message to each neighbour, by persistent requests.

    MPI's neighbourhood collectives send the same messages. But they need a communicator of their
    own, whose making has no timeout, and they cannot say which neighbour is silent.
    """

    def __init__(
        self, ownership: Ownership, pattern: Pattern, received: Array, steps: Array
    ) -> None:
        """``received`` and ``steps`` are over the touched columns."""
        owners, users, own_touched, _ = self._pattern = pattern
        world, length, dtype = ownership.world, len(ownership.owned), received.dtype
        self._received, self._steps, lanes = received, steps, received.shape[1:]
        self._halo, self._exported = (
            np.zeros((end.total, *lanes), dtype) for end in (owners, users)
        )
        self._own: Array | None = None
        """The unknowns that it both touches and owns, unless all owned ones stand together."""
        if len(received) - len(self._halo) == length and isinstance(own_touched, slice):
            self._pooled = steps[own_touched]
        else:
            self._pooled = np.zeros((length, *lanes), dtype)
            self._own = np.zeros((len(received) - len(self._halo), *lanes), dtype)
        halo, exported = owners.cut(self._halo), users.cut(self._exported)
        self._out = Messages(world, halo, exported, tags.HALO_OUT, "halo")
        self._back = Messages(world, exported, halo, tags.HALO_BACK, "halo")

    def start_dispersion(self, x: Array) -> None:
        """Start to fill ``received`` from the vector whose owned part is ``x``. Collective."""
        _, users, own_touched, own_owned = self._pattern
        x = np.ascontiguousarray(x, self._received.dtype)
        take(self._exported, x, users.places)
        self._out.start()
        if self._own is not None:
            take(self._own, x, own_owned)
        put(self._received, own_touched, x if self._own is None else self._own)

    def finish_dispersion(self) -> None:
        """Wait until ``received`` is filled."""
        self._out.finish()
        put(self._received, self._pattern.owners.places, self._halo)

    def start_pooling(self) -> None:
        """Send off the halo's part of the steps. Collective."""
        take(self._halo, self._steps, self._pattern.owners.places)
        self._back.start()

    def finish_pooling(self) -> Array:
        """Return the owned part of the sum of all ranks' steps."""
        _, users, own_touched, own_owned = self._pattern
        if self._own is not None:
            take(self._own, self._steps, own_touched)
            self._pooled.fill(0)
            put(self._pooled, own_owned, self._own)
        self._back.finish()
        add(self._pooled, users.places, self._exported)
        return self._pooled

    def close(self) -> None:
        """Free the persistent requests."""
        self._out.close()
        self._back.close()


class WideExchange:
    """For many ranks that all touch every column: an all-gather, and a reduce-scatter.

    The latter is an all-to-all and a sum here. Open MPI's non-blocking reduce-scatter passes the
    whole vector through rank 0.
    """

    def __init__(self, ownership: Ownership, received: Array, steps: Array) -> None:
        self._world = world = ownership.world
        block, doubles = ownership.block, received[:1].nbytes // 8
        counts = [doubles * count for count in even_counts(ownership.unknowns, world.size)]
        self._pooled = np.zeros_like(received[block.start : block.stop])
        self._parts = np.zeros((world.size, *self._pooled.shape), received.dtype)
        self._received, self._steps = ((_doubles(vector), counts) for vector in (received, steps))
        self._incoming = _doubles(self._parts), [counts[world.rank]] * world.size
        self._sizes = (world.size - 1) * self._pooled.nbytes, steps.nbytes - self._pooled.nbytes

    def start_dispersion(self, x: Array) -> None:
        """Fill ``received`` from the vector whose owned part is ``x``. Collective."""
        self._world.wait(self._world.comm.Iallgatherv(_doubles(x), self._received))
        self._count(self._sizes[0])

    def finish_dispersion(self) -> None:
        """Do nothing, since `start_dispersion` has waited."""

    def start_pooling(self) -> None:
        """Start to send each owner its part of the steps. Collective."""
        self._request = self._world.comm.Ialltoallv(self._steps, self._incoming)
        self._count(self._sizes[1])

    def finish_pooling(self) -> Array:
        """Return the owned part of the sum of all ranks' steps."""
        self._world.wait(self._request)
        with np.errstate(all="ignore"):
            return np.sum(self._parts, axis=0, out=self._pooled)

    def _count(self, size: int) -> None:
        self._world.messages += self._world.size - 1
        self._world.bytes += size

    def close(self) -> None:
        """Do nothing, since there are no persistent requests to free."""


def _doubles(array: Array) -> Array:
    return array.reshape(-1).view(np.float64)
