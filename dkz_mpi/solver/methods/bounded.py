"""Least squares within bounds: conjugate gradients on a face of the box, with projected searches.

The rule for leaving a face is Dostál's proportioning. Every iterate is within the bounds.
"""

from __future__ import annotations

import math

import numpy as np

from dkz_mpi.kernels.select import combine, dot
from dkz_mpi.network import orders
from dkz_mpi.network.orders import Asking, Reply
from dkz_mpi.result import Status
from dkz_mpi.solver.methods.quasi_newton import QuasiNewton
from dkz_mpi.solver.methods.working_set import WorkingSet
from dkz_mpi.solver.preconditioners.face import Preconditioner
from dkz_mpi.solver.state.forecast import Step
from dkz_mpi.solver.state.monitor import Monitor
from dkz_mpi.solver.state.patience import Fruitless
from dkz_mpi.solver.verdict.by_bound import Bound
from dkz_mpi.solver.verdict.objective import Objective, curvature_along
from dkz_mpi.system import Array

_SEARCH_STEPS = 4
_MARGIN = 0.5
_FRUITLESS = 20  # runs to their end that do not halve the gradient
# Each release from a face makes the next one harder to earn. On an ill-conditioned system, early
# releases zigzag between faces for ever; this ends in solving each face exactly, as NNLS does.
_STRICTER, _STRICTEST = 1.3, 1e12


