"""The symbolic analysis of ``A^H A``, in stages. Each predicts what the rest would cost."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from copy import copy

import numpy as np

from dkz_mpi.parallel.cancellable import Cancellable
from dkz_mpi.precondition.cholesky.counts import DOUBLE_DOUBLE_COST, Counts
from dkz_mpi.precondition.cholesky.lower import Structure
from dkz_mpi.precondition.cholesky.plan import IMPROVEMENT, Plan
from dkz_mpi.precondition.cholesky.rows import ScaledRows
from dkz_mpi.precondition.cholesky.split_gram import SplitGram
from dkz_mpi.precondition.cost import STAGE, Cost
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.system import Array

_SOLVES = 6  # with a new factor: to learn its condition, and for the first answer


def first_cost(counts: Counts, earlier: SymbolicAnalysis | None = None) -> Cost:
    """The cost of a factor before any stage, given any ``earlier`` analysis of the pattern."""
    if earlier and earlier.structure:
        work = counts.gram_work + earlier.work
        return Cost(work, work, 0.0)
    return Cost(counts.least_work, counts.most_work, counts.gram_work)


class SymbolicAnalysis:
    """Forms the Gram matrix, distributes it, orders it, and finds the factor's pattern.

    Iterate over `stages`. Each is collective, and ``structure`` is there after the last.
    """

    def __init__(
        self, cancellable: Cancellable, blocks: Sequence[StoredBlock], counts: Counts
    ) -> None:
        self.cancellable, self._blocks, self._counts = cancellable, blocks, counts
        self.entries = self._counts.gram_entries
        """The entries of the Gram matrix's triangle, on the rank with the most."""
        self.gram: SplitGram | None = None
        """The Gram matrix, once it is distributed for elimination."""
        self.structure: Structure | None = None
        self.work = self.work_double_double = 0.0
        """The work of a numeric factor, in double and in double-double precision."""

    def stages(self, scales: Array, earlier: SymbolicAnalysis | None) -> Iterator[Cost]:
        """Take one stage at a time, and yield the cost that is left after it.

        ``scales`` is this rank's block of the factors on the columns. What an ``earlier`` analysis
        has found for the same pattern holds for any values and weights.
        """
        if earlier and earlier.gram:
            self.gram = earlier.gram.renewed(self.cancellable, self._rows(), scales)
            self.entries = earlier.entries
        else:
            self.gram = yield from self._arranged(scales)
        if earlier and earlier.structure:
            self.structure = copy(earlier.structure)
            self.structure.gram = self.gram
            self.work, self.work_double_double = earlier.work, earlier.work_double_double
        del earlier  # and its values
        if not self.structure:
            yield self._cost_of_rest(0.0)  # a multigrid needs no more than the Gram matrix
            yield from self._analysed(self.gram)
        yield Cost(self.work, self.work, 0.0)

    def _rows(self) -> ScaledRows:
        return ScaledRows(self._blocks, self._counts.unknowns, self._counts.longest)

    def _arranged(self, scales: Array) -> Generator[Cost, None, SplitGram]:
        counts, world = self._counts, self.cancellable.world
        gram = SplitGram(self.cancellable, self._rows(), counts, scales)
        self.entries = entries = max(world.allgather(len(gram.graph.rows)))
        arranging = entries * (
            20 if counts.width <= counts.thin_separator or world.size == 1 else 80
        )
        yield self._cost_of_rest(arranging + STAGE)
        gram.arrange()
        return gram

    def _cost_of_rest(self, of_next: float) -> Cost:
        """The cost that is left once the Gram matrix is formed, as far as counts tell."""
        counts = self._counts
        change = 100 * self.entries - counts.gram_work
        return Cost(counts.least_work + change, counts.most_work + change, of_next)

    def _analysed(self, gram: SplitGram) -> Iterator[Cost]:
        counts, world = self._counts, self.cancellable.world
        plan = Plan(world, gram, counts)
        on_nodes = plan.work_on_nodes(world)
        world.reduce(mine := np.array([plan.work_of_ordering, plan.guessed_work], float), "MAX")
        ordering, guessed = mine.tolist()
        # On a mesh, the fronts below a separator take several times its own work.
        on_fronts = on_nodes if counts.dense else 5 * on_nodes
        least = counts.dense_work + max(on_fronts, guessed) + ordering + 2 * STAGE
        most = max(counts.most_work - counts.gram_work, least) if ordering else least
        yield Cost(least, most, ordering / 2)

        subtree = plan.order(self.cancellable)
        world.reduce(mine := np.array([plan.work_of_improving(subtree), subtree.work]), "MAX")
        if improving := float(mine[0]):
            rest = improving + on_nodes + counts.dense_work
            yield Cost(rest + mine[1] / IMPROVEMENT, rest + mine[1], 0.0)
            subtree = plan.improved(self.cancellable, subtree)

        self.structure = Structure(self.cancellable, gram, plan, subtree, counts.unknowns)
        mine = np.array([subtree.work, self.structure.fill + 20 * len(gram.numbers)])
        world.reduce(mine, "MAX")
        solves = _SOLVES * (float(mine[1]) * counts.real_parts + STAGE / 4)
        plain = float(mine[0]) + on_nodes + counts.dense_work + 10 * self.entries + STAGE
        self.work = plain + solves
        self.work_double_double = DOUBLE_DOUBLE_COST * plain + 3 * counts.gram_work + solves
