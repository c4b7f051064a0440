"""The step to the minimum within bounds, from a factor: an active-set method on one rank."""

from __future__ import annotations

import numpy as np

from dkz_mpi.kernels.select import EPSILON
from dkz_mpi.solver.preconditioners.dependence import Dependence
from dkz_mpi.solver.preconditioners.triangle import Triangle
from dkz_mpi.system import Array


def bounded_step(whole: Triangle, descent: Array, lower: Array, upper: Array, zero: float) -> Array:
    """Minimise ``|root d|^2 / 2 - descent d`` between the bounds, which allow 0.

    All is for unit columns. It works from the gradient and not from a right-hand side, so that it
    also corrects an estimate that is nearly right.
    """
    box = _Box(whole, descent, lower, upper, zero)
    movable = (whole.scales > 0) & (lower < upper)
    free, barred, stuck = movable & (lower < 0) & (upper > 0), ~movable, False
    for _ in range(10 * len(descent) + 100):
        slope = box.slope()
        noise = 4 * EPSILON * (np.abs(descent) + np.abs(whole.root).T @ np.abs(whole.root @ box.d))
        inward = ~free & ~barred & np.where(box.d <= lower, slope > noise, slope < -noise)
        if stuck and inward.any():  # releasing them all gained nothing, so try the best alone
            inward = np.arange(len(free)) == np.abs(slope * inward).argmax()
        if box.is_started and not inward.any():
            break
        before, free = free, box.descend(free | inward)
        if (free != before).any() or box.has_jumped(inward):
            barred, stuck = ~movable, False
        else:
            barred, stuck = barred | (inward & stuck), True
    return box.d


class _Box:
    def __init__(
        self, whole: Triangle, descent: Array, lower: Array, upper: Array, zero: float
    ) -> None:
        self._whole, self._descent, self._lower, self._upper = whole, descent, lower, upper
        self._zero = min(zero, whole.extremes[0] / 4)
        self.d, self.is_started = np.zeros(len(descent)), False
        self._last = self.d

    def slope(self) -> Array:
        return np.asarray(self._descent - self._whole.root.T @ (self._whole.root @ self.d))

    def has_jumped(self, released: Array) -> bool:
        """Whether one of these went from one of its bounds to the other."""
        return bool((self.d != self._last)[released].any())

    def descend(self, free: Array) -> Array:
        """Go to the minimum of this face, or of a smaller one. Returns what is still free."""
        root, lower, upper = self._whole.root, self._lower, self._upper
        self._last, self.is_started = self.d, True
        while free.any():
            part = root[:, free], self._whole.scales[free]
            face = Triangle.of_root(*part, Dependence(*part, self._zero))
            slope, step = self.slope(), np.zeros(len(free))
            step[free] = face.solve(slope[free])
            with np.errstate(all="ignore"):
                rooms = np.where(
                    step != 0, (np.where(step < 0, lower, upper) - self.d) / step, np.inf
                )
            room = rooms.min()
            if not room < 1:
                self.d = np.clip(self.d + step, lower, upper)
                break
            # A longer step, cut off at the bounds, may gain more and settle many unknowns at once.
            lengths = [room, *(t for t in 0.5 ** np.arange(8) if t > room)]
            ends = np.where(step < 0, lower, upper)
            trials = [np.where(rooms <= t, ends, self.d + t * step) for t in lengths]
            gains = [slope @ (d - self.d) - np.sum((root @ (d - self.d)) ** 2) / 2 for d in trials]
            best = int(np.argmax(gains))
            self.d, free = trials[best], free & (rooms > lengths[best])
        return free