class Faces:
    """A run stays on one face. The test is that of `Lsqr`, on the projected gradient.

    r and p are for the scaled columns, and divided by ``scale``, so that all squares stay in range.
    """

    def __init__(
        self,
        monitor: Monitor,
        objective: Objective,
        bound: Bound | None,
        preconditioner: Preconditioner,
    ) -> None:
        assert monitor.point.bounds is not None
        self._monitor, self._objective, self._x = monitor, objective, monitor.point.x
        self._preconditioner, self._scales = preconditioner, preconditioner.scales
        self._to_unit = objective.unit_scales / np.where(self._scales, self._scales, 1)
        self._lower, self._upper = (
            np.broadcast_to(side, len(self._x)) for side in monitor.point.bounds
        )
        self._bound, self._origin = bound, self._x[:0]
        self._working = WorkingSet(monitor)
        self._finder: QuasiNewton | None = None
        self._runs, self._proportion, self._fruitless = 0, 1.0, Fruitless()
        self.is_running = self._exhausted = self._has_released = False
        self._descent = self._face = self._r = self._p = self._z = self._x[:0]
        self._known: Reply | None = None
        """The measurement with which a search has ended."""
        self._scale = self._rr = self._residual = 0.0

    def judge(self) -> Asking[Status | None]:
        objective = self._objective
        known = None if self._working.is_due else self._known
        self._descent, self._known = (yield from objective.descent(known)), None
        if known and self._working.is_in_use:  # so its gradient is only a part
            return None
        self._working.review(self._descent * objective.unit_scales, self._exhausted)
        direction = self._monitor.point.projected(self._descent)
        pull = objective.pull(direction)
        # At rounding level the searches hit bounds at random, and no recurrence runs out.
        is_exhausted = self._exhausted or pull <= objective.rounding() / 16
        status = objective.test(direction, is_exhausted)
        ending = self._monitor.verdict() or status
        if self._bound:
            moved = objective.scaled_norm(self._x - self._origin) if self._exhausted else math.inf
            ending, self._origin = self._bound.judge(ending, direction, moved), self._x.copy()
        if ending:
            return ending
        if self._exhausted or (is_exhausted and not self._bound):
            self._fruitless.see(pull)
        is_stuck = self._fruitless.count > _FRUITLESS and not self._monitor.goal.is_fixed_count
        return Status.STALLED if is_stuck else None

    def step(self) -> Asking[Step]:
        if not self.is_running:
            self._enter(self._working.within(self._descent) * self._scales / self._objective.factor)
        if finder := self._finder:
            step = yield from finder.step()
            self.is_running, self._finder = finder.is_running, None if finder.is_over else finder
            return step
        return (
            (yield from self._descend()) if self.is_running else Step(self._monitor.point.residual)
        )

    def _enter(self, descent: Array) -> None:
        """The first face may be the right one. If it is not, quasi-Newton steps look for that.

        But a caller who stops early to regularise counts on a steady pace.
        """
        self._runs, goal = self._runs + 1, self._monitor.goal
        may_hurry = goal.maxiter is None and goal.noise is None and not self._exhausted
        if self._runs == 2 and may_hurry and self._preconditioner.is_diagonal:
            self._finder = QuasiNewton(self._monitor, self._objective, self._scales, self._working)
        if self._finder and not self._finder.enter(descent):
            self._finder = None
        self.is_running = self._finder is not None or self._enter_face(descent)

    def _preconditioned(self, free: Array) -> Array:
        """It could turn an unknown that has just been released back against its bound."""
        if self._preconditioner.is_diagonal or self._has_released:
            return free
        lengths = self._objective.lengths
        return np.asarray(self._preconditioner.apply(free * lengths) * lengths * self._face)

    def _enter_face(self, descent: Array) -> bool:
        """Returns False if there is no way down."""
        monitor, space = self._monitor, self._monitor.space
        direction = monitor.point.projected(descent)
        if not (scale := space.norm(direction)):
            return False
        self._face = (self._lower < self._x) & (self._x < self._upper)
        self._has_released = self._should_leave(
            1.0, (space.norm(direction * self._face) / scale) ** 2
        )
        if self._has_released:
            self._proportion = min(self._proportion * _STRICTER, _STRICTEST)
            self._face |= direction != 0
        self._r, free, self._scale = descent / scale, direction * self._face / scale, scale
        self._p, self._exhausted = self._preconditioned(free), False
        self._rr, self._residual = space.dot(free, self._p), self._objective.residual
        monitor.forecast.calibrate(self._residual)
        return True

    def _descend(self) -> Asking[Step]:
        """One iteration of CG on the face, or the search that leaves it."""
        space, objective, r, p = self._monitor.space, self._objective, self._r, self._p
        scale, rr = self._scale, self._rr
        z = self._z = p * self._scales
        q, curvature = yield from curvature_along(
            space, z, objective.damp, self._working.order(orders.CURVATURE)
        )
        alpha = rr / curvature if curvature > 0 else 0.0
        rooms = self._rooms(z)
        room = space.least(rooms.min(initial=np.inf))
        if room < alpha * scale:
            gain = room / scale * (rr - room / scale * curvature / 2)
            yield from self._search(alpha * scale, room, rooms == room, gain)
            self.is_running = False
            return Step(
                objective.residual,
                scale,
                distance=scale / (objective.rtol * objective.residual or 1),
            )
        self._move(self._x, alpha * scale)
        combine(r, 1.0, r, -alpha, self._working.within(q) * self._scales)
        drop = min(math.sqrt(alpha * rr) * scale / (self._residual or 1), 1.0)
        self._residual = max(self._residual * math.sqrt(1 - drop**2), 1e-8 * objective.residual)
        free, projected = r * self._face, self._monitor.point.projected(r)
        turned = self._preconditioned(free)
        self._rr, inside, square = space.sums(
            dot(free, turned), dot(free, free), dot(projected, projected)
        )
        gradient = math.sqrt(square) * scale
        # Aim well below the test, since no estimate of the condition says how much that hides.
        wanted = objective.rtol * self._residual * _MARGIN
        if self._bound:
            # As in `Bidiagonalisation.error`, a long direction shows that little is left.
            stretch = max(space.norm(p) / (math.sqrt(rr) or 1), 1.0) if gradient <= wanted else 1.0
            enough = self._bound.allowed * self._bound.weakest.least**2 * stretch
            wanted = max(min(wanted, enough), 2e-14 * scale)
        self._exhausted = alpha == 0 or (
            gradient <= wanted and scale * space.norm(projected * self._to_unit) <= wanted
        )
        is_over = self._has_released and not self._preconditioner.is_diagonal
        if self._exhausted or is_over or self._should_leave(square, inside) or not inside > 1e-28:
            self.is_running = False
        else:
            combine(p, 1.0, turned, self._rr / rr, p)
        return Step(self._residual, gradient, distance=gradient / wanted if wanted else math.inf)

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
            reply = yield self._working.order(orders.residual(factor=objective.factor)), x
            reply, pull = reply._replace(vector=reply.vector.copy()), reply.vector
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
                self._known = reply
                return
            step = room + (step - room) / 4
        self._move(origin, room)
        x[blockers] = np.where(self._p < 0, self._lower, self._upper)[blockers]
