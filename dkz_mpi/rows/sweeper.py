"""Kaczmarz sweeps over a block: its relaxation, its row order, and a sweep's progress."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from dkz_mpi.rows.block import Block
from dkz_mpi.rows.select import norm
from dkz_mpi.rows.stored import SAFE_NORM, StoredBlock
from dkz_mpi.system import Array, share

# A noisy row is short below this share of the median length, and is relaxed by the square of its
# share of that threshold, which counts as no less than the second number.
_SHORT, _SHORTEST = 0.7, 0.2
IN_CACHE = 1 << 18  # entries
RUN = 128  # rows kept together in a mixed order, since memory is slow to jump about in


def mixed_order(rows: int, run: int) -> Array:
    """A fixed order in which runs of rows that stand near each other come far apart."""
    # Multiples of the golden ratio spread more evenly than random numbers do.
    runs = np.argsort(np.arange(-(-rows // run)) * 0.6180339887498949 % 1, kind="stable")
    order = (run * runs[:, None] + np.arange(run)).reshape(-1)
    return order[order < rows]


class Sweeper(ABC):
    """Moves x towards each of ``count`` parts of a block in turn. Call `relax` first."""

    sweep: Callable[[Array, Array | None], object]
    """Given x and b, it applies each update to x in turn. No b means zeros."""

    def __init__(self, block: Block, count: int) -> None:
        self.block, self.count = block, count
        self.order: Array | None = None
        self._part: range | None = None

    def shuffled(self, seed: int) -> Array:
        """A seeded random order."""
        return np.random.default_rng([seed, self.block.start]).permutation(self.count)

    def relax(self, omega: Array, damp: float = 0.0) -> None:
        """Set the relaxation of all rows, or of each. A zero row gets no update.

        With ``damp``, each row has one more entry, for an unknown of its own.
        """
        self.omega = omega if np.ptp(omega) else float(omega[0])
        self._damp, self._taper, scales = damp, 1.0, self.block.scales
        self.extra: Array | float = damp
        """A row's entry for its own unknown: ``damp``, divided by the root of its weight."""
        if damp and scales is not None:
            self.extra = damp / np.where(scales > 0, scales, 1)

    def select(self, part: int, parts: int, taper: float) -> None:
        """Have the next sweeps take one of so many parts. A ``taper`` below 1 replaces omega."""
        self._part, self._taper = share(self.count, parts, part) if parts > 1 else None, taper

    @abstractmethod
    def sweep_selected(self, x: Array, b: Array | None, r: Array | None, backward: bool) -> float:
        """`sweep`, as `select` has said. Returns a total for `progress`, and any residuals in r."""

    @abstractmethod
    def progress(self, total: float, residuals: Array | None) -> tuple[float, float]:
        """Return the norm of the ``r_i / |a_i|`` that a sweep met, and the fall of ``|x - z|^2``.

        z is any x that solves these rows.
        """

    @abstractmethod
    def move_extra(self, unknowns: Array, residuals: Array, share_of_step: float) -> None:
        """Give the rows' own unknowns a share of the step that goes with the last sweep."""


class RowSweeper(Sweeper):
    """Applies ``x += omega (b - a x) / |a|^2 conj(a)`` for each stored row a."""

    block: StoredBlock

    def __init__(self, block: StoredBlock) -> None:
        super().__init__(block, block.rows)

    @cached_property
    def mixed(self) -> Array:
        """A fixed order that separates neighbouring rows, or runs of them if the block is large."""
        rows = self.block.rows
        run = 1 if self.block.entries <= IN_CACHE else max(1, min(RUN, rows // RUN))
        return mixed_order(rows, run)

    def relax(self, omega: Array, damp: float = 0.0) -> None:
        super().relax(omega, damp)
        block = self.block
        norms = np.hypot(block.norms, self.extra) if damp else block.norms
        longest = norms.max(initial=0, where=norms < np.inf)
        # Where omega / |a_i|^2 could leave the range, the kernel takes its square root twice.
        self._rooted = bool(longest > SAFE_NORM or norms.min() < 1 / SAFE_NORM)
        if self._rooted:
            inverses = 1 / norms if damp else block.inverse_norms()
            self._weights = np.sqrt(omega) * inverses
        else:
            self._weights = omega / norms**2
        self._full = self._weights
        how = {"rooted": self._rooted, "order": self.order, "backward": False}
        self.sweep = partial(block.kernel.sweep, weights=self._full, **how)

    def select(self, part: int, parts: int, taper: float) -> None:
        """Tapered rows are noisy, and come in a mixed order if they have none.

        A short row magnifies its noise, so it is relaxed less again.
        """
        if taper != self._taper:
            self._weights = self._full
            if taper != 1:
                factors = taper / self.omega * self._shortness
                self._weights = self._full * (np.sqrt(factors) if self._rooted else factors)
        super().select(part, parts, taper)

    @cached_property
    def _shortness(self) -> Array:
        """The factor on each row's omega when the rows are noisy: below 1 for a short row."""
        block, counted = self.block, self.block.norms < np.inf
        lengths = np.where(counted, block.norms, 0) * (1 if block.scales is None else block.scales)
        usual = float(np.median(lengths[counted])) if counted.any() else 1.0
        return np.asarray(np.clip(lengths / (_SHORT * usual), _SHORTEST, 1) ** 2)

    def sweep_selected(self, x: Array, b: Array | None, r: Array | None, backward: bool) -> float:
        order = self.mixed if self.order is None and self._taper != 1 else self.order
        how = self._weights, self._rooted, order, backward, self._part
        return float(self.block.kernel.sweep(x, b, *how, r))

    def progress(self, total: float, residuals: Array | None) -> tuple[float, float]:
        """The decrease is the sum of ``omega (2 - omega) |r_i|^2 / |a_i|^2``.

        Both figures are a little low after a tapered sweep.
        """
        omega = self.omega if self._taper == 1 else self._taper
        if isinstance(omega, float):
            return math.sqrt(total / omega), (2 - omega) * total
        assert residuals is not None
        unit = np.abs(residuals) / self.block.norms
        return norm(unit), float(np.sum(omega * (2 - omega) * unit**2))

    def move_extra(self, unknowns: Array, residuals: Array, share_of_step: float) -> None:
        """Update the rows' own unknowns: ``y_i += share omega r_i extra_i / |a_i|^2``.

        The ``residuals`` r are those that the sweep found, and are overwritten.
        """
        residuals *= self._weights * self.extra * share_of_step
        unknowns += residuals * self._weights if self._rooted else residuals
