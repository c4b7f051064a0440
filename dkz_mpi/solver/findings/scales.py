"""The lengths of the columns, and of the rows once the columns have length 1.

Each costs one pass, the first time that a `Solver` needs it. Only a vector leaves a rank.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.network.orders import COLUMNS, ROWS, Order
from dkz_mpi.network.space import Space
from dkz_mpi.solver.findings.ranks import Ranks
from dkz_mpi.system import Array

EVEN_COLUMNS = 2.0
"""The `spread` up to which scaling the columns gains nothing."""
_GRADED = 1e3  # the spread of the rows from which a factor must take care of the short ones
# The same, in the caller's units. What heavy rows hide matters from a condition of about 1e10, so
# a lesser spread leaves that mostly to the columns.
_HEAVY = 1e6
_LARGEST = 1e300
_UNSEEN, _MAGNIFIED = 1e-270, 1e130  # a square so small is measured again, so much larger


def inverse(lengths: Array) -> Array:
    """``1 / lengths``, with 0 for 0."""
    return np.where(lengths > 0, 1 / np.maximum(lengths, 1 / _LARGEST), 0.0)


def spread(space: Space, lengths: Array) -> float:
    """The longest of the columns divided by the shortest that is not zero. Collective."""
    return max(
        space.largest(lengths) / space.least(lengths.min(initial=np.inf, where=lengths > 0)), 1.0
    )


def without_zeros(space: Space, lengths: Array) -> Array:
    """A column that the data do not see counts as a usual one. Collective."""
    (count,) = space.sums(int(np.count_nonzero(lengths)))
    return np.where(lengths, lengths, space.norm(lengths) / math.sqrt(count or 1) or 1.0)


class Sizes(NamedTuple):
    """Of A as it is given, with the penalty's rows."""

    norm: float
    """The Frobenius norm."""
    row_spread: float
    """The longest row divided by the shortest that is not zero."""


class Scales:
    """Every rank makes one. The rest is collective over the team."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks, self._network = ranks, ranks.network
        self._row_extremes = ranks.shared(self._extremes_everywhere)

    @cached_property
    def sizes(self) -> Sizes:
        """Collective over all ranks, the first time."""
        extents = (block.extent() for block in self._network.forest.blocks.values())
        norms, shortest, longest = zip((0.0, math.inf, 0.0), *extents, strict=True)
        mine = math.hypot(*norms), min(shortest), max(longest)
        norms, shortest, longest = zip(*self._network.world.allgather(mine), strict=True)
        if not math.isfinite(norm := math.hypot(*norms)):  # on all ranks alike
            self._network.world.agree(
                InputError("the norm of A is beyond the range of double precision")
            )
        return Sizes(norm, max(longest) / min(shortest))

    @cached_property
    def columns(self) -> Array:
        """The norms of this rank's columns."""
        return self._norms(1 / max(self.sizes.norm, 1 / _LARGEST), unit_rows=False)

    @cached_property
    def spread_with_unit_rows(self) -> float:
        """The `spread` of the columns as sweeps see them."""
        return spread(self._ranks.route.space, self._norms(1.0, unit_rows=True))

    @cached_property
    def row_extremes(self) -> tuple[float, float]:
        """The lengths of the shortest row and of the longest, with unit columns.

        From now on, orders can be ``rescaled``.
        """
        route = self._ranks.route
        route.ask(Order(ROWS, f=0.0), inverse(self.columns).astype(route.dtype))
        return self._row_extremes()

    @property
    def row_spread(self) -> float:
        """The second of those divided by the first."""
        shortest, longest = self.row_extremes
        return max(longest / shortest, 1.0)

    @property
    def has_heavy_rows(self) -> bool:
        """In the caller's units. Unit columns hide a heavy row that leaves some columns out."""
        return self.sizes.row_spread > _HEAVY

    @property
    def is_graded(self) -> bool:
        """Whether some rows are far longer than others, with unit columns or without."""
        return self.has_heavy_rows or self.row_spread > _GRADED

    def _norms(self, factor: float, unit_rows: bool) -> Array:
        route, space = self._ranks.route, self._ranks.route.space
        norms, unknown = np.zeros(space.length), np.ones(space.length, bool)
        while True:
            order = Order(COLUMNS, rescaled=unit_rows, t=0.0, f=factor)
            squares = route.ask(order, space.zeros()).vector.real
            norms[unknown] = np.sqrt(squares[unknown]) / factor
            unknown &= (squares > 0) & (squares < _UNSEEN)
            if factor >= _LARGEST or not space.sums(int(unknown.sum()))[0]:
                return norms
            factor = min(factor * _MAGNIFIED, _LARGEST)

    def _extremes_everywhere(self) -> tuple[float, float]:
        extremes = np.array([math.inf, 0.0])
        for block in self._ranks.route.network.forest.blocks.values():
            _, shortest, longest = block.extent(unit_columns=True)
            np.minimum(extremes, [shortest, -longest], out=extremes)
        self._ranks.route.world.reduce(extremes, "MIN")
        return float(extremes[0]), -float(extremes[1])
