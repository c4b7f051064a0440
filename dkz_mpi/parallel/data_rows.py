"""This rank's rows of A in their order, without the penalty's, for work on the residuals."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import accumulate

import numpy as np

from dkz_mpi.parallel.local_rows import BlockColumns
from dkz_mpi.parallel.route import Network
from dkz_mpi.rows.block import Block, RowUpdate
from dkz_mpi.rows.columns import Places
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.system import Array, Matrix

_ROWS, _ENTRIES = 1 << 15, 1 << 22  # the most at a time, which bounds the temporary arrays


class DataRows(BlockColumns[Block]):
    """Stored rows or operators. Making one, and each method, is collective over all ranks.

    Vectors of the unknowns are split over their owners. With ``real``, each of the user's rows is
    two: its real part, and then its imaginary part.
    """

    def __init__(self, network: Network) -> None:
        blocks = [block for block in network.forest.blocks.values() if not block.is_penalty]
        self.blocks = sorted(blocks, key=lambda block: block.start)
        super().__init__(network, self.blocks)
        ends = list(accumulate((block.rows for block in self.blocks), initial=0))
        self.count = ends[-1]
        self._parts: list[tuple[Block, slice, Places]] = [
            (block, slice(*ends[k : k + 2]), self._places[block])
            for k, block in enumerate(self.blocks)
        ]

    def images(self, vectors: Array) -> Iterator[tuple[slice, Array]]:
        """Yield some of the rows at a time, and their part of ``A vectors``."""
        vectors = self._disperse(vectors)
        for block, rows, places in self._parts:
            mine = vectors[places]
            if isinstance(block, StoredBlock):
                yield from ((part, A @ mine) for part, A in _chunks(block, rows, _ROWS))
                continue
            images = np.zeros((mine.shape[1], block.rows), mine.dtype)
            for u, x in zip(images, mine.T.copy(), strict=True):
                block.multiply(RowUpdate(u), x)
            yield rows, images.T

    def combinations(self, u: Array, groups: Array, count: int) -> Array:
        """For each group from 0 to ``count - 1``, a column: ``A^H u`` over the rows in that group.

        ``groups`` has a number for each row. The rows must be stored.
        """
        from scipy.sparse import csr_array

        sums = np.zeros((len(self._directory.numbers), count), u.dtype)
        for block, rows, places in self._parts:
            assert isinstance(block, StoredBlock)
            for part, A in _chunks(block, rows, block.rows):
                at = np.flatnonzero((groups[part] >= 0) & (groups[part] < count))
                pick = csr_array((u[part][at].conj(), (groups[part][at], at)), (count, A.shape[0]))
                found = pick @ A
                sums[places] += (found if isinstance(found, np.ndarray) else found.toarray()).T
        return self._pool(sums.conj())


def _chunks(block: StoredBlock, rows: slice, height: int) -> Iterator[tuple[slice, Matrix]]:
    """Runs of at most ``height`` of a block's rows, which are ``rows`` among this rank's."""
    for part, A in block.chunks(min(height, _ENTRIES * block.rows // (block.entries or 1) + 1)):
        yield slice(rows.start + part.start, rows.start + part.stop), A
