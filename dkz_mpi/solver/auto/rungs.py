"""The preconditioners that cost work to make. A `Solver` keeps them with its findings."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection

from dkz_mpi.factor.making import Quote
from dkz_mpi.network.effort import Interruption, Shortage
from dkz_mpi.solver.auto.choice import choose, price
from dkz_mpi.solver.findings.findings import Findings
from dkz_mpi.solver.methods.working_set import Narrowing
from dkz_mpi.solver.preconditioners.face import FREE, NEVER, Factor, Knowledge, Preconditioner
from dkz_mpi.solver.preconditioners.multilevel import Multilevel
from dkz_mpi.solver.preconditioners.pooled.factor import PooledGram, PooledQr
from dkz_mpi.solver.preconditioners.sparse.cholesky import Cholesky, CholeskyTwice

RUNGS: tuple[Callable[[Findings], Preconditioner], ...] = (
    PooledGram,
    Multilevel,
    Cholesky,
    CholeskyTwice,
    PooledQr,
)
"""A new preconditioner needs its line here, and nothing else."""

_WIDEST_SPREAD = 1e250  # of the rows' lengths; beyond it the shortest underflow in a factor


class Rungs:
    """Every rank makes one. The rest is collective over the team."""

    def __init__(self, findings: Findings) -> None:
        is_possible = findings.facts.is_stored and findings.scales.sizes.row_spread < _WIDEST_SPREAD
        # Among those that are made, the later is the better.
        self._rungs = [kind(findings) for kind in reversed(RUNGS) if is_possible]
        findings.kept(Narrowing)
        self.obstacles: dict[Preconditioner, str] = {}
        """The rungs that this solve does without, with the reason if that is a want of memory."""

    def begin_solve(self, asked: str, has_bounds: bool) -> None:
        """Only the rungs of the name that is ``asked`` will serve. Bounds call for exact ones."""
        self.obstacles.clear()
        for rung in self._rungs:
            rung.is_asked = rung.name == asked
            if not (rung.is_asked or (asked == "auto" and (rung.is_exact or not has_bounds))):
                self.obstacles[rung] = ""

    def follow(self, earlier: Preconditioner) -> None:
        """As `Preconditioner.follow`."""
        for rung in self._rungs:
            rung.follow(earlier)

    @property
    def refusal(self) -> str | None:
        """Why a rung that the caller insists on does not apply."""
        return next((r.obstacle for r in self._rungs if r.is_asked and r.obstacle), None)

    def _quotes(self, spent: Collection[Preconditioner]) -> list[Quote]:
        return [NEVER if r in spent or r in self.obstacles else r.quote() for r in self._rungs]

    def cheapest(self, spent: Collection[Preconditioner] = ()) -> float:
        """The least expected work at which `reach` would do anything."""
        return min(map(price, self._quotes(spent)), default=math.inf)

    def reach(
        self,
        work: float,
        spent: Collection[Preconditioner] = (),
        make_room: Callable[[], None] = lambda: None,
    ) -> Preconditioner | None:
        """A rung that is made, once all has been tried that is worth the expected ``work``.

        It calls ``make_room`` before a stage whose price is firm, as that of the last one is.
        """
        while (index := choose(self._quotes(spent), work)) is not None:
            rung = self._rungs[index]
            if (quote := rung.quote()) == FREE:
                return rung
            if quote.least == quote.most:
                make_room()
            try:
                rung.advance()
            except Interruption:
                self.obstacles.update(dict.fromkeys(self._rungs, "") | self.obstacles)
            except Shortage as shortage:
                self.obstacles[rung] = str(shortage)
        return None

    def factor(self, work: float, is_accurate: bool = False) -> Factor | None:
        """The same, among the factors. If it ``is_accurate``, a rough one is the last resort."""
        passed, rough = [rung for rung in self._rungs if not rung.is_exact], None
        while rung := self.reach(work, passed):
            if isinstance(rung, Factor) and not (is_accurate and rung.is_rough):
                return rung
            passed.append(rung)
            rough = rung if isinstance(rung, Factor) else rough
        return rough

    @property
    def knowledge(self) -> Knowledge | None:
        """That of the best rung which has any."""
        return next((rung.knowledge for rung in self._rungs if rung.knowledge), None)
