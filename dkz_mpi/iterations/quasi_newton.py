"""Within bounds, find the face by projected quasi-Newton steps (Kim, Sra and Dhillon, 2010).

Conjugate gradients forget all they have learnt whenever an unknown meets or leaves a bound. These
steps keep a few pairs of a move and its change of the gradient, and take one pass each.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from dkz_mpi.accuracy.objective import Objective, hessian_product
from dkz_mpi.iterations.working_set import WorkingSet
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.patience import Stagnation
from dkz_mpi.monitor.state import Step
from dkz_mpi.rows.select import combine, dot
from dkz_mpi.system import Array

_PAIRS = 5  # that L-BFGS keeps
_SETTLED = 12  # iterations on one face, after which conjugate gradients do better
_WINDOW, _PATIENCE = 20, 5  # iterations; and such windows, within which their gain must halve
_FULL_STEP = 0.6  # a step that ends on a bound is taken whole if its minimum is beyond this share
_RANGE = 1e-10  # by which the gradient can fall before it must be measured again


def reduced(residual: float, gain: float, measured: float) -> float:
    """``sqrt(residual^2 - gain^2)``, as far as cancellation since it was ``measured`` allows."""
    share = min(gain / (residual or 1), 1.0)
    return max(residual * math.sqrt(1 - share**2), 1e-8 * measured)


class QuasiNewton:
    """Projected L-BFGS for the columns times ``scales``. The gradient is divided by ``_scale``."""

    def __init__(
        self, monitor: Monitor, objective: Objective, scales: Array | float, working: WorkingSet
    ) -> None:
        self._monitor, self._objective, self._working = monitor, objective, working
        self._scales, self._x = scales, monitor.point.x
        self._vectors = np.zeros((2 * _PAIRS + 1, len(self._x)))
        """The moves s, their products y with the Hessian, and last the descent direction r."""
        self._free = np.zeros(len(self._x), bool)
        self._count = self._unchanged = 0
        self._scale = self._residual = self._gains = 0.0
        self._length, self._stagnation = 1.0, Stagnation()
        self.is_over = False
        """Whether conjugate gradients should take over."""

    def run(self, descent: Array, scale: float) -> Iterator[Step]:
        """Yield step after step, from the true ``descent`` direction divided by ``scale``."""
        self._vectors[-1], self._scale, self._residual = descent, scale, self._objective.residual
        while True:
            yield self._step()

    def _step(self) -> Step:
        space, r, scale = self._monitor.space, self._vectors[-1], self._scale
        assert self._monitor.point.bounds is not None
        (lower, upper), units = self._monitor.point.bounds, scale * self._scales
        move, gaps, slope = self._move(lower, upper, np.where(units, units, 1))
        size = space.norm(move) or 1.0
        z, damp = move * (self._scales / size), self._objective.damp
        image, curvature = hessian_product(self._monitor.A, space, damp, z, self._working.is_in_use)
        if not (curvature > 0 and slope > 0):
            self.is_over = True
            return Step(self._residual, ends_run=True)
        with np.errstate(all="ignore"):
            max_lengths = np.where(move, gaps / move, np.inf)
        max_length = space.least(max_lengths.min(initial=np.inf))
        # Along the move p, the minimum is at t = r^T p / p^T H p.
        best = slope / size / size / curvature
        reaches_bound = best > max_length or (max_length == 1 and best > _FULL_STEP)
        length = max_length if reaches_bound else best
        np.clip(self._x + length * units * move, lower, upper, out=self._x)
        np.copyto(self._x, np.where(move < 0, lower, upper), where=max_lengths <= length)
        slot, self._count = self._count % _PAIRS, self._count + 1
        np.divide(move, size, out=self._vectors[slot])
        np.multiply(self._working.within(image), self._scales, out=self._vectors[_PAIRS + slot])
        # r -= t H p
        combine(r, 1.0, r, -length * size, self._vectors[_PAIRS + slot])
        return self._review(math.sqrt(length * slope * (2 - length / best)) * scale)

    def _move(self, lower: Array, upper: Array, units: Array) -> tuple[Array, Array, float]:
        """Return the next move p, the distance of each unknown to its bound, and ``r^T p``."""
        x, r, space = self._x, self._vectors[-1], self._monitor.space
        free = ((lower < x) | (r > 0)) & ((x < upper) | (r < 0))
        vectors = self._vectors * free
        products = space.total(np.append(vectors @ vectors.T, np.count_nonzero(free != self._free)))
        self._free = free
        self._unchanged = 0 if products[-1] else self._unchanged + 1
        weights = self._weights(products[:-1].reshape(len(vectors), -1))
        with np.errstate(over="ignore"):
            below, above = (lower - x) / units, (upper - x) / units
        move = (weights @ vectors).clip(below, above)
        if not (slope := space.dot(r, move)) > 0:  # the bounds have cut off what went downhill
            self._vectors[:-1] = 0
            move = (self._length * vectors[-1]).clip(below, above)
            slope = space.dot(r, move)
        return move, np.where(move < 0, below, above), slope

    def _weights(self, products: Array) -> Array:
        """Return each vector's weight in the next move, by L-BFGS's two loops on ``products``."""
        slots = [(self._count - age) % _PAIRS for age in range(1, _PAIRS + 1)]
        pairs = [(s, _PAIRS + s) for s in slots if products[s, _PAIRS + s] > 1e-150]
        weights, alphas = np.eye(len(products))[-1], []
        for s, y in pairs:
            alphas.append(products[s] @ weights / products[s, y])
            weights[y] -= alphas[-1]
        if pairs:  # the first guess at the inverse Hessian is s^T y / y^T y, of the newest pair
            s, y = pairs[0]
            self._length = products[s, y] / products[y, y]
        weights *= self._length
        for (s, y), alpha in zip(pairs[::-1], alphas[::-1], strict=True):
            weights[s] += alpha - products[y] @ weights / products[s, y]
        return np.asarray(weights)

    def _review(self, gain: float) -> Step:
        """Report a step that lowered the squared residual by ``gain^2``, and set `is_over`."""
        monitor, objective = self._monitor, self._objective
        self._residual = reduced(self._residual, gain, objective.residual)
        projected = monitor.point.projected(self._vectors[-1])
        gradient = math.sqrt(monitor.space.sums(dot(projected, projected))[0]) * self._scale
        self._gains = math.hypot(self._gains, gain)
        if self._count % _WINDOW == 0:
            self._stagnation.see(self._gains)
            self._gains = 0.0
        wanted = objective.rtol * self._residual
        self.is_over = self._unchanged >= _SETTLED or self._stagnation.count > _PATIENCE
        self.is_over |= not gradient > max(wanted, _RANGE * self._scale)
        distance = gradient / wanted if wanted else math.inf
        return Step(
            self._residual, gradient, distance, ends_run=self.is_over or self._working.is_due
        )
