"""From the ranks' parts of the Gram matrix to a cycle on vectors in blocks. All is collective."""

from __future__ import annotations

from typing import Any

import numpy as np

from dkz_mpi.inputs.matrices import csr
from dkz_mpi.parallel.cancellable import Cancellable
from dkz_mpi.parallel.directory import Directory
from dkz_mpi.precondition.cholesky.split_gram import SplitGram
from dkz_mpi.precondition.multilevel.hierarchy import Aggregates, Hierarchy
from dkz_mpi.precondition.multilevel.parts import FloatingComponents, smooth_vector
from dkz_mpi.precondition.multilevel.split_matrix import Ranges, SplitMatrix
from dkz_mpi.system import Array

# On the unit diagonal, so that every level is definite. A correction for long rows cancels the
# inverse of it, so they need more.
_SHIFT, _SHIFT_WITH_LONG_ROWS = 1e-11, 1e-7
_BYTES = 250  # for each entry of the Gram matrix's triangle, at the peak


class Multigrid:
    """Multigrid for the Gram matrix, on vectors of which each rank has one block.

    ``scales`` gave the columns of A length 1. A connected component with a ``fixed`` unknown has no
    null vector. Call `coarsen` before `apply`.
    """

    def __init__(
        self, cancellable: Cancellable, gram: SplitGram, unknowns: int, scales: Array, fixed: Array
    ) -> None:
        self._cancellable, world = cancellable, cancellable.world
        cancellable.reserve(_BYTES * len(gram.graph.rows))
        is_own = gram.spans[:, 0] == world.rank
        ranges = Ranges(world, int(is_own.sum()))
        self._directory = directory = Directory(world, unknowns, gram.numbers[is_own])
        renamed = directory.pool(ranges.first + np.arange(ranges.size))
        ghosts = Directory(world, unknowns, gram.numbers[~is_own]).fetch(renamed)
        values = gram.values(1)[:, 0]
        with cancellable.working():
            part = _local_part(gram, values, is_own)
        numbers = np.concatenate([ranges.first + np.arange(ranges.size), ghosts])
        self._matrix: SplitMatrix | None = SplitMatrix.summed(ranges, part, numbers)
        self._scales = scales = directory.fetch(scales)
        lengths = np.divide(1, scales, out=np.zeros(len(scales)), where=scales > 0)
        world.reduce(longest := np.array([lengths.max(initial=0)]), "MAX")
        self._smooth = smooth_vector(self._matrix, lengths / longest[0])
        self.parts = FloatingComponents(
            self._matrix, self._smooth, scales * longest[0], directory.fetch(fixed)
        )
        self._hierarchy: Hierarchy | None = None

    def coarsen(self, damp: float, has_long_rows: bool, kept: Aggregates) -> float:
        """Make the levels. Returns the entries that a cycle reads on the busiest rank."""
        assert self._matrix is not None
        (gram, halo), each = self._matrix, np.arange(len(self._scales) + 1)
        with self._cancellable.working():
            shift = _SHIFT_WITH_LONG_ROWS if has_long_rows else _SHIFT
            added = np.where(self._scales > 0, (damp * self._scales) ** 2 + shift, 1.0)
            gram = gram + csr(added, each[:-1], each, halo.width)
            self._matrix = None  # to free its memory
        self._hierarchy = Hierarchy(self._cancellable, SplitMatrix(gram, halo), self._smooth, kept)
        return float(max(self._cancellable.world.allgather(self._hierarchy.entries)))

    def apply(self, block: Array) -> Array:
        """Apply a cycle to a real vector in the user's units, and project off the null space.

        It also takes `LANES` columns, which must be 0 on the components that have a null vector.
        """
        assert self._hierarchy is not None
        scales = self._scales if block.ndim == 1 else self._scales[:, None]
        x = self._hierarchy.cycle(self._directory.fetch(block) * scales)
        x *= scales
        return self._directory.pool(self.parts.remove_from(x) if block.ndim == 1 else x)

    def project(self, block: Array) -> Array:
        """Return a vector without its part in the null space."""
        return self._directory.pool(self.parts.remove_from(self._directory.fetch(block)))


def _local_part(gram: SplitGram, values: Array, is_own: Array) -> Any:
    """Return this rank's part of the Gram matrix, both triangles, with its own unknowns first."""
    from scipy.sparse import csr_array

    places = np.where(is_own, is_own.cumsum(), is_own.sum() + (~is_own).cumsum()) - 1
    rows, columns = gram.graph.renamed(places.astype(np.int32))
    triangle: Any = csr_array((values, (rows, columns)), (len(places),) * 2)
    return triangle + triangle.T
