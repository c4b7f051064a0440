"""A block's own ``A^T W A``, which has far fewer entries than A where many rows share columns."""

from __future__ import annotations

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.inputs.matrices import csr
from dkz_mpi.rows.select import add_symmetric, gram
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.system import Array

_CHUNK = 1 << 22  # entries of A; the kernel needs 8 or 16 bytes for each
_SAMPLE = 32  # one in so many columns tells the size, if that leaves as many


class Gram(NamedTuple):
    """``U + U^T`` for the upper triangle U, in CSR form, over the columns ``block.numbers``."""

    values: Array
    indices: Array
    starts: Array

    def add_product(self, x: Array, out: Array) -> None:
        """``out += A^T W A x``, where x is a vector or has `LANES` columns."""
        add_symmetric(out, *self, x)


def suits(block: object) -> bool:
    """Whether a block is stored, sparse and real, as this module needs."""
    if not isinstance(block, StoredBlock) or block.starts is None or block.is_complex:
        return False
    return len(block.numbers) < 2**31


def estimate_size(block: StoredBlock, most: int) -> int:
    """Estimate the entries of the Gram matrix from a sample. Returns ``most`` if it has more."""
    every = min(_SAMPLE, 1 << (len(block.columns) // (2 * _SAMPLE)).bit_length())
    sample = gram_of(block, most // every, every)
    return most if sample is None else every * len(sample.values)


def gram_of(block: StoredBlock, most: int, every: int = 1) -> Gram | None:
    """Return the Gram matrix, with one in ``every`` of its rows, or None above ``most`` entries."""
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
        found = gram(*rows, len(block.numbers), 1, every, most, None)
        if found is None:
            return None
        part = Gram(found[0][:, 0], found[1], found[2])
        if not cuts:
            return part
        matrix: Any = csr(*part, len(block.numbers))
        total = matrix if total is None else total + matrix
        if total.nnz > most:
            return None
    return Gram(total.data, total.indices.astype(np.int32), total.indptr.astype(np.int64))
