"""A block's own ``A^T W A``, which has far fewer entries than A where many rows share columns."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from dkz_mpi.inputs.matrices import csr
from dkz_mpi.rows.block import RowUpdate
from dkz_mpi.rows.select import kernel
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.system import Array

_CHUNK = 1 << 22  # entries of A; the kernel needs 8 or 16 bytes for each


class Gram:
    """``U + U^T`` for a CSR triangle U, over the columns ``block.numbers``."""

    def __init__(self, triangle: Any) -> None:
        self.entries: int = triangle.nnz
        whole = (triangle + triangle.T).sorted_indices()
        starts = whole.indptr.astype(np.int64)
        self._kernel = kernel.Kernel(whole.data, whole.indices, starts, whole.shape[1], 0)

    def add_product(self, x: Array, out: Array) -> None:
        """``out += A^T W A x``."""
        self._kernel.multiply(RowUpdate(out, 1.0, out, 1.0), x, None)


def suits(block: object) -> bool:
    """Whether a block is stored, sparse and real, as this module needs."""
    if not isinstance(block, StoredBlock) or block.starts is None or block.is_complex:
        return False
    return len(block.numbers) < 2**31


def gram_of(block: StoredBlock, most: int) -> Gram | None:
    """Return the block's ``A^T W A``, or None if its triangle has over ``most`` entries."""
    assert block.starts is not None
    cuts = block.starts.searchsorted(np.arange(_CHUNK, block.entries, _CHUNK)).tolist()
    total: Any = None
    for start, stop in pairwise([0, *cuts, block.rows]):
        starts = block.starts[start : stop + 1]
        entries = slice(starts[0], starts[-1])
        values = np.asarray(block.values[entries], float)
        if block.scales is not None:
            values = values * block.scales[start:stop].repeat(np.diff(starts))
        rows = values, block.places(entries, np.int32), starts - starts[0]
        found = kernel.gram(*rows, len(block.numbers), 1, most, None)
        if found is None:
            return None
        part: Any = csr(found[0][:, 0], found[1], found[2], len(block.numbers))
        total = part if total is None else total + part
        if total.nnz > most:
            return None
    return Gram(total)
