"""Least squares within bounds: conjugate gradients on a face of the box, with projected searches.

The rule for leaving a face is Dostál's proportioning. Every iterate is within the bounds.
"""

from __future__ import annotations

import math

import numpy as np

from dkz_mpi.kernels.select import combine, dot
from dkz_mpi.network import orders
from dkz_mpi.network.orders import Asking
from dkz_mpi.result import Status
from dkz_mpi.solver.driver import Method
from dkz_mpi.solver.monitor import Monitor, Step
from dkz_mpi.solver.objective import Objective, curvature_along
from dkz_mpi.system import Array

_SEARCH_STEPS = 4
_MARGIN = 0.5
_FRUITLESS = 20  # runs to their end that do not halve the gradient
# Each release from a face makes the next one harder to earn. On an ill-conditioned system, early
# releases zigzag between faces for ever; this ends in solving each face exactly, as NNLS does.
_STRICTER, _STRICTEST = 1.3, 1e12


class Bounded(Method):
    """The test is that of `Lsqr`, on the projected gradient.

    r and p are for the scaled columns, and divided by ``scale``, so that all squares stay in range.
    """

    name = "lsq"

    def __init__(self, monitor: Monitor, unit_columns: bool = False) -> None:
        assert monitor.bounds is not None
        self._monitor, self._objective, self._x = monitor, Objective(monitor), monitor.x
        objective = self._objective
        self._scales = objective.unit_scales if unit_columns else 1 / max(objective.size, 1e-300)
        self._to_unit = 1.0 if unit_columns else objective.size * objective.unit_scales
        self._lower, self._upper = (np.broadcast_to(side, len(self._x)) for side in monitor.bounds)
        self._proportion = 1.0
        self._on_face = self._exhausted = False
        self._best_pull, self._fruitless = math.inf, 0

    def review(self) -> Asking[Status | None]:
        if self._on_face:
            return None
        objective = self._objective
        self._descent = yield from objective.descent()
        direction = self._monitor.projected(self._descent)
        pull = objective.pull(direction)
        # At rounding level the searches hit bounds at random, and no recurrence runs out.
        is_noise = pull <= objective.rounding() / 16
        if ending := objective.judge(direction, self._exhausted or is_noise):
            return ending
        if self._exhausted or is_noise:
            self._fruitless = 0 if pull < self._best_pull / 2 else self._fruitless + 1
            self._best_pull = min(self._best_pull, pull)
        return (
            Status.STALLED
            if self._fruitless > _FRUITLESS and not self._monitor.fixed_count
            else None
        )

    def step(self) -> Asking[Step | Status]:
        if not self._on_face:
            if ending := (yield from self.review()):
                return ending
            if not self._enter_face(self._descent * self._scales / self._objective.factor):
                return Step(self._monitor.residual)
        return (yield from self._descend())

    def _enter_face(self, descent: Array) -> bool:
        """Returns False if there is no way down."""
        monitor, space = self._monitor, self._monitor.space
        direction = monitor.projected(descent)
        if not (scale := space.norm(direction)):
            return False
        self._face = (self._lower < self._x) & (self._x < self._upper)
        if self._should_leave(1.0, (space.norm(direction * self._face) / scale) ** 2):
            self._proportion = min(self._proportion * _STRICTER, _STRICTEST)
            self._face |= direction != 0
        self._r, self._p, self._scale = descent / scale, direction * self._face / scale, scale
        self._rr, self._residual = space.dot(self._p, self._p), self._objective.residual
        self._on_face, self._exhausted = True, False
        monitor.calibrate(self._residual)
        return True

    def _descend(self) -> Asking[Step]:
        """One iteration of CG on the face, or the search that leaves it."""
        space, objective, r, p = self._monitor.space, self._objective, self._r, self._p
        scale, rr = self._scale, self._rr
        z = self._z = p * self._scales
        q, curvature = yield from curvature_along(space, z, objective.damp)
        alpha = rr / curvature if curvature > 0 else 0.0
        rooms = self._rooms(z)
        room = space.least(rooms.min(initial=np.inf))
        if room < alpha * scale:
            gain = room / scale * (rr - room / scale * curvature / 2)
            yield from self._search(alpha * scale, room, rooms == room, gain)
            self._on_face = False
            return Step(objective.residual, scale)
        self._move(self._x, alpha * scale)
        combine(r, 1.0, r, -alpha, q * self._scales)
        drop = min(math.sqrt(alpha * rr) * scale / (self._residual or 1), 1.0)
        self._residual = max(self._residual * math.sqrt(1 - drop**2), 1e-8 * objective.residual)
        free, projected = r * self._face, self._monitor.projected(r)
        self._rr, square = space.sums(dot(free, free), dot(projected, projected))
        gradient = math.sqrt(square) * scale
        # Aim well below the test, since no estimate of the condition says how much that hides.
        wanted = objective.rtol * self._residual * min(_MARGIN, objective.least)
        self._exhausted = alpha == 0 or (
            gradient <= wanted and scale * space.norm(projected * self._to_unit) <= wanted
        )
        if self._exhausted or self._should_leave(square, self._rr) or not self._rr > 1e-28:
            self._on_face = False
        else:
            combine(p, 1.0, free, self._rr / rr, p)
        return Step(self._residual, gradient)

    def _should_leave(self, projected_square: float, free_square: float) -> bool:
        """Whether the unknowns at their bounds promise much more than the free ones."""
        return projected_square > (1 + self._proportion) * free_square

    def _rooms(self, p: Array) -> Array:
        """How far each unknown lets x move along ``p``."""
        gap = np.where(p < 0, self._lower, self._upper) - self._x
        with np.errstate(over="ignore"):
            return np.asarray(np.divide(gap, p, out=np.full(len(p), np.inf), where=p != 0))

    def _move(self, origin: Array, step: float) -> None:
        combine(self._x, 1.0, origin, step, self._z)
        np.clip(self._x, self._lower, self._upper, out=self._x)

    def _search(self, step: float, room: float, blockers: Array, gain: float) -> Asking[None]:
        """Take a projected step that gains more than stopping at the first bound, or stop there."""
        objective, x, scale = self._objective, self._x, self._scale
        origin = x.copy()
        for _ in range(_SEARCH_STEPS):
            self._move(origin, step)
            pull = (yield orders.residual(factor=objective.factor), x).vector
            # For a quadratic the trapezoid rule is exact, and it has no cancellation.
            mean = (
                self._r + objective.with_damping(pull) * self._scales / (objective.factor * scale)
            ) / 2
            if (
                self._monitor.space.dot(
                    mean, (x - origin) / np.where(self._scales, self._scales, 1) / scale
                )
                >= gain
            ):
                return
            step = room + (step - room) / 4
        self._move(origin, room)
        x[blockers] = np.where(self._p < 0, self._lower, self._upper)[blockers]
