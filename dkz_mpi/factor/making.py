"""The stages that lead to a factor. Each says what the rest would cost, before it is paid."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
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


def first_quote(counts: Counts) -> Quote:
    """Before anything has been spent."""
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
        self.work_twice = 0.0
        """Of a factor with that structure, in twice the precision."""

    def stages(self, scales: Array) -> Iterator[Quote]:
        """``scales`` is this rank's block of the factors on the columns."""
        counts, world = self._counts, self.effort.world
        rows = Rows(self._blocks, counts.unknowns, counts.longest)
        spread = Spread(self.effort, rows, counts, scales)
        self.entries = entries = max(world.allgather(len(spread.graph.rows)))
        arranging = entries * (20 if counts.width <= counts.thin or world.size == 1 else 80)
        least, most = counts.least - counts.gram, counts.most - counts.gram
        yield Quote(least + 100 * entries, most + 100 * entries, arranging + STAGE)

        spread.arrange()
        self.spread = spread
        plan = Plan(world, spread, counts)
        on_nodes = plan.work_on_nodes(world)
        ordering = max(world.allgather(plan.work_of_ordering))
        # On a mesh, the fronts below a separator take several times its own work.
        least = counts.beside + on_nodes * (1 + _BELOW * (not counts.dense)) + ordering + 2 * STAGE
        yield Quote(least, max(most, least) if ordering else least, ordering / 2)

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
        plain = float(mine[0]) + on_nodes + counts.beside + 10 * entries + STAGE
        self.work_twice, total = TWICE * plain + 3 * counts.gram + solves, plain + solves
        yield Quote(total, total, 0.0)
