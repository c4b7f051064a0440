"""The preconditioners that cost work to make, and the choice among them.

A new one needs its line in `PRECONDITIONERS` or in `FACTORS`, and nothing else.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple, TypeVar

from dkz_mpi.accuracy.probe import Limits, Probe
from dkz_mpi.auto.constants import CONSTANTS
from dkz_mpi.auto.cost_model import Rate
from dkz_mpi.comm import alerts
from dkz_mpi.iterations.working_set import ColumnCopies
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.null_space import NullSpace, is_confirmed
from dkz_mpi.options import Goal, Setup
from dkz_mpi.parallel.cancellable import Interruption, MemoryShortage
from dkz_mpi.precondition.base import Factor, Preconditioner, Spectrum
from dkz_mpi.precondition.cholesky.factor import DoubleDoubleCholesky, SparseCholesky
from dkz_mpi.precondition.cost import NEVER, Cost
from dkz_mpi.precondition.dense.factor import DenseCholesky, DenseQr
from dkz_mpi.precondition.dummies import Dummies
from dkz_mpi.precondition.heavy_rows import HeavyRows
from dkz_mpi.precondition.multilevel.cycle import Multilevel
from dkz_mpi.system import Array

P = TypeVar("P", bound=Preconditioner)

PRECONDITIONERS: list[type[Preconditioner]] = [
    Multilevel,
    HeavyRows,
]
FACTORS: list[type[Factor]] = [  # the more accurate first, which decides among those that are made
    DenseQr,
    DoubleDoubleCholesky,
    SparseCholesky,
    DenseCholesky,
]

_WIDEST_SPREAD = 1e250  # of the rows' lengths; beyond it the shortest underflow in a factor


def names() -> list[str]:
    """By which the option ``precondition`` can ask for one."""
    return list(dict.fromkeys(kind.name for kind in (*FACTORS, *PRECONDITIONERS)))


def asked_preconditioner(setup: Setup, goal: Goal) -> str:
    """The option ``precondition``, as a name.

    Stopping early regularises only if the residual falls steadily, as it does without one.
    """
    asked = setup.precondition if isinstance(setup.precondition, str) else "given"
    is_plain = asked == "auto" and (setup.method != "auto" or goal.noise is not None)
    return "none" if is_plain else asked


def price(cost: Cost) -> float:
    """The work that must still be expected of iterating, for the next stage to be taken."""
    return min(cost.most, max(cost.least, CONSTANTS.gamble * cost.next))


def choose(costs: Sequence[Cost], budget: float) -> int | None:
    """The index of the cheapest whose `price` is within the budget, or None."""
    prices = list(map(price, costs))
    cheapest = min(prices, default=math.inf)
    return prices.index(cheapest) if cheapest <= budget and cheapest < math.inf else None


class Measured(NamedTuple):
    """What a probe has shown of a preconditioner that is no factor."""

    sigma_min: float
    """A lower bound for the preconditioned A."""
    null_space: NullSpace
    """What the preconditioner's own lacks."""


