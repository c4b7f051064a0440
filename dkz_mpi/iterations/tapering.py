"""Sweeps for noisy, redundant rows, such as those of an image's many views.

A fully relaxed row fits its own noise. So the relaxation is halved whenever the residual all but
stops falling, and raised again if the residual keeps falling after all. Each sweep is cut into
parts. After each, the leaves pool and x is projected into the bounds.
"""

from __future__ import annotations

import math

import numpy as np

from dkz_mpi.iterations.sweeps import Steps
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.parallel.requests import Sweep
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.result import Status
from dkz_mpi.rows.select import combine, in_range

_HIGHEST, _LOWEST = 0.8, 0.1  # omega
POWER = 0.4
"""Without noise, the residual of the early sweeps falls faster than this power of their count."""
_EARLY = 10
_LEVEL, _FALLING = 0.98, 0.9  # what a later doubling of the count leaves of it


def tapered_sweeps(
    monitor: Monitor, relaxation: Controller, ends_when_level: bool = False
) -> Status:
    """If it ``ends_when_level``, then as soon as the lowest relaxation gains no more."""
    steps, schedule, x = Steps(monitor), _Schedule(), monitor.point.x
    parts = relaxation.choice.projections
    leaves = int(relaxation.parameters.is_leaf_with_rows.sum())
    before = np.empty_like(x)
    while True:
        before[...], omega, earlier = x, schedule.omega, steps.signal
        residual, factor = _sweep(monitor, omega, parts, leaves)
        length = monitor.space.norm(before, combine(before, 1.0, x, -1.0, before))
        monitor.log.omega = omega
        if leaves > 1:
            monitor.log.add_leaf_factor(factor)
        is_lowest = omega * factor / leaves < 1.5 * _LOWEST  # what pooling leaves of a row's omega
        schedule.adjust(steps.taken + 1, residual, earlier, is_lowest)
        if status := steps.count(length, residual, is_close=True):
            return status
        if ends_when_level and is_lowest and residual > 0.99 * earlier > 0:
            return Status.FIXED_POINT


def _sweep(monitor: Monitor, omega: float, parts: int, leaves: int) -> tuple[float, float]:
    """Returns the norm of the residuals of the unit rows, and the mean over-relaxation."""
    point, residual, factors = monitor.point, 0.0, 0.0
    for part in range(parts):
        request = Sweep(tracked=True, noisy_omega=omega, part=part, parts=parts)
        reply, factor = monitor.sweep(request), 1.0
        if leaves > 1:
            square = reply.length * reply.length or monitor.space.dot(reply.vector, reply.vector)
            if in_range(square):
                # The leaves' steps are summed, and not averaged, as far as that does not overshoot.
                factor = min(max(reply.gain / square, 1.0), leaves)
        combine(point.x, 1.0, point.x, factor, reply.vector)
        if point.bounds is not None:
            np.clip(point.x, *point.bounds, out=point.x)
        residual, factors = math.hypot(residual, reply.unit_norm), factors + factor
    return residual, factors / parts


class _Schedule:
    """The ``omega`` of the next sweep."""

    def __init__(self) -> None:
        self.omega, self._changed, self._reference = _HIGHEST, 0, math.inf

    def adjust(self, count: int, residual: float, earlier: float, is_lowest: bool) -> None:
        """After sweep ``count``, which met this ``residual``. The one before met ``earlier``."""
        omega = self.omega
        if count == self._changed + 2:
            self._reference = residual
        if 1 < count <= _EARLY:
            is_level = residual > earlier * (1 - POWER / count)
        elif count > _EARLY and count >= 2 * (self._changed + 1):
            self._changed, is_level = count, residual > _LEVEL * self._reference
            if residual < _FALLING * self._reference:
                self.omega = _HIGHEST
        else:
            return
        if is_level and not is_lowest:
            self.omega, self._changed = omega / 2, count
