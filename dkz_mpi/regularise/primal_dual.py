"""The opening for l1: Chambolle and Pock's primal-dual method, with sweeps for its dual step.

Each row has a dual variable y, and ``g = A^H y`` includes the rows of the penalty. An iteration is

    y  <- a symmetric Kaczmarz sweep over A, and one over the penalty that clips y
          (Liu, Xu and Yin, 2021)
    x  =  clip(anchor + tau D g), within the bounds
    anchor += 1.3 (x - anchor), which is stable up to the golden ratio

D has the inverse squares of the columns' lengths. tau follows the balance of how far x and y move,
so there is none to set. It gives a good image soon, and multipliers for Newton's method.
"""

from __future__ import annotations

import math

import numpy as np

from dkz_mpi.matrix.cache import Traits
from dkz_mpi.matrix.norms import without_zeros
from dkz_mpi.monitor.state import Step
from dkz_mpi.parallel.requests import DualColumns, DualMetric, DualStep
from dkz_mpi.regularise.iterate import Iterate
from dkz_mpi.regularise.terms import Absolute, Squares
from dkz_mpi.relaxation.row_order import SMALL
from dkz_mpi.result import Status
from dkz_mpi.rows.select import combine, dot
from dkz_mpi.system import Array

_FEW = 20  # iterations
_SETTLED = 1e-3  # the share of its yardstick at which a move counts as none


def opening_length(traits: Traits) -> int:
    """The iterations after which Newton's method is quicker. The dearer its steps, the more."""
    unknowns = traits.shape[1]
    if unknowns <= SMALL:
        return _FEW
    has_cheap_factor = traits.is_stored and traits.entries <= 10 * unknowns
    return 200 if has_cheap_factor else min(unknowns, 3000)


class PrimalDual:
    """It ends with no answer. All is collective over the team, and so is making one."""

    def __init__(self, iterate: Iterate) -> None:
        self._iterate, self._monitor, self._x = iterate, iterate.monitor, iterate.x
        monitor, A, space = self._monitor, self._monitor.A, self._monitor.space
        self._count, self._tau, self._limit = 0, 2.0, iterate.parameters.limit
        self._anchor, self._g = self._x.copy(), space.zeros()
        if monitor.log.iteration:
            self._g += A.residual(self._x, 1.0).vector
            iterate.terms.each(Squares.take_residual)
        iterate.terms.each(Squares.start_ascent)
        lengths = np.sqrt(A.ask(DualColumns(), self._x).vector.real)
        squares = A.ask(DualColumns(on_penalty=True), self._x).vector
        lengths = np.hypot(lengths, monitor.goal.weight_of("damp") * np.sqrt(squares.real))
        self._lengths = without_zeros(space, lengths)
        self._metric = 1 / np.square(self._lengths)
        A.ask(DualMetric(), squares * self._metric)

    def _primal(self, steps: Array) -> Array:
        x, bounds = steps * self._g + self._anchor, self._monitor.point.bounds
        return np.asarray(x if bounds is None else x.clip(*bounds, out=x))

    def _sweep_penalty(self, steps: Array) -> float:
        """Returns how far its duals have moved."""
        reply = self._monitor.A.ask(DualStep(self._tau, True, self._limit), self._primal(steps))
        self._g += reply.vector
        return reply.norm

    def run(self) -> Status:
        monitor, length, goes_on = self._monitor, opening_length(self._monitor.cache.traits), True
        # A checkpoint has only x. The duals of A are its residuals, and these sweeps find the rest.
        steps = self._tau * self._metric
        for _ in range(5 * min(monitor.log.iteration, length)):
            change, move = self._sweep_penalty(steps), self._primal(steps) - self._anchor
            if not change > _SETTLED * math.sqrt(monitor.space.dot(move, move / steps)):
                break
        while goes_on and monitor.log.iteration < length:
            goes_on = self._step()
            if status := monitor.count(Step(1.0)):
                return status
        self._iterate.terms.each(Absolute.take_multipliers, self._limit)
        self._iterate.terms.each(Squares.restore)
        return Status.MAX_ITERATIONS

    def _step(self) -> bool:
        """Returns False once x has settled, or with x as it was if it has overflowed."""
        self._count += 1
        tau, steps = self._tau, self._tau * self._metric
        data = self._monitor.A.ask(DualStep(tau), self._primal(steps))
        self._g += data.vector
        dual = math.hypot(data.norm, self._sweep_penalty(steps))
        x = self._primal(steps)
        move, unit = x - self._anchor, x * self._lengths
        squares = self._monitor.space.sums(dot(move, move / steps), dot(unit, unit) / tau)
        primal, size = map(math.sqrt, squares)
        if not math.isfinite(primal + dual + size):
            return False
        self._x[...] = x
        combine(self._anchor, 1.0, self._anchor, 1.3, move)
        if primal > 0 and dual > 0:  # balance the two moves, ever more gently
            self._tau *= min(max(primal / dual, 1 / 4), 4) ** (0.3 / (1 + self._count / 30))
        if not size:  # around an x of 0 the duals creep on
            return self._count < _FEW and dual > 0
        return math.hypot(primal, dual) > _SETTLED * self._iterate.rtol * size
