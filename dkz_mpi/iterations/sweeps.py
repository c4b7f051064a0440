"""Repeat the paper's iteration, and tell its divergence and its fixed point from its steps."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.state import Step
from dkz_mpi.parallel.requests import Sweep
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.result import Status
from dkz_mpi.rows.select import EPSILON, combine
from dkz_mpi.system import Array

GivesUp = Callable[[float], Status | None]
"""From a caller with another method to turn to. It sees the signal of each iteration."""

_ROUNDING = 1e3 * EPSILON  # in a sweep, relative to x
_WINDOW = 32  # steps, whose sum tells whether they are only rounding
# A consistent system with relative residual t moves by about t^2 an iteration. Below this t that
# is lost in rounding, and slow convergence looks just like a fixed point.
_RESOLUTION = 1e-7


def stationary(monitor: Monitor, relaxation: Controller, gives_up: GivesUp | None = None) -> Status:
    """The paper's iteration, with the same parameters in each step unless those prove too large."""
    steps, sweep = Steps(monitor, gives_up), Sweep()
    shortest, version = math.inf, relaxation.version
    # The steps of another update may vary at will, and diverge only when they dwarf the residual.
    least_scale = math.ulp(0) if relaxation.has_projections else monitor.point.unit_residual or 1.0
    while True:
        # Every rank runs `kaczmarz.disperse` and `kaczmarz.pool`, which give x^(n+1) - x^(n).
        step = monitor.sweep(sweep).vector
        length = move(monitor, step)
        if version != relaxation.version:  # the steps are now those of another iteration
            shortest, version, steps.signal = math.inf, relaxation.version, 0.0
        growth = length / max(shortest, steps.rounding(), math.ulp(0))
        shortest = min(shortest, length)
        # The monitor measures the residual if that is due, and calls `kaczmarz.check`.
        if status := steps.count(length, length, min(growth, length / least_scale)):
            return status
        if growth > 1 or relaxation.is_provisional:
            relaxation.revise(steps.taken, growth, steps.rate)


def move(monitor: Monitor, step: Array, factor: float = 1.0, norm: float | None = None) -> float:
    """``x += factor * step``, projected into any bounds. Returns how far x went.

    The ``step`` is overwritten. Giving its ``norm`` saves a sum over the ranks.
    """
    space, x, bounds = monitor.space, monitor.point.x, monitor.point.bounds
    if bounds is None:
        combine(x, 1.0, x, factor, step)
        if norm is None:
            space.announce(x)
            norm = space.norm(step)
        return abs(factor) * norm
    combine(step, factor, step, 1.0, x)
    np.clip(step, *bounds, out=step)
    length = space.norm(x, combine(x, 1.0, step, -1.0, x))
    x[...] = step
    return length


class Steps:
    """What the lengths of a sweeping method's steps show. All is collective over the team."""

    def __init__(self, monitor: Monitor, gives_up: GivesUp | None = None) -> None:
        self._monitor, self._gives_up = monitor, gives_up
        self.taken = 0
        self.signal, self.rate = 0.0, 1.0
        """That of the last step, and its ratio to the one before."""
        self._anchor = np.empty_like(monitor.point.x)
        self._anchored, self._path = -_WINDOW - 1, 0.0

    def rounding(self) -> float:
        """The length of a step that is only rounding."""
        point = self._monitor.point
        return _ROUNDING * (point.norm + point.unit_residual) * self._monitor.route.amplification

    def count(
        self, length: float, signal: float, growth: float = 1.0, is_close: bool = False
    ) -> Status | None:
        """After a step of this ``length``. Returns why to end, if at all.

        ``signal`` is in proportion to the residual before the step.
        """
        monitor = self._monitor
        if not self.taken:
            monitor.calibrate(signal)
        # The next signal will be lower by about the same factor as this one was.
        self.rate = min(signal / self.signal, 1.0) if 0 < self.signal < math.inf else 1.0
        self.taken, self.signal = self.taken + 1, signal
        if status := monitor.count(Step(signal * self.rate, growth=growth, is_close=is_close)):
            return status
        if self._gives_up and (status := self._gives_up(signal)):
            return status
        if length > self.rounding():
            return None if math.isfinite(length) else Status.DIVERGED
        if self._gives_up:
            return Status.STALLED
        if math.isnan(length):
            return Status.DIVERGED
        if monitor.goal.is_fixed_count or not self._is_at_rest(length):
            return None
        monitor.measure()
        return Status.FIXED_POINT if monitor.is_resolved(_RESOLUTION) else monitor.stalled()

    def _is_at_rest(self, length: float) -> bool:
        """Steps that are rounding cancel, while those of slow convergence add up."""
        monitor, anchor, x = self._monitor, self._anchor, self._monitor.point.x
        self._path += length
        span = monitor.log.iteration - self._anchored
        if span < _WINDOW:
            return False
        if span == _WINDOW:
            moved = monitor.space.norm(anchor, combine(anchor, 1.0, x, -1.0, anchor))
            if moved <= max(self._path / 2, 4 * EPSILON / _ROUNDING * self.rounding() * _WINDOW):
                return True
        anchor[...] = x
        self._anchored, self._path = monitor.log.iteration, 0.0
        return False
