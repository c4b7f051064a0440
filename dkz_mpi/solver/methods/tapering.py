"""Sweeps for noisy, redundant rows, such as those of an image's many views.

A fully relaxed row fits its own noise. So the relaxation is halved whenever the residual all but
stops falling, and raised again if the residual keeps falling after all. Each sweep is cut into
rounds. After each, the leaves pool and x is projected into the bounds.
"""

from __future__ import annotations

import math

import numpy as np

from dkz_mpi.kernels.select import combine, in_range
from dkz_mpi.network import orders
from dkz_mpi.network.orders import Asking
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.result import Status
from dkz_mpi.solver.methods.kaczmarz import Kaczmarz, Swept
from dkz_mpi.solver.state.monitor import Monitor

_HIGHEST, _LOWEST = 0.8, 0.1
# Without noise, the residual of the early sweeps falls faster than this power of their count.
_EARLY, _POWER = 10, 0.4
_LEVEL, _FALLING = 0.98, 0.9  # what a later doubling of the count leaves of it


class Tapering(Kaczmarz):
    """If it ``hands_over``, it ends once the lowest relaxation gains no more."""

    is_plain, predicts = False, True

    def __init__(self, monitor: Monitor, relaxation: Controller, hands_over: bool = False) -> None:
        super().__init__(monitor, relaxation)
        self._orders, self._hands_over = orders.in_rounds(relaxation.choice.projections), hands_over
        self._leaves = int(relaxation.parameters.working.sum())
        self._taper, self._changed, self._reference, self._is_spent = _HIGHEST, 0, math.inf, False
        self._before = np.empty_like(monitor.point.x)

    def _sweep(self) -> Asking[Swept | Status]:
        if self._is_spent and self._hands_over:
            return Status.FIXED_POINT
        monitor, space, met, factors = self._monitor, self._monitor.space, 0.0, 0.0
        self._before[...] = monitor.point.x
        for order in self._orders:
            step, length, part, gain = yield order._replace(t=self._taper), monitor.point.x
            factor = 1.0
            if self._leaves > 1 and in_range(square := length * length or space.dot(step, step)):
                # The leaves' steps are summed, and not averaged, as far as that does not overshoot.
                factor = min(max(gain / square, 1.0), self._leaves)
            combine(monitor.point.x, 1.0, monitor.point.x, factor, step)
            if monitor.point.bounds is not None:
                np.clip(monitor.point.x, *monitor.point.bounds, out=monitor.point.x)
            met, factors = math.hypot(met, part), factors + factor
        length = space.norm(
            self._before, combine(self._before, 1.0, monitor.point.x, -1.0, self._before)
        )
        monitor.log.note_omega(self._taper)
        factor = factors / len(self._orders)
        self._adjust(met, self._taper * factor / self._leaves)
        return Swept(length, met, factor if self._leaves > 1 else None)

    def _adjust(self, met: float, effective: float) -> None:
        """``effective`` is what the pooling has left of a row's relaxation."""
        count, is_lowest, taper = self._count + 1, effective < 1.5 * _LOWEST, self._taper
        self._is_spent = is_lowest and met > 0.99 * self._signal > 0
        self._reference = met if count == self._changed + 2 else self._reference
        if 1 < count <= _EARLY:
            is_level = met > self._signal * (1 - _POWER / count)
        elif count > _EARLY and count >= 2 * (self._changed + 1):
            self._changed, is_level = count, met > _LEVEL * self._reference
            self._taper = _HIGHEST if met < _FALLING * self._reference else taper
        else:
            return
        if is_level and not is_lowest:
            self._taper, self._changed = taper / 2, count
