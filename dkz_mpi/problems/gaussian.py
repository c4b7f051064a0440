"""Random systems with Gaussian entries."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.problems.generated import SPARSE_ENTRY_BYTES, Recipe, generator
from dkz_mpi.system import Array, Matrix

_CHUNK_ENTRIES = 1 << 17


def _normal_at(seed: int, columns: Array) -> Array:
    """Some consecutive entries of one long normal vector."""
    return generator(seed, 0).standard_normal(int(columns[-1]) + 1)[int(columns[0]) :]


def dense(*, rows: int = 20_000, columns: int = 2_000, seed: int = 0) -> Recipe:
    """A system in which every entry is standard normal."""
    chunk = max(1, min(rows, _CHUNK_ENTRIES // columns))

    def make(k: int) -> Matrix:
        return generator(seed, 1, k).standard_normal((chunk, columns))

    solution = partial(_normal_at, seed)
    stored = 8 * rows * columns
    return Recipe(f"dense Gaussian, seed {seed}", (rows, columns), solution, chunk, make, stored)


def sparse(
    *, rows: int = 400_000, columns: int = 20_000, entries: int = 30, seed: int = 0
) -> Recipe:
    """A system with ``entries`` standard normal entries a row, in distinct random columns."""
    from scipy.sparse import csr_array

    if entries > columns:
        raise InputError(f"a row of {columns} columns cannot have entries={entries}")
    chunk = max(1, min(rows, _CHUNK_ENTRIES // entries))

    def make(k: int) -> Matrix:
        random = generator(seed, 1, k)
        draws = np.sort(random.integers(columns - entries + 1, size=(chunk, entries)))
        indices = (draws + np.arange(entries)).ravel()
        starts = np.arange(chunk + 1) * entries
        values = random.standard_normal(indices.size)
        return csr_array((values, indices, starts), shape=(chunk, columns))

    solution = partial(_normal_at, seed)
    description = f"sparse Gaussian, {entries} a row, seed {seed}"
    stored = SPARSE_ENTRY_BYTES * rows * entries
    return Recipe(description, (rows, columns), solution, chunk, make, stored)


def nearly_orthogonal(size: int) -> Recipe:
    """The identity plus Gaussian noise, as in the paper, and as well conditioned at any size."""
    deviation = 0.1 * min(1.0, math.sqrt(7 / size))

    def make(k: int) -> Matrix:
        return np.eye(1, size, k) + deviation * generator(0, 1, k).standard_normal((1, size))

    description = f"the seeded demo, A = I + {deviation:.2g} N(0,1), solved by x = 1, 2, 3, ..."
    stored = 8 * size**2
    return Recipe(description, (size, size), lambda columns: columns + 1.0, 1, make, stored)
