"""When to measure the true residual, which costs a pass of its own.

A method reports a cheap signal after each iteration. Scaled by the last measurement, that predicts
the residual. It is measured when success looks near, and now and then to keep the prediction
honest.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from dkz_mpi.solver.state.log import Log
from dkz_mpi.solver.state.point import Point
from dkz_mpi.solver.state.tolerance import Tolerance

_DRIFT, _NEAR = 0.02, 1.3  # how far a prediction may stray in each iteration, and in all
_RARER = 8  # how much later a routine measurement comes after cheap steps
_SMALL = 100_000  # entries of A below which a measurement costs next to nothing


class Step(NamedTuple):
    """What a method reports of an iteration."""

    signal: float
    """It should fall in proportion to the residual. With 0, it asks for a measurement."""
    gradient: float = math.inf
    """From a least-squares method, whose residual levels off."""
    is_cheap: bool = False
    """Whether it cost far less than a measurement does."""
    distance: float = math.inf
    """By what factor the gradient has yet to fall."""


class Forecast:
    def __init__(self, point: Point, log: Log, tolerance: Tolerance, entries: int) -> None:
        self._point, self._log, self._tolerance = point, log, tolerance
        self.residual = math.inf
        """Of the present x."""
        self._routine = log.iteration + (1 if entries < _SMALL else 6)
        self._ratio, self._calibrated = math.inf, log.iteration

    def note(self, residual: float) -> None:
        """Take a measurement."""
        self.residual = residual

    def calibrate(self, signal: float) -> None:
        """Say which signal goes with the residual last measured. One of 0 tells nothing."""
        if signal:
            self._ratio = self._point.residual / signal if signal > 0 else math.inf
            self._calibrated = self._log.iteration

    def would_pass(self, signal: float) -> bool:
        """Whether this signal predicts a residual within the tolerance."""
        return signal * self._ratio <= self._tolerance.target

    def is_due(self, step: Step, noise: float | None, predicts: bool) -> bool:
        """Take the step just counted. Returns whether to measure now, and then `calibrate`."""
        iteration, target = self._log.iteration, self._tolerance.target
        self.residual, before = step.signal * self._ratio, self.residual
        near = min(1 + _DRIFT * (iteration - self._calibrated), _NEAR)
        due = not self.residual > max(near * target, _NEAR * (noise or -1.0))
        due = due or (noise is not None and not predicts)
        if iteration >= self._routine * (_RARER if step.is_cheap else 1) and not due:
            # A routine measurement is wasted if the next iteration is likely to call for one.
            due = not (0 < before < math.inf and self.residual / before * self.residual < target)
        if due:
            self._routine = iteration + max(5, iteration // 2)
        return due
