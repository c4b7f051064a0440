"""An active-set method for the step to the least-squares minimum within bounds, from a factor.

A has unit columns here. Everything is collective over the team of the space.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from dkz_mpi.parallel.space import Space
from dkz_mpi.rows.select import EPSILON
from dkz_mpi.system import Array


class Quadratic(Protocol):
    """The function ``|A d|^2 / 2`` of a step d, with a factor of A to minimise it."""

    def gradient(self, d: Array) -> tuple[Array, Array | float]:
        """Return ``A^T A d``, and the size of the terms that were summed in each entry."""

    def length(self, d: Array) -> float:
        """Return ``|A d|``."""

    def solve_within(self, free: Array, slope: Array) -> Array:
        """Return the Newton step for the negative gradient ``slope``, in the ``free`` unknowns."""


class ActiveSet:
    """Minimises ``q(d) = |A d|^2 / 2 - descent^T d`` between bounds on d, which allow 0.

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
        """Return the negative gradient ``descent - A^T A d``, and a bound on its rounding."""
        gradient, terms = self._quadratic.gradient(self.d)
        return self._descent - gradient, 4 * EPSILON * (np.abs(self._descent) + terms)

    def minimise(self, movable: Array, must_stop: Callable[[], bool]) -> bool:
        """Minimise q over the ``movable`` unknowns. Returns False if it ``must_stop`` first."""
        movable = movable & (self._lower < self._upper)
        free = movable & (self._lower < 0) & (self._upper > 0)
        barred, stalled = ~movable, False  # an unknown is barred if releasing it gained nothing
        for count in range(10 * self._space.unknowns + 100):
            slope, rounding = self._slope()
            # Release an unknown from its bound if the negative gradient points into the box.
            inward = (
                ~free
                & ~barred
                & np.where(self.d <= self._lower, slope > rounding, slope < -rounding)
            )
            if count and not self._any(inward):
                break
            if stalled:  # releasing them all gained nothing, so try the best alone
                inward &= np.abs(slope) >= self._space.largest(slope * inward)
            before, last = free, self.d
            found = self._descend(free | inward, slope, must_stop)
            if found is None:
                return False
            free = found
            if self._any((free != before) | (inward & (self.d != last))):
                barred, stalled = ~movable, False
            else:
                barred, stalled = barred | (inward & stalled), True
        return True

    def _descend(self, free: Array, slope: Array, must_stop: Callable[[], bool]) -> Array | None:
        """Minimise on this face of the box, or on a smaller one. Returns what is still free."""
        while self._any(free):
            if must_stop():
                return None
            step = self._quadratic.solve_within(free, slope)
            ends = np.where(step < 0, self._lower, self._upper)
            # For each unknown, the t at which d + t step reaches its bound.
            max_lengths = np.divide(
                ends - self.d, step, out=np.full(len(step), np.inf), where=step != 0
            )
            max_length = self._space.least(max_lengths.min(initial=np.inf))
            if not max_length < 1:
                self.d = np.clip(self.d + step, self._lower, self._upper)
                break
            # Projected search over t = 1, 1/2, 1/4, ...: a longer step, cut off at the bounds, may
            # gain more and fix many unknowns at once.
            lengths = [max_length, *(t for t in 0.5 ** np.arange(8) if t > max_length)]
            trials = [np.where(max_lengths <= t, ends, self.d + t * step) for t in lengths]
            best = int(np.argmax([self._decrease(slope, d - self.d) for d in trials]))
            self.d, free = trials[best], free & (max_lengths > lengths[best])
            slope = self._slope()[0]
        return free

    def _decrease(self, slope: Array, move: Array) -> float:
        """Return ``q(d) - q(d + move) = slope^T move - |A move|^2 / 2``."""
        return self._space.dot(slope, move) - self._quadratic.length(move) ** 2 / 2
