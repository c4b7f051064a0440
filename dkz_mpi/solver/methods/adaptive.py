"""The paper's iteration with the best over-relaxation in each step.

If z solves the system, a tracked sweep tells ``<step, z - x>`` without knowing z. That is enough
to go to the point of the step's line that is nearest z. The error is then orthogonal to that
line, so later steps are first made orthogonal to it. docs/method.md has the derivation.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from dkz_mpi.kernels.select import combine, in_range
from dkz_mpi.network import orders
from dkz_mpi.network.orders import Asking, Order
from dkz_mpi.network.space import Space
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.result import Status
from dkz_mpi.solver.methods.kaczmarz import Kaczmarz, Swept, iterate
from dkz_mpi.solver.state.forecast import Step
from dkz_mpi.solver.state.monitor import Monitor
from dkz_mpi.system import Array

# Earlier moves to remember: at least the first, and more while they fit in so many entries.
_FEWEST_MOVES, _MOST_MOVES, _CHEAP = 10, 32, 1 << 16
_LONGER = 4  # how much longer a move may be than any of the last few
_OVERSHOOT = 1.5  # the factor that an opening allows even one leaf
_PARALLEL = 1e-5  # a step with less than this outside the earlier moves is mostly their rounding
_SPIKE, _PATIENCE, _FIRST_PAUSE = 10, 40, 4
_CAUTION = 1.15  # a measurement that comes too soon costs as much as a whole sweep


class Adaptive(Kaczmarz):
    """With several ``rounds``, it pools that often in each sweep."""

    is_plain = False

    def __init__(
        self,
        monitor: Monitor,
        relaxation: Controller,
        give_up: Callable[[float], bool] | None = None,
        rounds: int = 1,
    ) -> None:
        super().__init__(monitor, relaxation, give_up)
        self._rounds, self._guard = _Rounds(rounds, monitor.forecast.would_pass), _Guard()
        memory = min(max(_FEWEST_MOVES, _CHEAP // monitor.space.unknowns), _MOST_MOVES)
        has_momentum = rounds == 1 and monitor.point.bounds is None
        # Noise makes the best factor seem huge, so an opening at most sums the leaves' steps.
        leaves = int(relaxation.parameters.working.sum())
        most = max(leaves, _OVERSHOOT) if relaxation.mode == "auto" else math.inf
        self._search = _Search(monitor.space, memory * has_momentum, most)

    def _sweep(self) -> Asking[Swept | Step | Status]:
        monitor, space, rounds = self._monitor, self._monitor.space, self._rounds
        moved, factors = 0.0, list[float]()
        for order in rounds.left():
            step, length, met, gain = yield order, monitor.point.x
            if self._count and not rounds.are_many and monitor.forecast.would_pass(met):
                step = step.copy()
                if not monitor.point.measured:
                    yield from monitor.measure()
                if verdict := monitor.verdict():
                    return verdict
                monitor.forecast.calibrate(met)
            length = length or space.norm(step)
            is_known = length > 0 and in_range(abs(gain))
            best = gain / length / length if is_known else 1.0
            if is_known and length > self._noise() and self._guard.allows:
                factor, length = self._search.redirect(step, length, gain)
            else:
                self._search.forget()
                factor = min(max(2 * best, 0.0), 1.0)  # up to twice the best, no error grows
            distance = iterate(space, monitor.point.x, step, monitor.point.bounds, factor, length)
            moved = math.hypot(moved, distance)
            factors.append(factor)
            if rounds.should_pause(met):
                monitor.log.note_factor(sum(factors) / len(factors))
                return Step(0.0)
        met = rounds.finish()
        self._guard.see(met, best)
        return Swept(moved, met, sum(factors) / len(factors))


class _Rounds:
    """The parts of a sweep. The residuals that they meet tell when x is likely to be an answer."""

    def __init__(self, count: int, would_pass: Callable[[float], bool]) -> None:
        self._orders, self._would_pass = orders.in_rounds(count), would_pass
        self.are_many = count > 1
        self._met, self._earlier, self._paused_at = list[float](), list[float](), math.inf

    def left(self) -> list[Order]:
        return self._orders[len(self._met) :]

    def should_pause(self, met: float) -> bool:
        """Note a round, and say whether to measure x before the rest of the sweep.

        The signal is that of a whole sweep, taken over the latest round of each part. It tells the
        residual of a sweep ago, which has since fallen as these parts' own did.
        """
        self._met.append(met)
        done = len(self._met)
        if done >= len(self._earlier) or not (then := math.hypot(*self._earlier[:done])):
            return False
        now = math.hypot(*self._met)
        signal = math.hypot(now, *self._earlier[done:]) * (now / then)
        if not (signal < self._paused_at / 2 and self._would_pass(_CAUTION * signal)):
            return False
        self._paused_at = signal
        return True

    def finish(self) -> float:
        """The norm of the residuals that the whole sweep met."""
        self._earlier, self._met = self._met, []
        return math.hypot(*self._earlier)


class _Search:
    """It keeps the directions of the last few moves, which are orthogonal to the error.

    A move is at ``most`` so many times as long as its step.
    """

    def __init__(self, space: Space, memory: int, most: float) -> None:
        self._space, self._count, self._most = space, 0, most
        self._moves = np.empty((memory, space.length), space.dtype).view(np.float64)
        self._distances: deque[float] = deque(maxlen=_FEWEST_MOVES)

    def forget(self) -> None:
        self._count = 0

    def redirect(self, step: Array, length: float, gain: float) -> tuple[float, float]:
        """Leave in ``step`` only what is new. Returns the best factor on that, and its length."""
        space, real, moves = self._space, step.view(np.float64), self._moves[: self._count]
        new = length
        if len(moves):
            old = np.einsum("i,ij->j", space.total(np.einsum("ij,j->i", moves, real)), moves)
            new = space.norm(old, combine(old, 1.0, real, -1.0, old))
            if new > _PARALLEL * length:
                real[...] = old
            else:
                new, self._count = length, 0
        distance = gain / new
        longest = max(_LONGER * max(self._distances, default=math.inf), length)
        longest = min(longest, self._most * length)
        if abs(distance) > longest:
            distance, self._count = math.copysign(longest, distance), 0
        elif len(self._moves):
            np.divide(real, new, out=self._moves[self._count % len(self._moves)])
            self._count += 1
        self._distances.append(abs(distance))
        return distance / new, new


class _Guard:
    """On an inconsistent system the search overshoots, more and more. Plain steps then take over.

    A slow consistent system can look the same, so the search is tried again after a pause, which
    doubles each time. The pause goes on while the residual is well above its lowest, and while the
    best factor keeps growing, as it does on the way to a fixed point.
    """

    def __init__(self) -> None:
        self.allows = True
        self._least = self._factor = math.inf
        self._count, self._since, self._pause = 0, 0, _FIRST_PAUSE

    def see(self, met: float, best: float) -> None:
        """``met`` is the norm of the residuals that a sweep met, and ``best`` its best factor."""
        self._count += 1
        waited = self._count - self._since
        if not self.allows:
            self._factor = best if waited == self._pause // 2 else self._factor
            if waited >= self._pause:
                self.allows = met < 2 * self._least and best < 1.5 * self._factor
                self._pause, self._since = 2 * self._pause, self._count
        elif met < self._least:
            self._since = self._count
        elif not met < _SPIKE * self._least or waited > max(_PATIENCE, self._count // 4):
            self.allows, self._since = False, self._count
        self._least = min(self._least, met)
