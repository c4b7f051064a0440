"""The norms of A: of its columns, and of its rows before and after the columns are scaled.

Each costs one pass, the first time that a `Solver` needs it. Only a vector leaves a rank.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.parallel.ranks import Ranks
from dkz_mpi.parallel.requests import ColumnSquares, RowNorms
from dkz_mpi.parallel.space import Space
from dkz_mpi.rows.matrix_free import EVEN, looks_even
from dkz_mpi.system import Array

EVEN_COLUMNS = 2.0
"""The `spread` up to which scaling the columns gains nothing."""
EVEN_ROWS = 100
"""The spread of the rows' norms up to which short rows hide nothing from a residual."""
_GRADED = 1e3  # the spread of the rows from which a factor must take care of the short ones
# The same, in the caller's units. What heavy rows hide matters from a condition of about 1e10, so
# a lesser spread leaves that mostly to the columns.
_HEAVY = 1e6
_CHANCE = 10  # the factor by which a sample seldom falls short of a column's length
_LARGEST = 1e300


def inverse(lengths: Array) -> Array:
    """``1 / lengths``, with 0 for 0."""
    return np.where(lengths > 0, 1 / np.maximum(lengths, 1 / _LARGEST), 0.0)


def entrywise(function: Callable[[Array], Array], lengths: Array) -> Array:
    """Apply a function to a vector. If that is one number repeated, so is the result."""
    if lengths.strides == (0,):
        return np.broadcast_to(function(lengths[:1]), lengths.shape)
    return function(lengths)


def spread(space: Space, lengths: Array) -> float:
    """The longest of the columns divided by the shortest that is not zero. Collective."""
    return max(
        space.largest(lengths) / space.least(lengths.min(initial=np.inf, where=lengths > 0)), 1.0
    )


def without_zeros(space: Space, lengths: Array) -> Array:
    """The norms of the columns, with their root mean square in place of 0. Collective."""
    (count,) = space.sums(int(np.count_nonzero(lengths)))
    return np.where(lengths, lengths, space.norm(lengths.copy()) / math.sqrt(count or 1) or 1.0)


def by_rows(factors: Array, x: Array) -> Array:
    """A vector, or each column of a matrix, times the ``factors``."""
    return x * (factors if x.ndim == 1 else factors[:, None])


class Norms:
    """Of the weighted A, with the penalty's rows.

    Making one is collective over all ranks. The rest is collective over the team. If it
    ``is_thrifty``, it spends one product of an operator on the columns' lengths, and not twelve.
    """

    def __init__(self, ranks: Ranks, is_thrifty: bool = False) -> None:
        self._ranks, self._is_thrifty, network = ranks, is_thrifty, ranks.network
        self._scaled_row_range = ranks.shared(self._scaled_row_range_everywhere)
        extents = (block.extent(block.norms) for block in network.forest.blocks.values())
        norms, shortest, longest = zip((0.0, math.inf, 0.0), *extents, strict=True)
        mine = math.hypot(*norms), min(shortest), max(longest)
        norms, shortest, longest = zip(*network.world.allgather(mine), strict=True)
        self.frobenius: float = math.hypot(*norms)
        self.row_spread: float = max(longest) / min(shortest)
        """The longest row divided by the shortest that is not zero."""
        if not math.isfinite(self.frobenius):  # on all ranks alike
            network.world.agree(InputError("the norm of A is beyond the range of double precision"))

    @cached_property
    def columns(self) -> Array:
        """The norms of this rank's columns."""
        factor = 1 / max(self.frobenius, 1 / _LARGEST)
        if self._is_thrifty and self.frobenius:
            return self._guessed_columns(factor)
        return self._column_norms(factor, unit_rows=False)

    def _guessed_columns(self, factor: float) -> Array:
        """The mean length, or less for a column whose sample shows that it is far shorter."""
        route, space = self._ranks.route, self._ranks.space
        squares = route.ask(ColumnSquares(factor, is_sample=True), space.zeros()).vector.real
        mean = self.frobenius / math.sqrt(space.unknowns)
        if not space.any(not looks_even(squares, EVEN**2 * space.largest(squares))):
            return np.broadcast_to(mean, space.length)
        return np.asarray(np.minimum(mean, _CHANCE / factor * np.sqrt(squares)))

    @cached_property
    def column_spread_with_unit_rows(self) -> float:
        """The `spread` of the columns as sweeps see them."""
        return spread(self._ranks.space, self._column_norms(1.0, unit_rows=True))

    @cached_property
    def scaled_row_range(self) -> tuple[float, float]:
        """The norms of the shortest row and of the longest, once A has unit columns.

        From now on, a `Product` can have ``unit_columns``.
        """
        route, columns = self._ranks.route, self.columns
        if self._is_thrifty:  # with one scale for all, the rows need no new estimate
            columns = np.full(len(columns), self.frobenius / math.sqrt(route.space.unknowns))
        route.ask(RowNorms(), inverse(columns).astype(route.dtype))
        return self._scaled_row_range()

    @property
    def scaled_row_spread(self) -> float:
        """The second of those divided by the first."""
        shortest, longest = self.scaled_row_range
        return max(longest / shortest, 1.0)

    @property
    def has_heavy_rows(self) -> bool:
        """In the caller's units. Unit columns hide a heavy row that leaves some columns out."""
        return self.row_spread > _HEAVY

    @property
    def is_graded(self) -> bool:
        """Whether some rows are far longer than others, with unit columns or without."""
        return self.has_heavy_rows or self.scaled_row_spread > _GRADED

    def _column_norms(self, factor: float, unit_rows: bool) -> Array:
        """A column whose squares nearly underflow is measured again, with a larger ``factor``."""
        route, space = self._ranks.route, self._ranks.space
        norms, unknown = np.zeros(space.length), np.ones(space.length, bool)
        while True:
            squares = route.ask(ColumnSquares(factor, unit_rows), space.zeros()).vector.real
            norms[unknown] = np.sqrt(squares[unknown]) / factor
            unknown &= (squares > 0) & (squares < 1e-270)
            if factor >= _LARGEST or not space.any(unknown.any()):
                return norms
            factor = min(factor * 1e130, _LARGEST)

    def _scaled_row_range_everywhere(self) -> tuple[float, float]:
        network, extremes = self._ranks.network, np.array([math.inf, 0.0])
        for block in network.forest.blocks.values():
            norms = network.caches[block].row_norms
            assert norms is not None
            _, shortest, longest = block.extent(norms)
            np.minimum(extremes, [shortest, -longest], out=extremes)
        network.world.reduce(extremes, "MIN")
        return float(extremes[0]), -float(extremes[1])
