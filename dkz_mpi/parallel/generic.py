"""Seeded random vectors that are the same on any number of ranks, and Gram-Schmidt on them."""

from __future__ import annotations

import numpy as np

from dkz_mpi.parallel.space import Space
from dkz_mpi.rows.columns import as_array
from dkz_mpi.system import Array, scramble

# Beyond these, an entry is a hash of its number, so that a rank makes only its own.
_DRAWN = 1 << 16


def generic(*shape: int) -> Array:
    """Seeded normal numbers. From a common seed they would be the rows of somebody's matrix."""
    return np.random.default_rng(0x6B61637A6D61727A).standard_normal(shape)


def generic_at(numbers: Array, draw: int = 0) -> Array:
    """Some entries of a vector that is generic at any length, and starts as `generic` does."""
    words = scramble(scramble(numbers.astype(np.uint64)) + np.uint64(draw + 1))
    values: Array = (words >> np.uint64(11)) / 2**51 - 2
    if not draw and (is_drawn := numbers < _DRAWN).any():
        values[is_drawn] = generic(int(numbers[is_drawn].max()) + 1)[numbers[is_drawn]]
    return values


def generic_vector(space: Space, draw: int = 0) -> Array:
    """This rank's part of a real split vector, whose entries are about 1 in size."""
    return generic_at(as_array(space.ownership.owned), draw)


def orthogonalise(space: Space, basis: Array, x: Array) -> Array:
    """Take from ``x`` its parts along the orthonormal rows of ``basis``, and return those."""
    parts = np.zeros(len(basis), x.dtype)
    for _ in range(2 if len(basis) else 0):  # the second round restores what the first loses
        found = space.inner(basis, x)
        x -= np.einsum("i,ij->j", found, basis)
        parts += found
    return parts
