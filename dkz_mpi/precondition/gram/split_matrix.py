"""Sparse matrices whose rows are split over the ranks. All is collective.

Each rank has a range of consecutive unknowns. A column counts first among those, and then among its
*ghosts*: the unknowns of other ranks that its rows touch.
"""

from __future__ import annotations

from copy import copy
from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.comm import tags
from dkz_mpi.comm.messages import Messages
from dkz_mpi.comm.world import World
from dkz_mpi.inputs.matrices import csr
from dkz_mpi.parallel.cancellable import Cancellable
from dkz_mpi.parallel.directory import Merge, Shipment
from dkz_mpi.parallel.ranks import Ranks
from dkz_mpi.precondition.gram.graph import Graph
from dkz_mpi.system import Array


class Ranges:
    """How the unknowns are split: this rank has ``size`` of the ``total``, from ``first`` on."""

    def __init__(self, world: World, bounds: Array) -> None:
        """``bounds`` has each rank's first unknown, and then the total."""
        self.world, self._bounds = world, bounds
        self.first, self.total = int(bounds[world.rank]), int(bounds[-1])
        self.size = int(bounds[world.rank + 1]) - self.first

    @classmethod
    def of(cls, world: World, size: int) -> Ranges:
        """Return the ranges in which this rank has ``size`` unknowns."""
        return cls(world, np.cumsum([0, *world.allgather(size)]))

    def merged(self, fewest: float) -> Ranges:
        """Give the unknowns of every 2^k ranks to the first, so that it has the ``fewest``.

        That holds in the mean. If there are no more in all, rank 0 gets them. Not collective.
        """
        ranks, stride = self.world.size, 1
        while stride < ranks and self.total * stride < fewest * ranks:
            stride *= 2
        next_leaders = -(-np.arange(ranks + 1) // stride) * stride
        return Ranges(self.world, self._bounds[np.minimum(next_leaders, ranks)])

    def owners(self, numbers: Array) -> Array:
        """Return the rank that has each of these unknowns. Not collective."""
        return np.asarray(self._bounds[1:].searchsorted(numbers, "right"))

    def foreign(self, *lists: Array) -> Array:
        """Return the ascending unknowns in some lists that other ranks have. Not collective."""
        numbers = np.concatenate(lists)
        found = np.sort(numbers[(numbers < self.first) | (numbers >= self.first + self.size)])
        return np.asarray(found[np.diff(found, prepend=-1) > 0])  # quicker than np.unique

    def places(self, numbers: Array, ghosts: Array) -> Array:
        """Return where ``numbers`` are among the own unknowns and ``ghosts``. Not collective."""
        found = numbers - self.first
        is_ghost = (found < 0) | (found >= self.size)
        found[is_ghost] = self.size + ghosts.searchsorted(numbers[is_ghost])
        return np.asarray(found, np.int32)


class Halo:
    """The exchange of values between the owners of some ``ghosts`` and this rank."""

    def __init__(self, ranges: Ranges, ghosts: Array) -> None:
        self.ranges, self.ghosts = ranges, ghosts
        self._shipment = Shipment(ranges.world, ranges.owners(ghosts))
        self._exported = self._shipment.send(ghosts) - ranges.first
        self.width = ranges.size + len(ghosts)
        self._ranks: Ranks | None = None
        self._open: dict[object, Messages] = {}

    @property
    def numbers(self) -> Array:
        """The global numbers of the own unknowns, and then of the ghosts."""
        first = self.ranges.first
        return np.concatenate([np.arange(first, first + self.ranges.size), self.ghosts])

    def persistent(self, ranks: Ranks) -> Halo:
        """The same for vectors that travel in every cycle, by requests that last for a solve."""
        other = copy(self)
        other._ranks, other._open = ranks, {}
        return other

    def _move(self, items: Array, to_owners: bool) -> Array:
        shipment, key = self._shipment, (items.dtype, to_owners)
        if self._ranks is None:
            return shipment.send(items) if to_owners else shipment.answer(items)
        if key not in self._open:
            out, back = (shipment.departures, shipment.arrivals)[:: 1 if to_owners else -1]
            self._open[key] = Messages(self.ranges.world, out, back, items.dtype, tags.BULK)
            self._ranks.route.at_close.callback(lambda: self._open.pop(key).close())
        (messages := self._open[key]).leaving[:] = items
        messages.start()
        messages.finish()
        return messages.coming

    def fill(self, x: Array) -> Array:
        """Set the ghosts' entries of x, and return it."""
        x[self.ranges.size :] = self._move(x[self._exported], to_owners=False)
        return x

    def extended(self, own: Array) -> Array:
        """Return this rank's part of a vector, followed by the ghosts' values."""
        return np.concatenate([own, self._move(own[self._exported], to_owners=False)])

    def pooled(self, x: Array, merge: Merge = np.add) -> Array:
        """The own part of x, with what all ranks have for it as ghosts merged in place."""
        arrived = self._move(x[self.ranges.size :], to_owners=True)
        for span in self._shipment.arrivals.values():
            at = self._exported[span]
            x[at] = merge(x[at], arrived[span])
        return x[: self.ranges.size]

    def combined(self, x: Array, merge: Merge) -> Array:
        """Merge all ranks' values of each own unknown and ghost, in place. Returns x."""
        self.pooled(x, merge)
        return self.fill(x)

    def rows_of(self, matrix: Any, numbers: Array) -> tuple[Array, Array, Array]:
        """Return the owners' rows of a ``matrix`` for each ghost, as the arrays of a CSR matrix.

        Its columns have these ``numbers``, by which they come back.
        """
        exported, users = matrix[self._exported], np.empty(len(self._exported), np.intp)
        for rank, span in self._shipment.arrivals.items():
            users[span] = rank
        lengths = np.diff(exported.indptr)
        starts = np.append(0, self._shipment.answer(lengths).cumsum())
        shipment = Shipment(self.ranges.world, users.repeat(lengths))
        return shipment.send(exported.data), shipment.send(numbers[exported.indices]), starts


class SplitMatrix(NamedTuple):
    """This rank's CSR ``rows``, whose columns are the own unknowns and ghosts of a ``halo``."""

    rows: Any
    halo: Halo

    @classmethod
    def of_triangle(
        cls, cancellable: Cancellable, ranges: Ranges, numbers: Array, graph: Graph, values: Array
    ) -> SplitMatrix:
        """Sum ``U + U^T`` over the ranks, where U has ``values`` on a graph of the ``numbers``."""
        from scipy.sparse import csr_array

        with cancellable.working():
            ghosts = ranges.foreign(numbers)
            where, width = graph.renamed(ranges.places(numbers, ghosts)), ranges.size + len(ghosts)
            triangle: Any = csr_array((values, where), (width, width))
            part = triangle + triangle.T
        return cls._summed(ranges, part, ghosts)

    def galerkin(self, cancellable: Cancellable, prolongation: Any, near: Halo) -> SplitMatrix:
        """Return ``P^T A P``, where the columns of this rank's rows of P are those of ``near``."""
        from scipy.sparse import vstack

        ranges, numbers = near.ranges, near.numbers
        values, columns, starts = self.halo.rows_of(prolongation, numbers)
        with cancellable.working() as pause:
            ghosts = ranges.foreign(near.ghosts, columns)
            width = ranges.size + len(ghosts)
            own = _renumbered(prolongation, ranges.places(numbers, ghosts), width)
            others: Any = csr(values, ranges.places(columns, ghosts), starts, width)
            image = self.rows @ (vstack([own, others], "csr") if len(self.halo.ghosts) else own)
            pause()
            part = own.T.tocsr() @ image
        return self._summed(ranges, part, ghosts)

    @classmethod
    def _summed(cls, ranges: Ranges, part: Any, foreign: Array) -> SplitMatrix:
        """Sum each rank's square ``part``, which is over its own unknowns and ``foreign`` ones."""
        from scipy.sparse import csr_array

        size, others = ranges.size, part[ranges.size :].tocoo()
        numbers = np.concatenate([ranges.first + np.arange(size), foreign])
        shipment = Shipment(ranges.world, ranges.owners(foreign)[others.row])
        entries = foreign[others.row], numbers[others.col], others.data
        rows, columns, values = map(shipment.send, entries)
        end = part.indptr[size]
        own: Any = csr(part.data[:end], part.indices[:end], part.indptr[: size + 1], len(numbers))
        ghosts = ranges.foreign(numbers[own.indices[own.indices >= size]], columns)
        mine = _renumbered(own, ranges.places(numbers, ghosts), size + len(ghosts))
        if len(rows):
            where = (rows - ranges.first).astype(np.int32), ranges.places(columns, ghosts)
            mine = mine + csr_array((values, where), mine.shape)
        return cls(mine, Halo(ranges, ghosts))

    def row_numbers(self) -> Array:
        """Return the row of each stored entry."""
        return np.arange(self.rows.shape[0], dtype=np.int32).repeat(np.diff(self.rows.indptr))


def _renumbered(matrix: Any, places: Array, width: int) -> Any:
    """Return the CSR matrix whose columns have moved to these ``places``."""
    return csr(matrix.data, places[matrix.indices], matrix.indptr, width)


def selected(matrix: Any, chosen: Array) -> Any:
    """Return the CSR matrix with only the ``chosen`` stored entries of another."""
    at = np.flatnonzero(chosen)
    counts = np.zeros(len(chosen) + 1, matrix.indptr.dtype)
    chosen.cumsum(dtype=counts.dtype, out=counts[1:])
    starts = counts[matrix.indptr]
    return csr(matrix.data.take(at), matrix.indices.take(at), starts, matrix.shape[1])
