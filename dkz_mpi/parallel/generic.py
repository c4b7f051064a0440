"""Seeded random vectors that are the same on any number of ranks, and Gram-Schmidt on them."""

from __future__ import annotations

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.parallel.directory import Shipment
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


def generic_by_key(keys: Array, world: World) -> Array:
    """A draw for each of this rank's real ``keys``, which follows its key to any place. Collective.

    Keys that share their first 12 bits form a bucket, and a draw is a hash of the bucket and of the
    place within it. So rounding seldom changes one, and equal keys still get independent draws.
    """
    largest = np.array([np.abs(keys[np.isfinite(keys)]).max(initial=0.0)])
    world.reduce(largest, "MAX")
    # Dividing by pi keeps round numbers off the edges of the buckets.
    distinct, which, counts = np.unique(
        keys / (largest[0] or 1) / np.pi + 0.0, return_inverse=True, return_counts=True
    )
    shipment = Shipment(world, _bucket(distinct) % np.uint64(world.size))
    arrived = shipment.send(distinct)
    first = shipment.answer(_counts_before(arrived, _bucket(arrived), shipment.send(counts)))
    places = first[which] + _counts_before(which, which, np.ones_like(which))
    return generic_at(_bucket(distinct)[which] + places.astype(np.uint64), 1)


def _bucket(keys: Array) -> Array:
    """A hash of the sign, the exponent and the first 12 bits."""
    return scramble(keys.view(np.uint64) >> np.uint64(40))


def _counts_before(keys: Array, groups: Array, counts: Array) -> Array:
    """For each item, the ``counts`` of its group's items with a lower key, or equal and earlier."""
    order = np.lexsort((keys, groups))
    groups, before = groups[order], np.cumsum(counts[order]) - counts[order]
    return np.asarray((before - before[groups.searchsorted(groups)])[np.argsort(order)])


def orthogonalise(space: Space, basis: Array, x: Array) -> Array:
    """Take from ``x`` its parts along the orthonormal rows of ``basis``, and return those."""
    parts = np.zeros(len(basis), x.dtype)
    for _ in range(2 if len(basis) else 0):  # the second round restores what the first loses
        found = space.inner(basis, x)
        x -= np.einsum("i,ij->j", found, basis)
        parts += found
    return parts