class Candidates:
    """Every rank makes one, which the `MatrixCache` keeps. The rest is collective over the team."""

    def __init__(self, cache: MatrixCache) -> None:
        self._cache = cache
        is_possible = cache.traits.is_stored and cache.norms.row_spread < _WIDEST_SPREAD
        self.factors = [kind(cache) for kind in FACTORS if is_possible]
        self.others = [kind(cache) for kind in PRECONDITIONERS if is_possible]
        for kind in (ColumnCopies, Dummies):  # since every rank must make them
            cache.kept(kind)
        self.measured: dict[str, Measured] = {}
        """By name."""
        self.excluded: dict[Preconditioner, str] = {}
        """Those that this solve does without, with the reason if that is a want of memory."""

    def begin_solve(self, setup: Setup, goal: Goal, has_bounds: bool) -> None:
        """Only those that the caller has asked for will serve. Bounds call for a factor."""
        asked = asked_preconditioner(setup, goal)
        self.excluded.clear()
        for each in (*self.factors, *self.others):
            each.is_asked = each.name == asked
            if not (each.is_asked or asked == "auto"):
                self.excluded[each] = ""
        if has_bounds and asked == "auto":
            self.excluded.update(dict.fromkeys(self.others, ""))

    @property
    def refusal(self) -> str | None:
        """Why the preconditioner that the caller has asked for does not apply."""
        return next((each.failure for each in self.others if each.is_asked and each.failure), None)

    def _usable(self, some: Sequence[P], used: Collection[Preconditioner]) -> list[P]:
        return [p for p in some if p.failure is None and p not in used and p not in self.excluded]

    def made(self, some: Sequence[P], used: Collection[Preconditioner] = ()) -> P | None:
        """The first of ``some`` that is made, and has not been ``used``."""
        return next((each for each in self._usable(some, used) if each.is_made), None)

    def price(self, used: Collection[Preconditioner] = ()) -> float:
        """The least budget for which `prepare` would do anything."""
        usable = self._usable([*self.factors, *self.others], used)
        return min((0.0 if p.is_made else price(p.cost()) for p in usable), default=price(NEVER))

    def prepare(
        self,
        budget: float,
        used: Collection[Preconditioner] = (),
        postponed: Collection[Preconditioner] = (),
    ) -> bool:
        """Take the cheapest stage of any set-up within the budget, until a preconditioner is made.

        Returns whether one is, or whether a ``postponed`` one would be next.
        """
        every = [*self.factors, *self.others]
        while not self.made(every, used):
            usable = self._usable(every, used)
            costs = [each.cost() for each in usable]
            if (index := choose(costs, budget)) is None:
                return False
            if usable[index] in postponed:
                return True
            try:
                if costs[index].least < costs[index].most:
                    usable[index].analyse()
                else:
                    usable[index].update()
            except Interruption:
                self.excluded = dict.fromkeys(every, "") | self.excluded
            except MemoryShortage as shortage:
                self.excluded[usable[index]] = str(shortage)
        return True

    def factor(self, budget: float, for_variances: bool = False) -> Factor | None:
        """A factor within the budget. One with inaccurate variances may be a last resort."""
        passed: list[Preconditioner] = list(self.others)
        found = None
        while self.prepare(budget, passed) and (found := self.made(self.factors, passed)):
            if found.has_accurate_variances or not for_variances:
                break
            passed.append(found)
        return found

    @property
    def spectrum(self) -> Spectrum | None:
        """That of the most accurate factor which is made."""
        return next((each.spectrum for each in self.factors if each.is_made), None)

    def measure(self, M: Preconditioner) -> Measured | None:
        """Probe with M, once. None if it is no good, which becomes its `failure`, or on a stop."""
        if M.name not in self.measured:
            for _ in self.steps_of_measuring(M, M.apply):
                pass
        return self.measured.get(M.name)

    def steps_of_measuring(
        self, M: Preconditioner, apply: Callable[[Array], Array]
    ) -> Iterator[None]:
        """`measure`, by this way to ``apply`` M. It pauses before and after each step."""
        if not is_confirmed(M.null_space, self._cache):
            M.failure = "rows too light for it fix what the others leave free"
            return
        yield
        probe, most = Probe(self._cache, is_damped=True, apply=apply), CONSTANTS.hopeless_steps / 10
        limits = Limits(most_steps=most, patience=most)
        if not M.is_asked:
            limits = Limits(pace=_Useful(most / 2 if M.is_cheap else CONSTANTS.useful_steps))
        yield from probe.steps(limits, M)
        if probe.is_complete:
            self.measured[M.name] = Measured(probe.lower_bound, probe.null_space)
        elif probe.found:
            M.failure = "too many columns are dependent"
        elif not self._cache.ranks.space.alerts(alerts.ENDING):
            M.failure = "it hardly reduces the error of these rows"

    def null_space(self) -> NullSpace | None:
        """All of it, if a preconditioner that has been made shows it."""
        for factor in self.factors:
            if factor.is_made:
                return factor.null_space
        for each in self.others:
            if each.is_made and each.name in self.measured:
                return each.null_space.joined(self.measured[each.name].null_space)
        return None


class _Useful:
    """Ends a probe whose rate shows that it would take more than the ``most`` steps."""

    def __init__(self, most: float) -> None:
        self._most, self._rate, self._steps = most, Rate(), 0

    def restart(self) -> None:
        self._rate, self._steps = Rate(), 0

    def ends_probe(self, to_zero: float, to_null: float) -> bool:
        self._steps += 1
        self._rate.note(self._steps, to_zero, to_null)
        expected = self._steps + self._rate.passes_left()
        return self._steps >= self._most / 10 and expected > self._most

    def note_probed(self, more: float) -> None:
        """Each run is judged on its own."""
