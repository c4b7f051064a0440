"""The null vectors that sets of dummies make, read from the rows in place of a probe for each.

Every row has the same entry in one column of each set. So 1 on one set and -1 on another is a null
vector, and so is its part on each connected component of the graph of those two sets. Products with
A confirm them. Any others, as of sets that are nested, are left to the probe.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.norms import inverse, spread
from dkz_mpi.matrix.null_space import NOISE, NullSpace, is_confirmed, is_null, spanned_by
from dkz_mpi.parallel.ranks import NO_PART
from dkz_mpi.precondition.gram.components import Components, labels_of
from dkz_mpi.precondition.gram.rows import ScaledRows
from dkz_mpi.rows.columns import as_array
from dkz_mpi.rows.select import SAFE_TO_SQUARE
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.system import Array

# Where among its entries a row may hold a set: counted from its start, or else from its end.
_POSITIONS = np.arange(-16, 16).reshape(2, -1)


class Dummies:
    """Every rank makes one, which the `MatrixCache` keeps. The rest is collective over the team."""

    def __init__(self, cache: MatrixCache) -> None:
        self._cache, self._ranks = cache, cache.ranks
        self._blocks = [b for b in cache.ranks.blocks if b.starts is not None and b.entries]
        self._read = cache.ranks.shared(self._read_everywhere)

    def null_space(self, lengths: Array | float = 1.0) -> NullSpace:
        """The span of those vectors, for A with its columns divided by these ``lengths``."""
        if self._vectors is None:
            return NullSpace()
        components, (pair, *others) = self._vectors
        found, columns = components.spanned_by(pair * lengths), self._cache.norms.columns
        if not others:
            return found
        vectors, scales = np.array(others) * columns, inverse(columns) * lengths
        return spanned_by(vectors, scales, NOISE, self._ranks.space, beside=found)

    @cached_property
    def _vectors(self) -> tuple[Components, list[Array]] | None:
        """The components of the two largest sets, and a vector for each set but the largest."""
        cache = self._cache
        if not (read := cache.traits.is_stored and self._read(scales=cache.unit_scales)):
            return None
        (labels, sets), space, is_used = read, cache.ranks.space, cache.norms.columns > 0
        if not spread(space, cache.norms.columns) < SAFE_TO_SQUARE**0.5:
            return None
        components, (first, second, *rest) = Components(cache, labels), sets * is_used
        pair = components.where_null(first - second)
        if not is_confirmed(components.spanned_by(pair), cache):
            return None
        # A set with a column of its own gives a vector that is independent of the others.
        is_in_one = sets.sum(axis=0) == 1
        others = (first - other for other in rest if space.any(other[is_in_one].any()))
        return components, [pair, *(v for v in others if is_null(cache, v))]

    def _read_everywhere(self, scales: Array = NO_PART) -> tuple[Array, Array] | None:
        """Return the labels of the components, and for each set a row with 1 on its columns."""
        from scipy.sparse import coo_array

        if not len(positions := self._positions_of_sets()):
            return None
        rows = ScaledRows(self._ranks, scales, False)
        directory, size, n = rows.directory, len(rows.numbers), self._ranks.network.unknowns
        with self._ranks.world.together():
            levels = np.empty((len(positions), 0), np.int32)  # each row's column in each set
            for block in self._blocks:
                columns = rows.numbers.searchsorted(as_array(block.numbers)).astype(np.int32)
                levels = np.hstack([levels, columns[block.places(_entries(block, positions))]])
            links = coo_array((np.ones(levels.shape[1]), tuple(levels[:2])), (size, size))

        def least(labels: Array) -> Array:
            return directory.fetch(directory.pool(labels, np.minimum, n))

        labels = labels_of(self._ranks.world, links, rows.numbers, least)
        labels = np.minimum(directory.pool(labels, np.minimum, n), as_array(directory.block))
        sets = np.sign([rows.summed(np.bincount(some, minlength=size)) for some in levels])
        return self._ranks.network.ownership.from_blocks(labels), sets.astype(float)

    def _positions_of_sets(self) -> Array:
        """Where about 1000 rows of each block have equal entries in ranges of columns of their own.

        The widest range comes first.
        """
        # For each position: minus its least column, its greatest, and 1 if the next entry differs.
        figures = np.full((3, *_POSITIONS.shape), -np.inf)
        for block in self._blocks:
            entries = _entries(block, _POSITIONS, 1 + block.rows // 1000)
            columns, values = as_array(block.numbers)[block.places(entries)], block.values[entries]
            mine = np.array([-columns, columns, values != np.roll(values, -1, axis=1)], float)
            figures = np.maximum(figures, mine.max(axis=-1, initial=-np.inf))
        self._ranks.world.reduce(figures, "MAX")
        lowest, highest, differs = -figures[0], figures[1], figures[2]
        is_pair = (highest[:, :-1] < lowest[:, 1:]) & (differs[:, :-1] == 0)
        side = is_pair.sum(axis=1).argmax()
        is_set = np.append(is_pair[side], False) | np.append(False, is_pair[side])
        return np.asarray(_POSITIONS[side, is_set][np.argsort((lowest - highest)[side, is_set])])


def _entries(block: StoredBlock, positions: Array, step: int = 1) -> Array:
    """Return where the entries at these ``positions`` are, in one of every ``step`` rows."""
    assert block.starts is not None
    starts, stops = block.starts[:-1:step], block.starts[1::step]
    starts, lasts = starts[starts < stops], stops[starts < stops] - 1
    return np.array(
        [
            np.maximum(lasts + 1 + k, starts) if k < 0 else np.minimum(starts + k, lasts)
            for k in positions.ravel()
        ]
    ).reshape(*positions.shape, len(starts))
