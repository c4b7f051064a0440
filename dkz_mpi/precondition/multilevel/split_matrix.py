"""Sparse matrices whose rows are split over the ranks. All is collective.

Each rank has a run of consecutive unknowns. A column counts first among those, and then among its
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


class Runs:
    """This rank has ``size`` unknowns, from number ``first``."""

    def __init__(self, world: World, size: int) -> None:
        self.world, self._ends = world, np.cumsum(world.allgather(size))
        self.size, self.total = size, int(self._ends[-1])
        self.first = int(self._ends[world.rank]) - size

    def owners(self, numbers: Array) -> Array:
        return np.asarray(self._ends.searchsorted(numbers, "right"))

    def foreign(self, *lists: Array) -> Array:
        """Those among some numbers that other ranks have, ascending. Not collective."""
        numbers = np.concatenate(lists)
        return np.unique(numbers[(numbers < self.first) | (numbers >= self.first + self.size)])

    def places(self, numbers: Array, ghosts: Array) -> Array:
        """Not collective."""
        found = numbers - self.first
        is_ghost = (found < 0) | (found >= self.size)
        found[is_ghost] = self.size + ghosts.searchsorted(numbers[is_ghost])
        return np.asarray(found, np.int32)


class Entries(NamedTuple):
    rows: Array
    columns: Array
    values: Array


class Halo:
    """The exchange for some ``ghosts``. ``numbers`` has those of all columns."""

    def __init__(self, runs: Runs, ghosts: Array) -> None:
        self.runs, self.ghosts = runs, ghosts
        self._shipment = Shipment(runs.world, runs.owners(ghosts))
        self._lent = self._shipment.send(ghosts) - runs.first
        self.width = runs.size + len(ghosts)

    @property
    def numbers(self) -> Array:
        first = self.runs.first
        return np.concatenate([np.arange(first, first + self.runs.size), self.ghosts])

    def fill(self, x: Array) -> Array:
        """Set the ghosts' entries of x, and return it."""
        x[self.runs.size :] = self._shipment.answer(x[self._lent])
        return x

    def extended(self, own: Array) -> Array:
        return np.concatenate([own, self._shipment.answer(own[self._lent])])

    def pooled(self, x: Array) -> Array:
        """The own part of x, with what all ranks have for it as ghosts added in place."""
        arrived = self._shipment.send(x[self.runs.size :])
        for span in self._shipment.arrivals.values():
            x[self._lent[span]] += arrived[span]
        return x[: self.runs.size]

    def rows_of(self, matrix: Any, numbers: Array) -> Entries:
        """The owners' rows of a ``matrix`` for each ghost. Its columns have these ``numbers``."""
        lent, users = matrix[self._lent], np.empty(len(self._lent), np.intp)
        for rank, span in self._shipment.arrivals.items():
            users[span] = rank
        lengths = np.diff(lent.indptr)
        rows = np.arange(len(self.ghosts)).repeat(self._shipment.answer(lengths))
        shipment = Shipment(self.runs.world, users.repeat(lengths))
        return Entries(rows, shipment.send(numbers[lent.indices]), shipment.send(lent.data))


class SplitMatrix(NamedTuple):
    rows: Any
    halo: Halo

    @classmethod
    def summed(cls, runs: Runs, part: Any, numbers: Array) -> SplitMatrix:
        """From each rank's square ``part`` over these ``numbers``, its own unknowns first."""
        from scipy.sparse import csr_array

        size, others = runs.size, part[runs.size :].tocoo()
        shipment = Shipment(runs.world, runs.owners(numbers[size:])[others.row])
        entries = numbers[size:][others.row], numbers[others.col], others.data
        rows, columns, values = map(shipment.send, entries)
        end, used = part.indptr[size], np.zeros(len(numbers), bool)
        indices = part.indices[:end]
        used[indices[indices >= size]] = True
        ghosts = runs.foreign(numbers[used], columns)
        own = part.data[:end], indices, part.indptr[: size + 1]
        mine = renumbered(own, runs.places(numbers, ghosts), size + len(ghosts))
        if len(rows):
            where = (rows - runs.first).astype(np.int32), runs.places(columns, ghosts)
            mine = mine + csr_array((values, where), mine.shape)
        return cls(mine, Halo(runs, ghosts))

    def row_numbers(self) -> Array:
        """Of each entry."""
        return np.arange(self.rows.shape[0], dtype=np.int32).repeat(np.diff(self.rows.indptr))


def renumbered(arrays: tuple[Array, Array, Array], places: Array, width: int) -> Any:
    """The CSR matrix with these values, columns and starts, whose columns move to ``places``."""
    values, indices, starts = arrays
    is_same = (places == np.arange(len(places))).all()
    return csr(values, indices if is_same else picked(places, indices), starts, width)


def selected(matrix: Any, chosen: Array) -> Any:
    """Only some of its entries."""
    at = np.flatnonzero(chosen)
    counts = np.zeros(len(chosen) + 1, matrix.indptr.dtype)
    chosen.cumsum(dtype=counts.dtype, out=counts[1:])
    starts = picked(counts, matrix.indptr)
    return csr(matrix.data.take(at), matrix.indices.take(at), starts, matrix.shape[1])
