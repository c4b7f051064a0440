"""The paper's iteration with the best over-relaxation in each step.

If z solves the system, a tracked sweep tells ``<step, z - x>`` without knowing z. That is enough
to go to the point of the step's line that is nearest z. The error is then orthogonal to that
line, so later steps are first made orthogonal to it. docs/method.md has the derivation.
"""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from dkz_mpi.iterations.sweeps import GivesUp, Steps, move
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.parallel.requests import Sweep
from dkz_mpi.parallel.space import Space
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.result import Status
from dkz_mpi.rows.select import combine, in_range
from dkz_mpi.system import Array

# Earlier moves to remember: the fewest, and up to the most while they fit in _CHEAP entries.
_FEWEST_MOVES, _MOST_MOVES, _CHEAP = 10, 32, 1 << 16
_LONGER = 4  # how much longer a move may be than any of the last few
_OVERSHOOT = 1.5  # the largest factor for a lone leaf, when the solver chose to adapt
_PARALLEL = 1e-5  # a step with less than this outside the earlier moves is mostly their rounding
# The search pauses when the residual is _SPIKE times its lowest, or has not fallen in _PATIENCE
# sweeps. The first pause lasts _FIRST_PAUSE sweeps.
_SPIKE, _PATIENCE, _FIRST_PAUSE = 10, 40, 4


def adaptive_sweeps(
    monitor: Monitor, relaxation: Controller, gives_up: GivesUp | None = None, parts: int = 1
) -> Status:
    """Iterate ``x += t step`` with the best t. The leaves pool ``parts`` times in each sweep."""
    space, point, steps = monitor.space, monitor.point, Steps(monitor, gives_up)
    memory = min(max(_FEWEST_MOVES, _CHEAP // space.unknowns), _MOST_MOVES)
    # Noise makes the best factor seem huge, so a factor of our choosing at most sums the leaves.
    leaves = int(relaxation.parameters.is_leaf_with_rows.sum())
    longest = max(leaves, _OVERSHOOT) if relaxation.mode == "auto" else math.inf
    # The error stays orthogonal to earlier moves only if each was exact, and x took it whole.
    is_exact = parts == 1 and point.bounds is None and not monitor.cache.traits.mismatch
    search = _LineSearch(space, memory if is_exact else 0)
    safeguard = _Safeguard()
    while True:
        moved, residual, factors = 0.0, 0.0, list[float]()
        for part in range(parts):
            reply = monitor.sweep(Sweep(tracked=True, part=part, parts=parts))
            step, gain = reply.vector, reply.gain
            if steps.taken and parts == 1 and monitor.would_pass(reply.unit_norm):
                step = step.copy()
                if verdict := _verdict_before_step(monitor, reply.unit_norm):
                    return verdict
            length = reply.length or space.norm(step)
            # |x + t step - z| is least at t = <step, z - x> / |step|^2.
            is_known = length > 0 and in_range(abs(gain))
            best = gain / length / length if is_known else 1.0
            if is_known and length > steps.rounding() and safeguard.allows:
                factor, length = search.redirect(step, length, gain, longest)
            else:
                search.forget()
                factor = min(max(2 * best, 0.0), 1.0)  # up to twice the best, no error grows
            moved = math.hypot(moved, move(monitor, step, factor, length))
            residual = math.hypot(residual, reply.unit_norm)
            factors.append(factor)
        safeguard.see(residual, best)
        if is_exact and relaxation.choice.operators:  # no cg can follow, so trust grows instead
            longest = max(longest, steps.taken)
        monitor.log.add_leaf_factor(sum(factors) / len(factors))
        if status := steps.count(moved, residual):
            return status


def _verdict_before_step(monitor: Monitor, signal: float) -> Status | None:
    """Measure the x that a sweep started from, whose ``signal`` suggests that it is an answer."""
    if not monitor.point.is_measured:
        monitor.measure()
    monitor.calibrate(signal)
    return monitor.verdict()


class _LineSearch:
    """Orthogonalises each step against the last few moves, which are orthogonal to the error."""

    def __init__(self, space: Space, memory: int) -> None:
        self._space, self._count = space, 0
        self._moves = np.empty((memory, space.length), space.dtype).view(np.float64)
        self._distances: deque[float] = deque(maxlen=_FEWEST_MOVES)

    def forget(self) -> None:
        self._count = 0

    def redirect(self, step: Array, length: float, gain: float, most: float) -> tuple[float, float]:
        """Orthogonalise ``step`` in place. Returns the best factor on it, and its new length.

        The move is at ``most`` so many times as long as the step was.
        """
        space, real, moves = self._space, step.view(np.float64), self._moves[: self._count]
        new_length = length
        if len(moves):
            # step -= Q^T Q step, for the earlier moves Q
            remainder = np.einsum("i,ij->j", space.total(np.einsum("ij,j->i", moves, real)), moves)
            new_length = space.norm(remainder, combine(remainder, 1.0, real, -1.0, remainder))
            if new_length > _PARALLEL * length:
                real[...] = remainder
            else:
                new_length, self._count = length, 0
        distance = gain / new_length
        longest = max(_LONGER * max(self._distances, default=math.inf), length)
        longest = min(longest, most * length)
        if abs(distance) > longest:
            distance, self._count = math.copysign(longest, distance), 0
        elif len(self._moves):
            np.divide(real, new_length, out=self._moves[self._count % len(self._moves)])
            self._count += 1
        self._distances.append(abs(distance))
        return distance / new_length, new_length


class _Safeguard:
    """On an inconsistent system the search overshoots, more and more. Plain steps then take over.

    A slow consistent system can look the same, so the search is tried again after a pause, which
    doubles each time. The pause goes on while the residual is well above its lowest, and while the
    best factor keeps growing, as it does on the way to a fixed point.
    """

    def __init__(self) -> None:
        self.allows = True
        self._least = self._factor = math.inf
        self._count, self._since, self._pause = 0, 0, _FIRST_PAUSE

    def see(self, residual: float, best: float) -> None:
        """Note a sweep: the norm of the ``residual`` that it found, and its ``best`` factor."""
        self._count += 1
        waited = self._count - self._since
        if not self.allows:
            if waited == self._pause // 2:
                self._factor = best
            if waited >= self._pause:
                self.allows = residual < 2 * self._least and best < 1.5 * self._factor
                self._pause, self._since = 2 * self._pause, self._count
        elif residual < self._least:
            self._since = self._count
        elif not residual < _SPIKE * self._least or waited > max(_PATIENCE, self._count // 4):
            self.allows, self._since = False, self._count
        self._least = min(self._least, residual)
