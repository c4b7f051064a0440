"""Dispersion and pooling between neighbours.

A rank works on the columns that its rows touch. Those that other ranks own are its *halo*.
Dispersion fills the halo from the owners, and pooling sends its steps back to be added in rank
order, so that a run repeats bit for bit.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from dkz_mpi.comm import tags
from dkz_mpi.comm.messages import Messages
from dkz_mpi.parallel.directory import Shipment
from dkz_mpi.parallel.ownership import Ownership
from dkz_mpi.rows import columns as column_sets
from dkz_mpi.rows.columns import Columns, Places, add, take
from dkz_mpi.system import Array, even_counts

_CARRIED = 4  # numbers that can be summed in the messages of a wide exchange


class Pattern(NamedTuple):
    """Which unknowns this rank receives from each neighbour, and which it sends to each."""

    shipment: Shipment
    """Of the halo to its owners."""
    halo: Places
    """Its positions among the touched columns, by their owners."""
    exported: Places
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
            shipment,
            column_sets.as_places(halo),
            column_sets.as_places(asked),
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
        self._pattern, self._received, self._steps = pattern, received, steps
        owners, users = pattern.shipment.departures, pattern.shipment.arrivals
        self._out = Messages(ownership.world, users, owners, received.dtype, tags.HALO_OUT)
        self._back = Messages(ownership.world, owners, users, received.dtype, tags.HALO_BACK)
        self._length = len(ownership.owned)
        self._is_in_place = isinstance(pattern.own_touched, slice)
        self._is_in_place &= len(received) - len(self._out.coming) == len(ownership.owned)
        """Whether all owned unknowns are touched, and stand together."""

    def start_dispersion(self, x: Array) -> None:
        """Start to fill ``received`` from the vector whose owned part is ``x``. Collective."""
        pattern, x = self._pattern, np.ascontiguousarray(x, self._received.dtype)
        take(self._out.leaving, x, pattern.exported)
        self._out.start()
        self._received[pattern.own_touched] = x[pattern.own_owned]

    def finish_dispersion(self) -> None:
        """Wait until ``received`` is filled."""
        self._out.finish()
        self._received[self._pattern.halo] = self._out.coming

    def start_pooling(self) -> None:
        """Send off the halo's part of the steps. Collective."""
        take(self._back.leaving, self._steps, self._pattern.halo)
        self._back.start()

    def finish_pooling(self) -> Array:
        """Return the owned part of the sum of all ranks' steps."""
        pooled = own = self._steps[self._pattern.own_touched]
        if not self._is_in_place:
            pooled = np.zeros(self._length, own.dtype)
            pooled[self._pattern.own_owned] = own
        self._back.finish()
        add(pooled, self._pattern.exported, self._back.coming)
        return pooled

    def close(self) -> None:
        """Free the persistent requests."""
        self._out.close()
        self._back.close()


class WideExchange:
    """For ranks that all touch every column: an all-gather, and a reduce-scatter.

    The latter is an all-to-all and a sum here. Open MPI's non-blocking reduce-scatter passes the
    whole vector through rank 0. Either waits, once started, for a sum that it can `carry` along.
    """

    def __init__(self, ownership: Ownership, received: Array, steps: Array) -> None:
        self._world, self._received, self._steps = ownership.world, received, steps
        counts = np.array(even_counts(ownership.unknowns, self._world.size))
        self._is_entry = np.arange(_CARRIED + counts[0]) < _CARRIED + counts[:, None]
        self._is_entry[:, :_CARRIED] = False
        # A row for each rank: the numbers to be summed, and then that rank's block of a vector.
        self._outgoing, self._incoming = np.zeros((2, *self._is_entry.shape), received.dtype)
        self._own = slice(_CARRIED, _CARRIED + len(ownership.block))
        self._pooled = np.zeros_like(self._outgoing[0, self._own])
        self._started: Literal["dispersion", "pooling"] | None = None

    def start_dispersion(self, x: Array) -> None:
        """Start to fill ``received`` from the vector whose owned part is ``x``. Collective."""
        self._outgoing[0, self._own], self._started = x, "dispersion"

    def start_pooling(self) -> None:
        """Start to send each owner its part of the steps. Collective."""
        self._outgoing[self._is_entry], self._started = self._steps, "pooling"

    def carry(self, *values: float) -> list[float] | None:
        """Finish what has been started, and return each value's sum over the ranks. Else None."""
        world, outgoing, incoming = self._world, self._outgoing, self._incoming
        if self._started is None or len(values) > _CARRIED:
            return None
        outgoing[:, : len(values)] = values
        if self._started == "dispersion":
            world.wait(world.comm.Iallgather(_doubles(outgoing[0]), _doubles(incoming)))
            self._received[...] = incoming[self._is_entry]
        else:
            world.wait(world.comm.Ialltoall(_doubles(outgoing), _doubles(incoming)))
            np.sum(incoming[:, self._own], axis=0, out=self._pooled)
        self._started = None
        world.messages += world.size - 1
        world.bytes += outgoing[1:].nbytes
        return incoming[:, : len(values)].real.sum(axis=0).tolist()  # type: ignore[no-any-return]

    def finish_dispersion(self) -> None:
        """Wait until ``received`` is filled."""
        self.carry()

    def finish_pooling(self) -> Array:
        """Return the owned part of the sum of all ranks' steps."""
        self.carry()
        return np.asarray(self._pooled)

    def close(self) -> None:
        """Do nothing, since there are no persistent requests to free."""


def _doubles(array: Array) -> Array:
    return array.reshape(-1).view(np.float64)
