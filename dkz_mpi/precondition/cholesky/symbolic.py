"""The symbolic analysis of ``A^H A``, in two stages. Each predicts what the rest would cost.

The work is that on the critical path: the busiest rank's own unknowns, and then the largest
separator of each depth, since one rank eliminates a separator while those above it wait.
"""

from __future__ import annotations

import math

import numpy as np

from dkz_mpi.parallel.cancellable import Cancellable
from dkz_mpi.precondition.cholesky.arrangement import Arrangement
from dkz_mpi.precondition.cholesky.lower import Structure
from dkz_mpi.precondition.cholesky.plan import Plan
from dkz_mpi.precondition.cost import STAGE, Cost
from dkz_mpi.precondition.gram.counts import NARROW, Counts
from dkz_mpi.precondition.gram.matrix import SparseGram
from dkz_mpi.precondition.gram.partition import work_of_partition

_SOLVES = 6  # with a new factor: to learn its condition, and for the first answer
_DOUBLE_DOUBLE = 12  # times the work of a product in double precision


def first_cost(counts: Counts, entries: float | None = None) -> Cost:
    """The cost of a factor from counts alone. ``entries`` are the Gram matrix's, once formed."""
    n, width, ranks, flops = counts.unknowns, counts.width, counts.ranks, counts.flops
    least = counts.dense_work + 400 * n / ranks + 5 * STAGE
    if entries is None:
        least, of_next = least + counts.gram_work, counts.gram_work
    else:
        least, of_next = least + 100 * entries, 20 * entries + STAGE
        if ranks > 1 and width > counts.thin_separator(entries):
            of_next += work_of_partition(entries, ranks)
    if width <= NARROW:
        return Cost(least, least + n * width * (20 + width / flops) / ranks, of_next)
    # More ranks do not share the first separators. Those of a flat mesh take about s^3 products.
    separators = (1 - 1 / ranks) * min(width, math.sqrt(n)) ** 3 / flops
    dense = n * n * (n / 6 / flops + 8 + 2 * math.log2(ranks))
    return Cost(least + separators, least + dense, of_next)


class SymbolicAnalysis:
    """Distributes and orders the unknowns, and finds the factor's ``structure``.

    All that holds for any values on the same pattern.
    """

    def __init__(self) -> None:
        self._plan: Plan | None = None
        self.structure: Structure | None = None
        self._cost_of_planned = Cost.known(0.0)
        self._on_nodes = self._numeric = self.work_of_solve = 0.0
        """The work on the separators, of a whole numeric factor, and of one solve with it."""

    def cost(self, gram: SparseGram, terms: int) -> Cost:
        """What a factor still costs, with 1 or 2 ``terms`` (double or double-double)."""
        solves = _SOLVES * self.work_of_solve
        if self.structure and terms == 2:
            return Cost.known(_DOUBLE_DOUBLE * self._numeric + solves + 3 * gram.counts.gram_work)
        if self.structure:
            return Cost.known(self._numeric + solves + gram.work_left)
        if self._plan:
            return Cost(*(work + gram.work_left for work in self._cost_of_planned))
        return first_cost(gram.counts, gram.entries if gram.is_formed else None)

    def advance(self, cancellable: Cancellable, gram: SparseGram) -> None:
        """Take the next stage. Collective."""
        counts, world = gram.counts, cancellable.world
        if self._plan is None:
            plan = Plan(world, Arrangement(cancellable, gram), counts)
            self._on_nodes = plan.work_on_nodes(world)
            world.reduce(mine := np.array([plan.work_of_ordering, plan.guessed_work], float), "MAX")
            ordering, guessed = mine.tolist()
            # On a mesh, the fronts below a separator take several times its own work.
            on_fronts = self._on_nodes if counts.dense else 5 * self._on_nodes
            least = counts.dense_work + max(on_fronts, guessed) + ordering + 2 * STAGE
            most = max(first_cost(counts, gram.entries).most, least) if ordering else least
            self._plan, self._cost_of_planned = plan, Cost(least, most, ordering / 2)
            return
        subtree = self._plan.order(cancellable)
        self.structure = Structure(world, self._plan, subtree, counts.unknowns)
        mine = np.array([subtree.work, self.structure.fill + 20 * len(subtree.position)])
        world.reduce(mine, "MAX")
        on_own, reads = mine.tolist()
        self._numeric = on_own + self._on_nodes + counts.dense_work + 10 * gram.entries + STAGE
        self.work_of_solve = reads * counts.real_parts + STAGE / 4
