"""Join neighbouring vertices of a graph into aggregates, which may cross ranks. All is collective.

The roots of the aggregates are a maximal set of vertices no two of which share a neighbour (Vaněk,
Mandel and Brezina, 1996). So the aggregates are as large on any number of ranks.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.inputs.matrices import csr
from dkz_mpi.precondition.gram.split_matrix import Halo, Ranges
from dkz_mpi.rows.select import kernel
from dkz_mpi.system import Array


class Aggregation(NamedTuple):
    """The aggregate of each of this rank's vertices or -1, and where the aggregates lie."""

    numbers: Array
    ranges: Ranges

    def indicator(self, halo: Halo) -> tuple[Any, Halo]:
        """Return the matrix with a 1 in each aggregate's column, and the halo of those columns.

        It has a row for each own vertex and each ghost of the vertices' ``halo``.
        """
        numbers = halo.extended(self.numbers)
        starts, numbers = np.append(0, (numbers >= 0).cumsum()), numbers[numbers >= 0]
        coarse = Halo(self.ranges, self.ranges.foreign(numbers))
        columns = self.ranges.places(numbers, coarse.ghosts)
        return csr(np.ones(len(columns)), columns, starts, coarse.width), coarse


def aggregate(links: Any, halo: Halo, fewest: float) -> Aggregation:
    """Aggregate the vertices that have ``links``, which are CSR rows of positive strengths.

    Each aggregate has at least two vertices. They lie on so few ranks that each of those holds
    about the ``fewest`` or more.
    """
    roots, size = _roots(links, halo), halo.ranges.size
    is_root = roots[:size] == np.arange(size)
    ranges = Ranges.of(halo.ranges.world, int(is_root.sum()))
    names = np.append(ranges.first + is_root.cumsum() - 1, -1)
    numbers = halo.combined(names[roots], np.maximum)
    # Each vertex that is left has a neighbour in an aggregate, and joins the strongest.
    left = np.flatnonzero((numbers[:size] < 0) & (np.diff(links.indptr) > 0))
    if len(left):
        rest = links[left]
        lengths, theirs = np.diff(rest.indptr), numbers.take(rest.indices)
        strengths = np.where(theirs >= 0, rest.data, 0)
        is_best = strengths == np.maximum.reduceat(strengths, rest.indptr[:-1]).repeat(lengths)
        numbers[left] = np.maximum.reduceat(np.where(is_best, theirs, -1), rest.indptr[:-1])
    return Aggregation(numbers[:size], ranges.merged(fewest))


def _roots(links: Any, halo: Halo) -> Array:
    """Return, for each own vertex and ghost, the root on this rank that has taken it, or -1.

    In each round every rank claims whole neighbourhoods greedily. It keeps those in which no rank
    of higher priority has claimed a vertex.
    """
    world, arrays = halo.ranges.world, (links.indices.astype(np.int32), links.indptr.astype("i8"))
    priority = np.uint32((world.rank + 1) * 0x9E3779B1 % 2**32)  # distinct, and in no order
    roots, taken = np.full(halo.width, -1, np.int32), np.zeros(halo.width, bool)
    while True:
        claims = kernel.claim_neighbourhoods(*arrays, taken)
        if not world.any(bool(claims.max(initial=-1) >= 0)):
            return roots
        bids = np.where(claims >= 0, priority, np.uint32(0))
        is_lost = np.zeros(halo.ranges.size + 1, bool)  # by root, with a last entry for -1
        is_lost[claims[halo.combined(bids, np.maximum) > priority]] = True
        roots = np.where(is_lost[claims], roots, np.maximum(roots, claims))
        taken = halo.combined(roots >= 0, np.maximum)
