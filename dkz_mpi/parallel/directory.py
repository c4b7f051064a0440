"""Fetch and sum any unknowns' values, through the ranks whose even blocks hold them. Collective."""

from __future__ import annotations

from collections.abc import Callable
from itertools import accumulate

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.rows.columns import as_places
from dkz_mpi.system import Array, share

Merge = Callable[[Array, Array], Array]


class Shipment:
    """Sends item i to rank ``destinations[i]``.

    ``arrivals`` has each sender's slice of what comes, and ``departures`` each receiver's slice of
    the items in their ``order``, which is None if they are in order already.
    """

    def __init__(self, world: World, destinations: Array) -> None:
        self._world = world
        self.order = None
        if (destinations[1:] < destinations[:-1]).any():
            # Small integers sort in linear time.
            small = destinations.astype(np.min_scalar_type(world.size + 1))
            self.order = np.argsort(small, kind="stable")
            destinations = small.take(self.order)
        leaving = np.diff(
            destinations.searchsorted(np.arange(world.size + 1, dtype=destinations.dtype))
        )
        coming = leaving.copy()
        if world.size > 1:
            world.wait(world.comm.Ialltoall(leaving, coming))
        self.departures, self.arrivals = _spans(leaving), _spans(coming)
        self._sizes = len(destinations), int(coming.sum())

    def send(self, items: Array) -> Array:
        """Send each item to its destination. Returns those that arrive here."""
        items = items if self.order is None else items.take(self.order, axis=0)
        return self._move(items, self.departures, self.arrivals, self._sizes[1])

    def answer(self, answers: Array) -> Array:
        """Send something back for each item that arrived. Returns that for this rank's items."""
        items = self._move(answers, self.arrivals, self.departures, self._sizes[0])
        if self.order is None:
            return items
        unsorted = np.empty_like(items)
        unsorted[self.order] = items
        return unsorted

    def _move(
        self, items: Array, out: dict[int, slice], back: dict[int, slice], size: int
    ) -> Array:
        world = self._world
        if out.keys() | back.keys() <= {world.rank}:
            return items
        items = np.ascontiguousarray(items)
        arrived = np.empty((size, *items.shape[1:]), items.dtype)
        world.swap_counted(
            {rank: items[span] for rank, span in out.items()},
            {rank: arrived[span] for rank, span in back.items()},
        )
        return arrived


def _spans(counts: Array) -> dict[int, slice]:
    ends = list(accumulate(counts.tolist(), initial=0))
    return {rank: slice(*ends[rank : rank + 2]) for rank in np.flatnonzero(counts).tolist()}


def block_ranks(numbers: Array, unknowns: int, ranks: int) -> Array:
    """The rank whose block holds each unknown."""
    ends = np.array([share(unknowns, ranks, rank).stop for rank in range(ranks)])
    return np.asarray(ends.searchsorted(numbers, "right"))


class Directory:
    """Links this rank's distinct unknowns ``numbers`` to the blocks that hold them."""

    def __init__(self, world: World, unknowns: int, numbers: Array) -> None:
        self.numbers, self.block = numbers, share(unknowns, world.size, world.rank)
        self._shipment = Shipment(world, block_ranks(numbers, unknowns, world.size))
        self._places = self._shipment.send(numbers).astype(np.intp) - self.block.start
        self._spans = [(s, as_places(self._places[s])) for s in self._shipment.arrivals.values()]

    def fetch(self, block: Array) -> Array:
        """Return the values at ``numbers`` of a vector, of which each rank passes its block."""
        return self._shipment.answer(block.take(self._places, axis=0))

    def pool(self, values: Array, merge: Merge | None = None, neutral: float = 0) -> Array:
        """Return this rank's block of all ranks' ``values``. Those of shared unknowns need a
        ``merge``.
        """
        arrived = self._shipment.send(values)
        block = np.full((len(self.block), *values.shape[1:]), neutral, values.dtype)
        for span, at in self._spans:
            block[at] = arrived[span] if merge is None else merge(block[at], arrived[span])
        return block
