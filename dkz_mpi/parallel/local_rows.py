"""Products with the stored rows that no pass offers. Each is collective over all ranks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from dkz_mpi.parallel.directory import Directory, Merge
from dkz_mpi.parallel.route import Network
from dkz_mpi.rows import columns as column_sets
from dkz_mpi.rows import double_double
from dkz_mpi.rows.block import Block
from dkz_mpi.rows.select import kernel
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.system import Array

CHUNK = 1 << 18
"""Entries of rows, or of residuals, at a time."""


def column_squares(b: Array, scales: Array | None = None) -> Array:
    """The squared norm of each column, after its rows have been scaled."""
    b = b if scales is None else b * scales[:, None]
    return np.asarray(np.einsum("ij,ij->j", b.conj(), b).real)


B = TypeVar("B", bound=Block)


class BlockColumns(Generic[B]):
    """Moves vectors between their owners and the columns that some of this rank's blocks touch.

    Making one is collective.
    """

    def __init__(self, network: Network, blocks: Sequence[B]) -> None:
        self._world, self._ownership, n = network.world, network.ownership, network.unknowns
        numbers = column_sets.union([block.numbers for block in blocks], n)
        self._directory = Directory(self._world, n, column_sets.as_array(numbers))
        self._places = {block: column_sets.positions(block.numbers, numbers) for block in blocks}

    def _disperse(self, x: Array) -> Array:
        return self._directory.fetch(self._ownership.to_blocks(x))

    def _pool(self, sums: Array, merge: Merge = np.add) -> Array:
        return self._ownership.from_blocks(self._directory.pool(sums, merge))


class LocalRows(BlockColumns[StoredBlock]):
    """This rank's stored blocks, for vectors split over their owners."""

    def gradients(
        self,
        rhs_of: Callable[[StoredBlock], Array | None],
        x: Array,
        centre: Array | None,
        moved: bool,
    ) -> tuple[Array, Array, Array]:
        """Return ``A^H W r``, and the norms of r without and with the penalty's rows.

        ``r = b - A x``, for each column of x. ``rhs_of`` gives a block's part of b, or None for the
        penalty, whose residual is ``-L (x - centre)``. Unless x has ``moved``, it is 0.
        """
        x = self._disperse(x)
        offset = x if centre is None else x - self._disperse(centre)
        with self._world.together():
            sums, squares = np.zeros_like(x), np.zeros((2, x.shape[1]))
            for block, places in self._places.items():
                b: Any = rhs_of(block)
                mine = (offset if b is None else x)[places]
                height = max(CHUNK // x.shape[1], len(mine))
                if b is None and not moved:
                    continue
                for rows, A in block.chunks(height):
                    r: Any = 0 if b is None else b[rows]
                    if moved:
                        image = A @ mine
                        r = np.subtract(r, image, out=image)
                    roots = None if block.scales is None else block.scales[rows]
                    squares[1 if block.is_penalty else 0] += column_squares(r, roots)
                    r = r if roots is None else r * (roots * roots)[:, None]
                    sums[places] += (A.conj() if block.is_complex else A).T @ r
        self._world.reduce(squares)
        return self._pool(sums), np.sqrt(squares[0]), np.sqrt(squares.sum(axis=0))

    def gradient_double_double(
        self, rhs_of: Callable[[StoredBlock], Array], x: Array, factor: float
    ) -> Array:
        """Return ``factor * A^H W (b - A x)`` in double-double: two rows, whose sum it is.

        ``factor`` is a power of 2.
        """
        x = self._disperse(x)
        with self._world.together():
            sums = np.zeros((2, len(x)), x.dtype)
            for block, places in self._places.items():
                own, mine = np.ascontiguousarray(sums[:, places]), np.ascontiguousarray(x[places])
                for part, rows in block.chunks(max(CHUNK * block.rows // (block.entries or 1), 1)):
                    roots = None if block.scales is None else block.scales[part]
                    kernel.add_gradient_double_double(
                        own, *_arrays(rows, x), roots, rhs_of(block)[part], mine, factor
                    )
                sums[:, places] = own
        return np.ascontiguousarray(self._pool(sums.T, _add_double_double).T)


def _arrays(rows: Any, x: Array) -> tuple[Array, Array | None, Array | None]:
    if isinstance(rows, np.ndarray):
        return np.ascontiguousarray(rows, x.dtype), None, None
    values = np.ascontiguousarray(rows.data, x.dtype)
    return values, rows.indices.astype(np.int32, copy=False), rows.indptr.astype(np.int64)


def _add_double_double(one: Array, other: Array) -> Array:
    double_double.add(one.T, other.T)
    return one
