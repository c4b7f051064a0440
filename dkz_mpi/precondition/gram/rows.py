"""The weighted rows of A with scaled columns, from which every preconditioner is made."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dkz_mpi.inputs.matrices import csr, stack
from dkz_mpi.parallel.directory import Directory
from dkz_mpi.parallel.ranks import Ranks
from dkz_mpi.rows import columns as column_sets
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.system import Array

CHUNK = 1 << 18  # entries in a temporary array


def scaled_rows(
    block: StoredBlock, numbers: Array, scales: Array, height: int, chosen: Array | None = None
) -> Iterator[tuple[slice, Any]]:
    """Yield a block's weighted rows, ``height`` at a time, each chunk with its place in the block.

    They are over the ascending columns ``numbers``, which are multiplied by the ``scales``. If
    ``chosen`` flags some rows, the others are left out.
    """
    places = None
    if not len(block.columns) == len(block.numbers) == len(numbers):
        places = numbers.searchsorted(column_sets.as_array(block.numbers)).astype(np.int32)
    for part, whole in block.chunks(height):
        kept = slice(None) if chosen is None or chosen[part].all() else chosen[part]
        rows: Any = whole if isinstance(kept, slice) else whole[kept]
        roots = None if block.scales is None else block.scales[part][kept]
        if isinstance(rows, np.ndarray):
            yield part, rows * scales if roots is None else rows * roots[:, None] * scales
            continue
        indices = rows.indices if places is None else places[rows.indices]
        values = rows.data if roots is None else rows.data * roots.repeat(np.diff(rows.indptr))
        yield part, csr(values * scales[indices], indices, rows.indptr, len(numbers))


class ScaledRows:
    """This rank's rows, over the columns ``numbers`` that they touch. Making one is collective.

    ``scales`` is the owned part of the factors on the columns.
    """

    def __init__(self, ranks: Ranks, scales: Array, is_complex: bool) -> None:
        self._ranks, self._ownership, n = ranks, ranks.network.ownership, ranks.network.unknowns
        self.dtype: np.dtype[Any] = np.dtype(complex if is_complex else float)
        self.numbers = column_sets.as_array(column_sets.union([b.columns for b in ranks.blocks], n))
        self.directory = Directory(ranks.world, n, self.numbers)
        self._scales = self.directory.fetch(self._ownership.to_blocks(scales))

    def chunks(self, block: StoredBlock, chosen: Array | None = None) -> Iterator[Any]:
        """Yield the `scaled_rows` of a block, in chunks of moderate size. Not collective."""
        height = max(CHUNK * block.rows // max(block.entries, 1), 256)
        return (rows for _, rows in scaled_rows(block, self.numbers, self._scales, height, chosen))

    def selected(self, flags: Mapping[StoredBlock, Array]) -> Any:
        """Return the flagged rows of some blocks, as one CSR matrix. Not collective."""
        from scipy.sparse import csr_array

        parts = [
            rows
            for block, chosen in flags.items()
            for _, rows in scaled_rows(block, self.numbers, self._scales, block.rows, chosen)
        ]
        rows = stack(parts) if parts else np.empty((0, len(self.numbers)))
        return csr_array(rows).astype(self.dtype, copy=False)

    def summed(self, values: Array) -> Array:
        """Return the owned part of the sum of the ranks' ``values`` on ``numbers``. Collective."""
        return self._ownership.from_blocks(self.directory.pool(values, np.add))

    def as_columns(self, flags: Mapping[StoredBlock, Array]) -> tuple[Array, Array]:
        """Return C, whose ``C C^H`` is the Gram matrix of all ranks' flagged rows. Collective.

        It comes as flags on the owned unknowns that those rows touch, and C's rows for these. A
        rank sends its rows' singular vectors, which tell no more than their Gram matrix does.
        """
        cancellable, world = self._ranks.cancellable, self._ranks.world
        with cancellable.working():
            chosen = self.selected(flags)
            is_touched = np.bincount(chosen.indices, minlength=len(self.numbers)) > 0
        counts, support = world.allgather(chosen.shape[0]), self.summed(is_touched)
        total, offset = sum(counts), sum(counts[: world.rank])
        entries = counts[world.rank] * int(is_touched.sum()) + total * int(support.sum())
        cancellable.reserve(3 * self.dtype.itemsize * entries)
        with cancellable.working():
            rows = (chosen if is_touched.all() else chosen[:, is_touched]).toarray()
            if len(rows) > 1 and world.size > 1:
                rows = np.linalg.eigh(rows @ rows.conj().T)[1].conj().T @ rows
            found = np.empty((total, support.sum()), self.dtype)
        # A few at a time, since memory that is touched for the first time is slow.
        step = max(CHUNK // self._ownership.unknowns, 8)
        for first in range(0, total, step):
            some = np.zeros((len(self.numbers), min(step, total - first)), self.dtype)
            own = rows[max(first - offset, 0) : max(first + step - offset, 0)]
            some[:, max(offset - first, 0) :][is_touched, : len(own)] = own.conj().T
            found[first : first + step] = self.summed(some)[support].T
        return support, found.T
