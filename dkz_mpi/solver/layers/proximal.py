"""The opening for l1: accelerated proximal gradients, at about one pass over A an iteration.

It gives a good image soon, and multipliers for Newton's method to start from. The proximal step is
not solved: the multipliers take one step of ascent, from where the last iteration left them. The
length of the step follows the curvature that the last one met, so there is none to set.
"""

from __future__ import annotations

import math

import numpy as np

from dkz_mpi.kernels.columns import as_array
from dkz_mpi.kernels.select import combine, dot
from dkz_mpi.network import orders
from dkz_mpi.network.orders import Asking
from dkz_mpi.relaxation.krylov import generic_at
from dkz_mpi.relaxation.rows import SMALL
from dkz_mpi.result import Status
from dkz_mpi.solver.layers.kinks import Kinks
from dkz_mpi.solver.layers.terms import Shape
from dkz_mpi.solver.methods.driver import Method
from dkz_mpi.solver.state.forecast import Step
from dkz_mpi.solver.state.monitor import Monitor
from dkz_mpi.solver.state.patience import Fruitless
from dkz_mpi.system import Array

_MOST, _FEW = 2000, 20  # iterations, and those of a system that has a quick factor
_SETTLED = 1e-9  # of x, which an iteration moves it by
_PATIENCE = 30  # iterations in which that must halve, or else the momentum is lowered
_GROWTH, _TOO_LONG = 1.2, 1.5  # of a step; and of its product with the curvature
_MOMENTUM = 0.9  # beyond it, the errors of the proximal steps pile up
_POWERS = 3  # steps towards the norm of the penalty
_SHARE = 0.8  # of the longest stable step, that the ascent takes


class Proximal(Method):
    """``scales`` give the columns length 1. It ends with no answer."""

    name, vouches = "proximal", True

    def __init__(self, monitor: Monitor, kinks: Kinks, scales: Array, limit: float) -> None:
        self._monitor, self._kinks, self._limit = monitor, kinks, limit
        self._scales, self._x = scales, monitor.point.x
        self._left = _MOST if monitor.space.unknowns > SMALL else _FEW
        self._length = self._norm = 0.0
        self._pace, self._momentum, self._fruitless = 1.0, _MOMENTUM, Fruitless()
        # At x, at the point ahead of it that the next step starts from, and of the multipliers.
        self._descent = self._ahead = self._descent_ahead = self._held = self._x[:0]

    def _start(self) -> Asking[None]:
        monitor, scales, space = self._monitor, self._scales, self._monitor.space
        self._descent = (yield from monitor.measure(1.0)).copy()
        self._ahead, self._descent_ahead = self._x.copy(), self._descent.copy()
        self._held = space.zeros()
        monitor.forecast.calibrate(monitor.point.residual)
        size = space.norm(self._descent * scales)
        image = (yield orders.aside(0.0), self._descent * scales * scales / (size or 1)).norm
        self._length = 1 / image**2 if image else 1.0
        v = generic_at(as_array(space.ownership.owned)).astype(space.dtype)
        for _ in range(_POWERS):
            yield orders.PENALTY_IMAGE, v * scales / (space.norm(v) or 1)
            self._kinks.soften()
            v = (yield orders.PENALTY_BACK, v).vector * scales
        self._norm = space.norm(v) or 1.0

    @property
    def stiffness(self) -> float:
        """That with which the multipliers move."""
        return _SHARE / (self._length * self._norm)

    def _clipped(self, start: Array, steps: Array) -> Array:
        x, bounds = steps * self._held, self._monitor.point.bounds
        x += start
        return np.asarray(x if bounds is None else x.clip(*bounds, out=x))

    def step(self) -> Asking[Step | Status]:
        if not self._length:
            yield from self._start()
        if self._left <= 0:
            return Status.MAX_ITERATIONS
        while not (step := (yield from self._try())):
            pass
        self._left -= 1
        return step

    def _try(self) -> Asking[Step | None]:
        """None if the step proved too long."""
        space, scales, length = self._monitor.space, self._scales, self._length
        steps = scales * (length * scales)
        start = steps * self._descent_ahead
        start += self._ahead
        yield orders.PENALTY_IMAGE, self._clipped(start, steps)
        self._kinks.ascend(Shape(limit=self._limit, stiffness=self.stiffness))
        self._held[...] = (yield orders.PENALTY_BACK, start).vector
        x = self._clipped(start, steps)
        descent, _, _, residual = yield orders.residual(factor=1.0), x
        move = x - self._ahead
        bend = dot(move, self._descent_ahead) - dot(move, descent)
        move /= scales
        unit = x / scales
        bend, square, size = space.sums(bend, dot(move, move), dot(unit, unit))
        self._length = min(_GROWTH * length, square / bend if bend > 0 else math.inf)
        if bend * length > _TOO_LONG * square:
            return None
        pace = (1 + math.sqrt(1 + 4 * self._pace**2 * length / self._length)) / 2
        momentum, self._pace = min((self._pace - 1) / pace, self._momentum), pace
        combine(self._ahead, 1 + momentum, x, -momentum, self._x)
        combine(self._descent_ahead, 1 + momentum, descent, -momentum, self._descent)
        self._x[...], self._descent[...] = x, descent
        self._fruitless.see(math.sqrt(square) / length)
        if self._fruitless.count > _PATIENCE:
            self._momentum, self._fruitless = 1 - 2 * (1 - self._momentum), Fruitless()
        self._left *= square > _SETTLED**2 * size and self._momentum > 0
        return Step(residual, math.sqrt(square))
