"""Sparse matrices whose rows are split over the ranks. All is collective.

Each rank has a range of consecutive unknowns. A column counts first among those, and then among its
*ghosts*: the unknowns of other ranks that its rows touch.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.inputs.matrices import csr
from dkz_mpi.parallel.directory import Shipment
from dkz_mpi.rows.select import picked
from dkz_mpi.system import Array


class Ranges:
    """How the unknowns are split: this rank has ``size`` of the ``total``, from ``first`` on."""

    def __init__(self, world: World, size: int) -> None:
        self.world, self._ends = world, np.cumsum(world.allgather(size))
        self.size, self.total = size, int(self._ends[-1])
        self.first = int(self._ends[world.rank]) - size

    def owners(self, numbers: Array) -> Array:
        """Return the rank that has each of these unknowns. Not collective."""
        return np.asarray(self._ends.searchsorted(numbers, "right"))

    def foreign(self, *lists: Array) -> Array:
        """Return the ascending unknowns in some lists that other ranks have. Not collective."""
        numbers = np.concatenate(lists)
        return np.unique(numbers[(numbers < self.first) | (numbers >= self.first + self.size)])

    def places(self, numbers: Array, ghosts: Array) -> Array:
        """Return where ``numbers`` are among the own unknowns and ``ghosts``. Not collective."""
        found = numbers - self.first
        is_ghost = (found < 0) | (found >= self.size)
        found[is_ghost] = self.size + ghosts.searchsorted(numbers[is_ghost])
        return np.asarray(found, np.int32)


class Triplets(NamedTuple):
    """The entries of a sparse matrix, in coordinate form."""

    rows: Array
    columns: Array
    values: Array


class Halo:
    """The exchange of values between the owners of some ``ghosts`` and this rank."""

    def __init__(self, ranges: Ranges, ghosts: Array) -> None:
        self.ranges, self.ghosts = ranges, ghosts
        self._shipment = Shipment(ranges.world, ranges.owners(ghosts))
        self._exported = self._shipment.send(ghosts) - ranges.first
        self.width = ranges.size + len(ghosts)

    @property
    def numbers(self) -> Array:
        """The global numbers of the own unknowns, and then of the ghosts."""
        first = self.ranges.first
        return np.concatenate([np.arange(first, first + self.ranges.size), self.ghosts])

    def fill(self, x: Array) -> Array:
        """Set the ghosts' entries of x, and return it."""
        x[self.ranges.size :] = self._shipment.answer(x[self._exported])
        return x

    def extended(self, own: Array) -> Array:
        """Return this rank's part of a vector, followed by the ghosts' values."""
        return np.concatenate([own, self._shipment.answer(own[self._exported])])

    def pooled(self, x: Array) -> Array:
        """The own part of x, with what all ranks have for it as ghosts added in place."""
        arrived = self._shipment.send(x[self.ranges.size :])
        for span in self._shipment.arrivals.values():
            x[self._exported[span]] += arrived[span]
        return x[: self.ranges.size]

    def rows_of(self, matrix: Any, numbers: Array) -> Triplets:
        """The owners' rows of a ``matrix`` for each ghost. Its columns have these ``numbers``."""
        exported, users = matrix[self._exported], np.empty(len(self._exported), np.intp)
        for rank, span in self._shipment.arrivals.items():
            users[span] = rank
        lengths = np.diff(exported.indptr)
        rows = np.arange(len(self.ghosts)).repeat(self._shipment.answer(lengths))
        shipment = Shipment(self.ranges.world, users.repeat(lengths))
        return Triplets(
            rows, shipment.send(numbers[exported.indices]), shipment.send(exported.data)
        )


class SplitMatrix(NamedTuple):
    """This rank's CSR ``rows``, whose columns are the own unknowns and ghosts of a ``halo``."""

    rows: Any
    halo: Halo

    @classmethod
    def summed(cls, ranges: Ranges, part: Any, numbers: Array) -> SplitMatrix:
        """Sum each rank's square ``part``, which is over ``numbers``, its own unknowns first."""
        from scipy.sparse import csr_array

        size, others = ranges.size, part[ranges.size :].tocoo()
        shipment = Shipment(ranges.world, ranges.owners(numbers[size:])[others.row])
        entries = numbers[size:][others.row], numbers[others.col], others.data
        rows, columns, values = map(shipment.send, entries)
        end, used = part.indptr[size], np.zeros(len(numbers), bool)
        indices = part.indices[:end]
        used[indices[indices >= size]] = True
        ghosts = ranges.foreign(numbers[used], columns)
        own = part.data[:end], indices, part.indptr[: size + 1]
        mine = renumbered(own, ranges.places(numbers, ghosts), size + len(ghosts))
        if len(rows):
            where = (rows - ranges.first).astype(np.int32), ranges.places(columns, ghosts)
            mine = mine + csr_array((values, where), mine.shape)
        return cls(mine, Halo(ranges, ghosts))

    def row_numbers(self) -> Array:
        """Return the row of each stored entry."""
        return np.arange(self.rows.shape[0], dtype=np.int32).repeat(np.diff(self.rows.indptr))


def renumbered(arrays: tuple[Array, Array, Array], places: Array, width: int) -> Any:
    """The CSR matrix with these values, columns and starts, whose columns move to ``places``."""
    values, indices, starts = arrays
    is_same = (places == np.arange(len(places))).all()
    return csr(values, indices if is_same else picked(places, indices), starts, width)


def selected(matrix: Any, chosen: Array) -> Any:
    """Return the CSR matrix with only the ``chosen`` stored entries of another."""
    at = np.flatnonzero(chosen)
    counts = np.zeros(len(chosen) + 1, matrix.indptr.dtype)
    chosen.cumsum(dtype=counts.dtype, out=counts[1:])
    starts = picked(counts, matrix.indptr)
    return csr(matrix.data.take(at), matrix.indices.take(at), starts, matrix.shape[1])
