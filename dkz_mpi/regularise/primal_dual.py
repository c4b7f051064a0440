"""The opening for l1: sweeps in which each row moves a dual unknown of its own.

x is a step from an anchor along the pull of all the duals, kept within the bounds. An iteration is
a pass over A and one over the penalty, and the anchor then follows x. That is the method of
Chambolle and Pock, over-relaxed, and with a sweep in place of their dual step (Liu, Xu and Yin,
2021). It gives a good image soon, and multipliers for Newton's method to start from.

The step's length is for unit columns. It follows the balance of how far x and the duals move, so
there is none to set.
"""

from __future__ import annotations

import math

import numpy as np

from dkz_mpi.matrix.cache import Traits
from dkz_mpi.matrix.norms import without_zeros
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.state import Step
from dkz_mpi.parallel.requests import DualColumns, DualMetric, DualStep
from dkz_mpi.regularise.nonsmooth import NonsmoothTerms
from dkz_mpi.relaxation.row_order import SMALL
from dkz_mpi.result import Status
from dkz_mpi.rows.select import EPSILON, combine, dot
from dkz_mpi.system import Array

_FEW, _SOME, _MOST = 20, 200, 3000  # iterations
_SPARSE = 10  # entries for each unknown, up to which a factor is cheap
_SETTLED = 1e-3  # of rtol: after so small a relative move, Newton's method has little left to do
_SIGNAL = 1.0  # a step tells nothing of the residual, so the last measurement stands
_FIRST = 2.0  # length of a step
_BEYOND = 1.3  # how far the anchor follows x; up to the golden ratio is stable
_STARTING = 2  # iterations, whose moves say nothing of the balance
_EAGERNESS = 0.3  # the power of the imbalance by which the length changes
_FADING = 30  # iterations in which that halves
_WORST = 4.0  # imbalance that is believed
_RISEN = 4.0  # times the least move so far, which shows that the iteration is unstable


def _allowed(traits: Traits) -> int:
    """The iterations after which Newton's method is quicker. The dearer its steps, the more."""
    unknowns = traits.shape[1]
    if unknowns <= SMALL:
        return _FEW
    is_sparse = traits.is_stored and traits.entries <= _SPARSE * unknowns
    return _SOME if is_sparse else min(unknowns, _MOST)


class PrimalDual:
    """It ends with no answer."""

    def __init__(self, monitor: Monitor, terms: NonsmoothTerms, limit: float) -> None:
        self._monitor, self._terms, self._limit = monitor, terms, limit
        self._x = monitor.point.x
        self._lengths = self._metric = np.empty(0)
        """Of the columns, and their inverse squares."""
        self._count, self._end = 0, _allowed(monitor.cache.traits)
        self._length, self._eagerness, self._is_careful = _FIRST, _EAGERNESS, False
        self._least = math.inf
        self._anchor = self._x.copy()
        # The pull of all rows' duals, and the same without what the bounds hold back.
        self._pull, self._free = monitor.space.zeros(), monitor.space.zeros()

    def _start(self) -> None:
        self._monitor.calibrate(_SIGNAL)
        self._terms.start_ascent()
        lengths = np.sqrt(self._monitor.A.ask(DualColumns(), self._x).vector.real)
        squares = self._monitor.A.ask(DualColumns(on_penalty=True), self._x).vector
        if damp := self._monitor.goal.weight_of("damp"):
            lengths = np.hypot(lengths, damp * np.sqrt(squares.real))
        self._lengths = without_zeros(self._monitor.space, lengths)
        self._metric = 1 / np.square(self._lengths)
        self._monitor.A.ask(DualMetric(), squares * self._metric)

    def _pulled(self, steps: Array) -> Array:
        x, bounds = steps * self._pull, self._monitor.point.bounds
        x += self._anchor
        return np.asarray(x if bounds is None else x.clip(*bounds, out=x))

    def run(self) -> Status:
        self._start()
        while self._count < self._end and self._step():
            if status := self._monitor.count(Step(_SIGNAL)):
                return status
        return Status.MAX_ITERATIONS

    def _step(self) -> bool:
        """Returns False, with x as it was, if it has overflowed."""
        self._count += 1
        length, steps = self._length, self._length * self._metric
        ahead = steps * self._free
        ahead += self._anchor
        data = self._monitor.A.ask(DualStep(length, symmetric=self._is_careful), ahead)
        self._pull += data.vector
        penalty = self._monitor.A.ask(DualStep(length, True, self._limit), self._pulled(steps))
        self._pull += penalty.vector
        x = self._pulled(steps)
        move = x - self._anchor
        np.divide(move, steps, out=self._free)
        unit = x * self._lengths
        primal, size = self._monitor.space.sums(dot(move, self._free), dot(unit, unit))
        dual = data.norm * data.norm + penalty.norm * penalty.norm
        if not math.isfinite(primal + dual + size):
            return False
        self._x[...] = x
        combine(self._anchor, 1.0, self._anchor, _BEYOND, move)
        if self._count > _STARTING:
            self._watch(math.sqrt(primal + dual), math.sqrt(size / length))
            self._balance(primal, dual)
        return True

    def _watch(self, moved: float, size: float) -> None:
        """Given how far x and the duals have moved together, and the size of x to match."""
        if moved > _RISEN * self._least:
            self._is_careful, self._eagerness, self._least = True, self._eagerness / 2, moved
        self._least = min(self._least, moved)
        is_settled = moved <= max(_SETTLED * self._monitor.goal.rtol, 100 * EPSILON) * size
        if is_settled or (not size and self._count >= _FEW):  # around an x of 0 the duals creep on
            self._end = 0

    def _balance(self, primal: float, dual: float) -> None:
        """Given the squares of the two moves."""
        if primal > 0 and dual > 0:
            imbalance = min(max(math.sqrt(primal / dual), 1 / _WORST), _WORST)
            self._length *= imbalance ** (self._eagerness / (1 + self._count / _FADING))
