"""Predict the passes that an iteration still needs, and make a preconditioner if it is cheaper."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from dkz_mpi.auto.constants import CONSTANTS
from dkz_mpi.auto.policy import Facts, worth
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.state import Step


def passes_left(passes: float, then: float, now: float) -> float:
    """Until a figure is down to 1, which has fallen from ``then`` to ``now`` in so many passes."""
    if now <= 1:
        return 0.0
    return passes * math.log(now) / math.log(then / now) if now < then < math.inf else math.inf


class _Mark(NamedTuple):
    steps: int
    passes: float
    figures: tuple[float, float]
    """The least so far of two figures. The iteration ends when either is down to 1."""


class Rate:
    """That of an iteration over the later half of its steps."""

    def __init__(self) -> None:
        self.marks = deque[_Mark]()

    def note(self, passes: float, one: float, other: float) -> None:
        """After a step, with so many ``passes`` in all."""
        marks = self.marks
        count, _, (best, best_other) = marks[-1] if marks else (0, 0, (math.inf, math.inf))
        marks.append(_Mark(count + 1, passes, (min(best, one), min(best_other, other))))
        while 2 * marks[0].steps < count:
            marks.popleft()

    def passes_left(self) -> float:
        """0, until three steps have shown a rate."""
        first, last = self.marks[0], self.marks[-1]
        if last.steps < 3:
            return 0.0
        pairs = zip(first.figures, last.figures, strict=True)
        return min(passes_left(last.passes - first.passes, *pair) for pair in pairs)


class CostModel:
    """For one right-hand side. All is collective over the team.

    ``prepare(budget)`` makes what costs no more, and says whether a preconditioner is ready.
    ``price()`` is the least budget for which it would do anything.
    """

    def __init__(
        self,
        monitor: Monitor,
        facts: Facts,
        prepare: Callable[[float], bool],
        price: Callable[[], float],
    ) -> None:
        self._monitor, self._facts, self._prepare, self._find_price = monitor, facts, prepare, price
        self._rate, self._began, self._price = Rate(), 0.0, 0.0
        self._watched = 0.0
        """The passes of all iterations whose rate it has seen."""
        self._precedent = self._precedent_holds = math.inf
        """The passes that a like iteration has taken, and for how long that guess stands."""

    def restart(self) -> None:
        """Another iteration begins, with a rate of its own."""
        self._rate, self._began, self._price = Rate(), self._monitor.passes, self._find_price()

    def note(self, step: Step, times: int = 1) -> float:
        """Returns the passes still expected. If a probe is to follow, they count two ``times``."""
        target = self._monitor.tolerance.target
        above = self._monitor.predicted / target if target > 0 else math.inf
        return self._expected(above, step.distance, times)

    def hands_over(self, step: Step, times: int = 1, extra: float = 0.0) -> bool:
        """`note` a step, and say whether a preconditioner is ready. It may cost ``extra`` work."""
        return self._is_cheaper(self.note(step, times), extra)

    def ends_probe(self, to_zero: float, to_null: float) -> bool:
        """After a step of a probe, which a solve of about the same length will follow."""
        return self._is_cheaper(self._expected(to_zero, to_null, 2))

    def note_probed(self, more: float) -> None:
        """The solve will take about as long as that probe did, and so will ``more`` probes.

        Their number is a rough guess, so only the next two count.
        """
        passes = self._monitor.passes - self._began
        self._precedent = self._precedent_holds = (min(more, 2) + 1) * passes

    def note_solved(self) -> None:
        """A probe will take about as long as the solve did, however slowly it starts."""
        self._precedent, self._precedent_holds = self._monitor.passes, 2 * self._monitor.passes

    def _is_cheaper(self, saved: float, extra: float = 0.0) -> bool:
        budget = worth(self._facts, self._monitor.passes, saved) + extra
        if self._price > budget:
            return False
        is_ready, self._price = self._prepare(budget), self._find_price()
        return is_ready

    def _expected(self, one: float, other: float, times: int) -> float:
        """The passes that a preconditioner would save, given the figures of a `_Mark`."""
        rate, passes = self._rate, self._monitor.passes
        self._watched += passes - rate.marks[-1].passes if rate.marks else 1
        rate.note(passes, one, other)
        if not self._facts.is_tight:  # the goal may be to regularise, so only a bargain is taken
            return 0.0
        most = CONSTANTS.extrapolation * self._watched
        if passes - self._began < self._precedent_holds:
            most = min(most, self._precedent)
        if self._price > worth(self._facts, passes, most) or not (left := rate.passes_left()):
            return 0.0
        return min(most, times * left + (times - 1) * passes)
