"""Which rank has each unknown on the finest level of the cycle. Everything is collective."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dkz_mpi.parallel.directory import Shipment
from dkz_mpi.parallel.ranks import Ranks
from dkz_mpi.precondition.gram.matrix import SparseGram
from dkz_mpi.precondition.gram.partition import parts_of
from dkz_mpi.precondition.gram.split_matrix import Ranges
from dkz_mpi.system import Array

# The share of the links that may lie between ranks. Slabs of a 3-D grid that are one point thick
# have a third, and a shuffled network on two ranks has half.
_COMPACT = 0.4
_UNEVEN = 1.5  # times the mean number of unknowns, which no rank may exceed


class FinestLayout:
    """The unknowns stay with their owners if that is compact, so that no vector has to move.

    ``shipment`` takes a vector from its owners to the ``ranges``. ``numbers`` are the places there
    of the Gram matrix's unknowns.
    """

    def __init__(self, ranks: Ranks, gram: SparseGram) -> None:
        world, ownership, directory = ranks.world, ranks.network.ownership, gram.rows.directory
        links, best, least = gram.graph.rows != gram.graph.columns, None, np.inf
        for parts in _partitions(ranks, gram):
            one, other = gram.graph.renamed(directory.fetch(parts).astype(np.int32))
            counts = np.append(np.bincount(parts, minlength=world.size), [0, 0])
            counts[-2:] = np.count_nonzero(one != other), np.count_nonzero(links)
            world.reduce(counts)
            if counts[:-2].max() <= _UNEVEN * ownership.unknowns / world.size + 1:
                if counts[-2] < least:
                    best, least = parts, counts[-2]
                if least <= _COMPACT * counts[-1]:
                    break
        assert best is not None
        self.shipment = Shipment(world, ownership.from_blocks(best))
        size = len(self.shipment.send(np.zeros(len(ownership.owned), bool)))
        self.ranges = Ranges.of(world, size)
        places = self.shipment.answer(self.ranges.first + np.arange(size))
        self.numbers = directory.fetch(ownership.to_blocks(places))


def _partitions(ranks: Ranks, gram: SparseGram) -> Iterator[Array]:
    """Yield this rank's block of the unknowns' ranks: by owners, by blocks, and by their graph."""
    ownership, directory = ranks.network.ownership, gram.rows.directory
    yield ownership.to_blocks(np.full(len(ownership.owned), ranks.world.rank))
    yield np.full(len(directory.block), ranks.world.rank)
    is_sparse = directory.fetch(gram.degrees()) < np.inf
    yield parts_of(ranks.cancellable, directory, gram.graph.among(is_sparse))
