"""Which rank owns each unknown, and moving a vector between its owners and consecutive blocks.

Rank r's *block* is its even share of the unknowns, in order. Files and copies hold vectors that
way, since it does not depend on the rows. A block's rank is also its directory: it knows the owner
of each unknown there, so that no rank has to know them all.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.parallel import blocks
from dkz_mpi.parallel.directory import Directory, Shipment, block_ranks
from dkz_mpi.rows import columns as column_sets
from dkz_mpi.rows.columns import Columns
from dkz_mpi.system import Array, scramble, share

_RUN = 64  # so many neighbouring unknowns share a random key, which keeps owners' parts in runs


class Ownership:
    """This rank owns ``owned``, by default its block. Making one with others is collective."""

    def __init__(self, world: World, unknowns: int, owned: Columns | None = None) -> None:
        self.world, self.unknowns = world, unknowns
        self.owned: Columns = share(unknowns, world.size, world.rank)
        self.block, self._directory = self.owned, None
        if owned is not None:
            self.owned = owned
            self._directory = Directory(world, unknowns, column_sets.as_array(owned))

    def to_blocks(self, x: Array) -> Array:
        """Return this rank's block of a vector, given its owned part. Collective. It may be x."""
        return x if self._directory is None else self._directory.pool(x)

    def from_blocks(self, block: Array) -> Array:
        """Return this rank's owned part of a vector, given its block. Collective."""
        return block if self._directory is None else self._directory.fetch(block)

    def whole(self, x: Array) -> Array:
        """Return the whole vector on every rank, given the owned parts. Collective. It may be x."""
        if self.world.size == 1:
            return x
        return blocks.whole(self.world, self.unknowns, self.to_blocks(x))

    def part_of(self, whole: Array) -> Array:
        """The owned entries of a whole vector."""
        return whole[column_sets.positions(self.owned, range(self.unknowns))]


class SoleOwnership(Ownership):
    """The rank ``owner`` owns every unknown."""

    def __init__(self, world: World, unknowns: int, owner: int) -> None:
        super().__init__(world, unknowns)
        self.owned, self._owner = range(unknowns if world.rank == owner else 0), owner

    def to_blocks(self, x: Array) -> Array:
        block = np.empty((len(self.block), *x.shape[1:]), x.dtype)
        return blocks.scatter(self.world, self.unknowns, block, self._owner, x)

    def from_blocks(self, block: Array) -> Array:
        x = np.empty((len(self.owned), *block.shape[1:]), block.dtype)
        parts = blocks.cut(x, self.world.size) if len(x) else {}
        self.world.swap({self._owner: np.ascontiguousarray(block)}, parts)
        return x

    def whole(self, x: Array) -> Array:
        x = np.ascontiguousarray(x) if len(x) else np.empty((self.unknowns, *x.shape[1:]), x.dtype)
        self.world.broadcast_array(x, self._owner)
        return x


def assign(
    world: World, unknowns: int, touched: Columns, counts: Sequence[int]
) -> tuple[Ownership, Array]:
    """Give each unknown to a rank that touches it. Collective.

    Returns also the owner of each ``touched`` column. ``counts`` says how many each rank touches.
    An unknown stays with its block's rank if that touches it, or if none does. Otherwise a random
    rank gets it, with odds in inverse proportion to its count, which evens out the shares.
    """
    block, numbers = share(unknowns, world.size, world.rank), column_sets.as_array(touched)
    shipment = Shipment(world, block_ranks(numbers, unknowns, world.size))
    claims = shipment.send(numbers)
    owners, best = np.full(len(block), world.rank, np.int32), np.full(len(block), np.inf)
    for rank, span in shipment.arrivals.items():
        claimed = claims[span]
        at, keys = claimed - block.start, np.full(len(claimed), -1.0)
        if rank != world.rank:
            # key = -count log(u) for a uniform u, and the least key wins.
            words = scramble((claimed // _RUN * world.size + rank).astype(np.uint64))
            keys = -np.log(((words >> np.uint64(11)) + 1.0) / 2**53) * counts[rank]
        wins = keys < best[at]
        owners[at[wins]], best[at[wins]] = rank, keys[wins]
    found = shipment.answer(owners[claims - block.start])
    if not world.any(bool((owners != world.rank).any())):
        return Ownership(world, unknowns), found
    parts = numbers[found == world.rank], block.start + np.flatnonzero(owners == world.rank)
    owned = column_sets.union([column_sets.from_sorted(part) for part in parts], unknowns)
    return Ownership(world, unknowns, owned), found
