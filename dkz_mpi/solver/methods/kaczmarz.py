"""The paper's iteration, and the tests that tell its divergence and its fixed point."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dkz_mpi.kernels.select import EPSILON, combine
from dkz_mpi.network import orders
from dkz_mpi.network.orders import Asking
from dkz_mpi.network.space import Space
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.result import Status
from dkz_mpi.solver.methods.driver import Method
from dkz_mpi.solver.state.forecast import Step
from dkz_mpi.solver.state.monitor import Monitor
from dkz_mpi.system import Array

# Admissible parameters never lengthen a step. Others may for a while, and still converge.
DIVERGENCE = 1e5
_ROUNDING = 1e3 * EPSILON
_WINDOW = 32
_SMALLEST = math.ulp(0)
# A consistent system with relative residual t moves by about t^2 an iteration. Below this t that
# is lost in rounding, and slow convergence looks just like a fixed point.
_RESOLUTION = 1e-7


class Swept(NamedTuple):
    """What one iteration tells."""

    length: float
    """How far x went."""
    signal: float
    """It is in proportion to the residual before the iteration."""
    factor: float | None = None
    """The over-relaxation that was chosen for it."""


def iterate(
    space: Space,
    x: Array,
    step: Array,
    bounds: tuple[Array, Array] | None,
    factor: float = 1.0,
    norm: float | None = None,
) -> float:
    """Move ``x`` by a multiple of ``step``, which is overwritten. Returns how far it went.

    Giving the step's ``norm`` saves a sum over the ranks.
    """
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


class Kaczmarz(Method):
    """A caller with another method to turn to passes ``give_up``.

    That sees the signal of each step.
    """

    name = "kaczmarz"
    is_plain = True
    """Whether each iteration is the same map, so that growing steps mean too much relaxation."""

    def __init__(
        self,
        monitor: Monitor,
        relaxation: Controller,
        give_up: Callable[[float], bool] | None = None,
    ) -> None:
        self._monitor, self._relaxation, self._give_up = monitor, relaxation, give_up
        self._rest = _Rest(monitor)
        self._count, self._rate, self._signal = 0, 1.0, 0.0
        self._length = self._shortest = math.inf
        self._version, self._is_whole = relaxation.version, False

    def _sweep(self) -> Asking[Swept | Step | Status]:
        """One iteration. A `Step` means that it has paused part of the way through the rows."""
        monitor = self._monitor
        reply = yield (
            orders.STEP,
            monitor.point.x,
        )  # disperse x, sweep each node's rows, pool the steps
        length = iterate(monitor.space, monitor.point.x, reply.vector, monitor.point.bounds)
        return Swept(length, length)

    def step(self) -> Asking[Step | Status]:
        monitor = self._monitor
        ending = self._review() if self._is_whole else None
        if ending is Status.FIXED_POINT:
            yield from monitor.measure()
            return ending if monitor.is_resolved(_RESOLUTION) else Status.STALLED
        if ending is not None:
            return ending
        swept = yield from self._sweep()
        self._is_whole = isinstance(swept, Swept)
        if not isinstance(swept, Swept):
            return swept
        self._length, signal, factor = swept
        if factor is not None:
            monitor.log.note_factor(factor)
        if not self._count:
            monitor.forecast.calibrate(signal)
        self._count += 1
        # The signal tells the error before this step; the next is lower by about the same factor.
        self._rate = min(signal / self._signal, 1.0) if 0 < self._signal < math.inf else 1.0
        self._signal = signal
        return Step(signal * self._rate)

    def _noise(self) -> float:
        """The length of a step that is only rounding."""
        monitor = self._monitor
        return (
            _ROUNDING
            * (monitor.point.norm + monitor.point.unit_residual)
            * monitor.route.amplification
        )

    def _review(self) -> Status | None:
        """Judge the last step, and perhaps change the relaxation."""
        monitor, length, noise = self._monitor, self._length, self._noise()
        if self._give_up and (self._give_up(self._signal) or not length > noise):
            return Status.STALLED
        if self._version != self._relaxation.version:  # another right-hand side has changed it
            self._version, self._shortest = self._relaxation.version, math.inf
        growth = length / max(self._shortest, noise, _SMALLEST) if self.is_plain else 1.0
        if self.is_plain and self._relaxation.revise(self._count, growth, self._rate):
            self._version, self._signal, self._shortest = self._relaxation.version, 0.0, math.inf
            return None
        self._shortest = min(self._shortest, length)
        if growth > DIVERGENCE or not math.isfinite(length):
            return Status.DIVERGED
        if (
            length <= noise
            and not monitor.goal.is_fixed_count
            and self._rest.has_come(length, noise)
        ):
            return Status.FIXED_POINT
        return None


class _Rest:
    """Tells rounding noise, whose steps cancel, from slow convergence, whose steps add up."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._anchor = np.empty_like(monitor.point.x)
        self._since = -_WINDOW - 1
        self._path = 0.0

    def has_come(self, length: float, noise: float) -> bool:
        monitor, anchor = self._monitor, self._anchor
        self._path += length
        span = monitor.log.iteration - self._since
        if span < _WINDOW:
            return False
        if span == _WINDOW:
            moved = monitor.space.norm(anchor, combine(anchor, 1.0, monitor.point.x, -1.0, anchor))
            if moved <= max(self._path / 2, 4 * EPSILON / _ROUNDING * noise * _WINDOW):
                return True
        anchor[...] = monitor.point.x
        self._since, self._path = monitor.log.iteration, 0.0
        return False
