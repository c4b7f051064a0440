"""The step to the minimum within bounds, from a factor: an active-set method.

All is for unit columns, and collective over the team of the space.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from dkz_mpi.parallel.space import Space
from dkz_mpi.rows.select import EPSILON
from dkz_mpi.system import Array

_HALVINGS = 8


class Quadratic(Protocol):
    """``|A d|^2 / 2``."""

    def gradient(self, d: Array) -> tuple[Array, Array | float]:
        """``A^T A d``, and the size of the terms in each entry."""

    def length(self, d: Array) -> float:
        """``|A d|``."""

    def solve_within(self, free: Array, slope: Array) -> Array:
        """The step to the minimum, if only the ``free`` unknowns may move."""


class ActiveSet:
    """Minimises ``|A d|^2 / 2 - descent d`` between the bounds, which allow 0.

    It works from the gradient and not from a right-hand side, so that it also corrects an estimate
    that is nearly right. ``d`` is the best step so far.
    """

    def __init__(
        self, space: Space, quadratic: Quadratic, descent: Array, bounds: tuple[Array, Array]
    ) -> None:
        self._space, self._quadratic, self._descent = space, quadratic, descent
        self._lower, self._upper = bounds
        self.d = np.zeros(len(descent))

    def _any(self, flags: Array) -> bool:
        return self._space.any(flags.any())

    def _slope(self) -> tuple[Array, Array]:
        """And the rounding in it."""
        gradient, terms = self._quadratic.gradient(self.d)
        return self._descent - gradient, 4 * EPSILON * (np.abs(self._descent) + terms)

    def minimise(self, movable: Array, must_stop: Callable[[], bool]) -> bool:
        """Returns False if it ``must_stop`` to stop first."""
        movable = movable & (self._lower < self._upper)
        free, barred, stuck = movable & (self._lower < 0) & (self._upper > 0), ~movable, False
        for count in range(10 * self._space.unknowns + 100):
            slope, noise = self._slope()
            inward = (
                ~free & ~barred & np.where(self.d <= self._lower, slope > noise, slope < -noise)
            )
            if count and not self._any(inward):
                break
            if stuck:  # releasing them all gained nothing, so try the best alone
                inward &= np.abs(slope) >= self._space.largest(slope * inward)
            before, last, found = free, self.d, self._descend(free | inward, slope, must_stop)
            if found is None:
                return False
            free = found
            if self._any((free != before) | (inward & (self.d != last))):
                barred, stuck = ~movable, False
            else:
                barred, stuck = barred | (inward & stuck), True
        return True

    def _descend(self, free: Array, slope: Array, must_stop: Callable[[], bool]) -> Array | None:
        """Go to the minimum of this face, or of a smaller one. Returns what is still free."""
        while self._any(free):
            if must_stop():
                return None
            step = self._quadratic.solve_within(free, slope)
            ends = np.where(step < 0, self._lower, self._upper)
            rooms = np.divide(ends - self.d, step, out=np.full(len(step), np.inf), where=step != 0)
            room = self._space.least(rooms.min(initial=np.inf))
            if not room < 1:
                self.d = np.clip(self.d + step, self._lower, self._upper)
                break
            # A longer step, cut off at the bounds, may gain more and settle many unknowns at once.
            lengths = [room, *(t for t in 0.5 ** np.arange(_HALVINGS) if t > room)]
            trials = [np.where(rooms <= t, ends, self.d + t * step) for t in lengths]
            best = int(np.argmax([self._gain(slope, d - self.d) for d in trials]))
            self.d, free = trials[best], free & (rooms > lengths[best])
            slope = self._slope()[0]
        return free

    def _gain(self, slope: Array, move: Array) -> float:
        return self._space.dot(slope, move) - self._quadratic.length(move) ** 2 / 2
