"""When to give up on what has all but stopped improving."""

from __future__ import annotations

import math

from dkz_mpi.monitor.state import Step

_LEAST_LIMIT = 10_000  # iterations that any method may take before it can be given up
# Without maxiter, a run goes on while its pace would gain eight digits in 10^7 iterations.
_LEAST_PACE = math.log(1e8) / 1e7


class Patience:
    """Gives up a slow method, begun after iteration ``began`` on a system of this ``shape``."""

    def __init__(self, began: int, shape: tuple[int, int]) -> None:
        half = max(_LEAST_LIMIT, 20 * min(shape)) // 2
        # The first signals can be far too hopeful, and would hide later progress.
        self._began, self.first_look, self._review = began, began + half // 2, began + half
        self._best = self._best_before = (math.inf, math.inf)

    def is_over(self, iteration: int, step: Step) -> bool:
        """Note a step, from iteration ``first_look`` on. Returns whether to give up."""
        self._best = min(self._best[0], step.signal), min(self._best[1], step.gradient)
        if iteration < self._review:
            return False
        span = (iteration - self._began) // 2
        needed = math.exp(-_LEAST_PACE * span)
        pairs = zip(self._best, self._best_before, strict=True)
        self._best_before, self._review = self._best, iteration + 2 * span
        return not any(now < needed * before for now, before in pairs)


class Stagnation:
    """Counts the tries in a row that have not halved the best figure so far."""

    def __init__(self) -> None:
        self.count, self.best = 0, math.inf

    def see(self, figure: float) -> None:
        """Note the figure of one more try."""
        self.count = 0 if figure < self.best / 2 else self.count + 1
        self.best = min(self.best, figure)
