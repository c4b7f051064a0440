"""The stages that lead to a factor. Each says what the rest would cost, before it is paid."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from copy import copy

import numpy as np

from dkz_mpi.parallel.cancellable import Cancellable
from dkz_mpi.precondition.cholesky.counts import TWICE, Counts
from dkz_mpi.precondition.cholesky.lower import Structure
from dkz_mpi.precondition.cholesky.plan import IMPROVEMENT, Plan
from dkz_mpi.precondition.cholesky.rows import Rows
from dkz_mpi.precondition.cholesky.split_gram import SplitGram
from dkz_mpi.precondition.cost import STAGE, Cost
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.system import Array

_BELOW = 4
_SOLVES = 6  # with a new factor: to learn its condition, and for the first answer


def first_cost(counts: Counts, earlier: SymbolicAnalysis | None = None) -> Cost:
    """Before anything has been spent."""
    if earlier and earlier.structure:
        return Cost(work := counts.gram + earlier.work, work, 0.0)
    return Cost(counts.least, counts.most, counts.gram)


class SymbolicAnalysis:
    """Iterate over ``stages``. Each is collective, and ``structure`` is there after the last."""

    def __init__(
        self, cancellable: Cancellable, blocks: Sequence[StoredBlock], counts: Counts
    ) -> None:
        self.cancellable, self._blocks, self._counts = cancellable, blocks, counts
        self.entries = self._counts.gram_entries
        """Of the Gram matrix's triangle, on the rank with the most."""
        self.spread: SplitGram | None = None
        """Once it is arranged."""
        self.structure: Structure | None = None
        self.work = self.work_twice = 0.0
        """Of a factor with that structure, and of one in twice the precision."""

    def stages(self, scales: Array, earlier: SymbolicAnalysis | None) -> Iterator[Cost]:
        """``scales`` is this rank's block of the factors on the columns.

        What an ``earlier`` one has found for the same pattern holds for any values and weights.
        """
        if earlier and earlier.spread:
            self.spread, self.entries = (
                earlier.spread.renewed(self.cancellable, self._rows(), scales),
                earlier.entries,
            )
        else:
            self.spread = yield from self._arranged(scales)
        if earlier and earlier.structure:
            self.structure = copy(earlier.structure)
            self.structure.spread = self.spread
            self.work, self.work_twice = earlier.work, earlier.work_twice
        del earlier  # and its values
        if not self.structure:
            yield from self._analysed(self.spread)
        yield Cost(self.work, self.work, 0.0)

    def _rows(self) -> Rows:
        return Rows(self._blocks, self._counts.unknowns, self._counts.longest)

    def _arranged(self, scales: Array) -> Generator[Cost, None, SplitGram]:
        counts, world = self._counts, self.cancellable.world
        spread = SplitGram(self.cancellable, self._rows(), counts, scales)
        self.entries = entries = max(world.allgather(len(spread.graph.rows)))
        arranging = entries * (20 if counts.width <= counts.thin or world.size == 1 else 80)
        least, most = counts.least - counts.gram, counts.most - counts.gram
        yield Cost(least + 100 * entries, most + 100 * entries, arranging + STAGE)
        spread.arrange()
        return spread

    def _analysed(self, spread: SplitGram) -> Iterator[Cost]:
        counts, world = self._counts, self.cancellable.world
        plan = Plan(world, spread, counts)
        on_nodes = plan.work_on_nodes(world)
        ordering = max(world.allgather(plan.work_of_ordering))
        # On a mesh, the fronts below a separator take several times its own work.
        least = counts.beside + on_nodes * (1 + _BELOW * (not counts.dense)) + ordering + 2 * STAGE
        most = max(counts.most - counts.gram, least) if ordering else least
        yield Cost(least, most, ordering / 2)

        subtree = plan.order(self.cancellable)
        world.reduce(mine := np.array([plan.work_of_improving(subtree), subtree.work]), "MAX")
        if improving := float(mine[0]):
            rest = improving + on_nodes + counts.beside
            yield Cost(rest + mine[1] / IMPROVEMENT, rest + mine[1], 0.0)
            subtree = plan.improved(self.cancellable, subtree)

        self.structure = Structure(self.cancellable, spread, plan, subtree, counts.unknowns)
        mine = np.array([subtree.work, self.structure.fill + 20 * len(spread.numbers)])
        world.reduce(mine, "MAX")
        solves = _SOLVES * (float(mine[1]) * (1 + counts.is_complex) + STAGE / 4)
        plain = float(mine[0]) + on_nodes + counts.beside + 10 * self.entries + STAGE
        self.work, self.work_twice = plain + solves, TWICE * plain + 3 * counts.gram + solves
