"""The stages that lead to a factor. Each says what the rest would cost, before it is paid."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from dkz_mpi.factor.counts import STAGE, TWICE, Counts
from dkz_mpi.factor.lower import Structure
from dkz_mpi.factor.plan import IMPROVEMENT, Plan
from dkz_mpi.factor.rows import Rows
from dkz_mpi.factor.spread import Spread
from dkz_mpi.kernels.stored import StoredBlock
from dkz_mpi.network.effort import Effort
from dkz_mpi.system import Array

_BELOW = 4
_SOLVES = 6  # with a new factor: to learn its condition, and for the first answer


class Quote(NamedTuple):
    """The work that is left, as far as it is known."""

    least: float
    most: float
    next: float
    """Of the next stage alone, which may show that the factor is not worth making."""


def first_quote(counts: Counts, earlier: Making | None = None) -> Quote:
    """Before anything has been spent."""
    if earlier and earlier.structure:
        return Quote(work := counts.gram + earlier.work, work, 0.0)
    return Quote(counts.least, counts.most, counts.gram)


class Making:
    """Iterate over ``stages``. Each is collective, and ``structure`` is there after the last."""

    def __init__(self, effort: Effort, blocks: Sequence[StoredBlock], counts: Counts) -> None:
        self.effort, self._blocks, self._counts = effort, blocks, counts
        self.entries = self._counts.gram_entries
        """Of the Gram matrix's triangle, on the rank with the most."""
        self.spread: Spread | None = None
        """Once it is arranged."""
        self.structure: Structure | None = None
        self.work = self.work_twice = 0.0
        """Of a factor with that structure, and of one in twice the precision."""

    def stages(self, scales: Array, earlier: Making | None) -> Iterator[Quote]:
        """``scales`` is this rank's block of the factors on the columns.

        What an ``earlier`` one has found for the same rows holds for any weights.
        """
        if earlier and earlier.spread:
            self.spread, self.entries = earlier.spread.renewed(self.effort, scales), earlier.entries
        else:
            self.spread = yield from self._arranged(scales)
        if earlier and earlier.structure:
            self.structure = copy(earlier.structure)
            self.structure.spread = self.spread
            self.work, self.work_twice = earlier.work, earlier.work_twice
        del earlier  # and its values
        if not self.structure:
            yield from self._analysed(self.spread)
        yield Quote(self.work, self.work, 0.0)

    def _arranged(self, scales: Array) -> Generator[Quote, None, Spread]:
        counts, world = self._counts, self.effort.world
        rows = Rows(self._blocks, counts.unknowns, counts.longest)
        spread = Spread(self.effort, rows, counts, scales)
        self.entries = entries = max(world.allgather(len(spread.graph.rows)))
        arranging = entries * (20 if counts.width <= counts.thin or world.size == 1 else 80)
        least, most = counts.least - counts.gram, counts.most - counts.gram
        yield Quote(least + 100 * entries, most + 100 * entries, arranging + STAGE)
        spread.arrange()
        return spread

    def _analysed(self, spread: Spread) -> Iterator[Quote]:
        counts, world = self._counts, self.effort.world
        plan = Plan(world, spread, counts)
        on_nodes = plan.work_on_nodes(world)
        ordering = max(world.allgather(plan.work_of_ordering))
        # On a mesh, the fronts below a separator take several times its own work.
        least = counts.beside + on_nodes * (1 + _BELOW * (not counts.dense)) + ordering + 2 * STAGE
        most = max(counts.most - counts.gram, least) if ordering else least
        yield Quote(least, most, ordering / 2)

        subtree = plan.order(self.effort)
        world.reduce(mine := np.array([plan.work_of_improving(subtree), subtree.work]), "MAX")
        if improving := float(mine[0]):
            rest = improving + on_nodes + counts.beside
            yield Quote(rest + mine[1] / IMPROVEMENT, rest + mine[1], 0.0)
            subtree = plan.improved(self.effort, subtree)

        self.structure = Structure(self.effort, spread, plan, subtree, counts.unknowns)
        mine = np.array([subtree.work, self.structure.fill + 20 * len(spread.numbers)])
        world.reduce(mine, "MAX")
        solves = _SOLVES * (float(mine[1]) * (1 + counts.is_complex) + STAGE / 4)
        plain = float(mine[0]) + on_nodes + counts.beside + 10 * self.entries + STAGE
        self.work, self.work_twice = plain + solves, TWICE * plain + 3 * counts.gram + solves
