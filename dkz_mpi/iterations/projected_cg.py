"""Least squares within bounds: conjugate gradients on a face of the box, with projected searches.

The rule for leaving a face is Dostál's proportioning. Every iterate is within the bounds, and the
test is that of LSQR, on the projected gradient.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from dkz_mpi.accuracy.error_bound import ErrorBound, SigmaMin
from dkz_mpi.accuracy.objective import Objective, hessian_product
from dkz_mpi.iterations.quasi_newton import QuasiNewton, reduced
from dkz_mpi.iterations.restarts import restarted
from dkz_mpi.iterations.working_set import WorkingSet
from dkz_mpi.krylov.cg import ConjugateGradients
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.patience import Stagnation
from dkz_mpi.monitor.state import Step
from dkz_mpi.parallel.requests import Reply
from dkz_mpi.precondition.diagonal import Preconditioning
from dkz_mpi.result import Status
from dkz_mpi.rows.select import combine, dot
from dkz_mpi.system import Array

_SEARCH_STEPS = 4
_FRUITLESS = 20  # runs to their end that do not halve the gradient
# Each release from a face makes the next one harder to earn. On an ill-conditioned system, early
# releases zigzag between faces for ever; this ends in solving each face exactly, as NNLS does.
_STRICTER, _STRICTEST = 1.3, 1e12


def projected_cg(
    monitor: Monitor, M: Preconditioning, sigma_min: SigmaMin | None, is_steady: bool
) -> Status:
    """Given ``sigma_min``, it goes on until that bounds the error of x.

    Quasi-Newton steps look for the right face, unless the pace ``is_steady``, as a caller needs it
    who stops early to regularise.
    """
    method = _ProjectedCg(monitor, M, sigma_min, is_steady)
    return restarted(monitor, method.judge, method.run)


class _ProjectedCg:
    """A run stays on one face. Its vectors are for the scaled columns, and its gradient is divided
    by a ``scale``, so that all squares stay in range."""

    def __init__(
        self, monitor: Monitor, M: Preconditioning, sigma_min: SigmaMin | None, is_steady: bool
    ) -> None:
        assert monitor.point.bounds is not None
        self._monitor, self._M, self._x = monitor, M, monitor.point.x
        self._objective = Objective(monitor)
        self._bound = sigma_min and ErrorBound(monitor, self._objective, sigma_min)
        self._lower, self._upper = (np.broadcast_to(v, len(self._x)) for v in monitor.point.bounds)
        self._working = WorkingSet(monitor)
        self._may_hurry = not (is_steady or M.has_preconditioner)
        self._quasi_newton: QuasiNewton | None = None
        self._runs, self._proportion, self._stagnation = 0, 1.0, Stagnation()
        self._is_exhausted = False
        """Whether the last run's recurrence has passed the test."""
        self._origin = self._descent = self._x[:0]
        self._known: Reply | None = None
        """The measurement with which a search has ended."""

    def judge(self) -> Status | None:
        monitor, objective, is_exhausted = self._monitor, self._objective, self._is_exhausted
        known = None if self._working.is_due else self._known
        self._descent, self._known = objective.descent(known), None
        if known and self._working.is_in_use:  # so its gradient is only a part
            return None
        self._working.review(self._descent * objective.unit_scales, is_exhausted)
        direction = monitor.point.projected(self._descent)
        gradient = objective.gradient_norm(direction)
        # At rounding level the searches hit bounds at random, and no recurrence runs out.
        is_rounding = is_exhausted or gradient <= objective.rounding() / 16
        status = objective.test(direction, is_rounding)
        status = monitor.verdict() or status
        if self._bound:
            moved = objective.scaled_norm(self._x - self._origin) if is_exhausted else math.inf
            status, self._origin = self._bound.judge(status, direction, moved), self._x.copy()
        if is_exhausted or (is_rounding and not self._bound):
            self._stagnation.see(gradient)
        is_stuck = self._stagnation.count > _FRUITLESS and not monitor.goal.is_fixed_count
        return status or (monitor.stalled() if is_stuck else None)

    def run(self) -> Iterator[Step]:
        """The first face may be the right one. If it is not, quasi-Newton steps look for that."""
        monitor, objective, scales = self._monitor, self._objective, self._M.scales
        descent = self._working.within(self._descent) * scales / objective.factor
        self._runs += 1
        if not (scale := monitor.space.norm(monitor.point.projected(descent))):
            return iter([Step(monitor.point.residual, ends_run=True)])
        monitor.calibrate(objective.residual)
        if self._runs == 2 and self._may_hurry and not self._is_exhausted:
            self._quasi_newton = QuasiNewton(monitor, objective, scales, self._working)
        if self._quasi_newton and not self._quasi_newton.is_over:
            return self._quasi_newton.run(descent / scale, scale)
        self._quasi_newton = None
        return self._on_face(descent / scale, scale)

    def _on_face(self, r: Array, scale: float) -> Iterator[Step]:
        """Conjugate gradients from the descent direction r, until a bound is met."""
        monitor, objective, M = self._monitor, self._objective, self._M
        space, direction = monitor.space, monitor.point.projected(r)
        face = (self._lower < self._x) & (self._x < self._upper)
        if has_released := self._should_leave(1.0, space.norm(direction * face) ** 2):
            self._proportion = min(self._proportion * _STRICTER, _STRICTEST)
            face |= direction != 0

        def multiply(p: Array) -> tuple[Array, float]:
            on_subset = self._working.is_in_use
            q, curvature = hessian_product(
                monitor.A, space, objective.damp, p * M.scales, on_subset
            )
            return self._working.within(q) * M.scales, curvature

        def precondition(r: Array) -> Array:
            # A preconditioner could turn an unknown just released back against its bound.
            if has_released or not M.has_preconditioner:
                return np.asarray(r * face)
            return np.asarray(M.apply(r * face * M.lengths) * M.lengths * face)

        cg, residual = ConjugateGradients(space, multiply, r, precondition), objective.residual
        self._is_exhausted = False
        while True:
            alpha, before = cg.step_length(), cg.rz
            z = cg.p * M.scales
            rooms = self._rooms(z)
            room = space.least(rooms.min(initial=np.inf))
            if room < alpha * scale:
                self._search(cg, z, scale, rooms, room)
                distance = scale / (objective.rtol * objective.residual or 1)
                yield Step(objective.residual, scale, distance, ends_run=True)
                return
            self._move(self._x, alpha * scale, z)
            stretch = math.sqrt(cg.pp / before) if before else 1.0
            cg.advance()
            residual = reduced(residual, math.sqrt(alpha * before) * scale, objective.residual)
            free, projected = r * face, monitor.point.projected(r)
            inside, square = space.sums(dot(free, free), dot(projected, projected))
            gradient, wanted = math.sqrt(square) * scale, self._wanted(residual, stretch, scale)
            self._is_exhausted = alpha == 0 or (
                gradient <= wanted
                and scale * space.norm(projected * M.lengths * objective.unit_scales) <= wanted
            )
            is_over = self._is_exhausted or (has_released and M.has_preconditioner)
            is_over = is_over or self._should_leave(square, inside) or not inside > 1e-28
            distance = gradient / wanted if wanted else math.inf
            yield Step(residual, gradient, distance, ends_run=is_over)

    def _wanted(self, residual: float, stretch: float, scale: float) -> float:
        """The norm of the gradient at which a run ends.

        It is well below the test, since no estimate of the condition says how much that hides. As
        in `GolubKahan.error_bound`, a direction with a large ``stretch`` shows that little is left.
        """
        wanted = self._objective.rtol * residual / 2
        if self._bound is None:
            return wanted
        enough = self._bound.allowed * self._bound.sigma_min.value**2 * max(stretch, 1.0)
        return max(min(wanted, enough), 2e-14 * scale)

    def _should_leave(self, projected_square: float, free_square: float) -> bool:
        """Whether the unknowns at their bounds promise much more than the free ones."""
        return projected_square > (1 + self._proportion) * free_square

    def _rooms(self, z: Array) -> Array:
        """How far each unknown lets x move along z."""
        gap = np.where(z < 0, self._lower, self._upper) - self._x
        with np.errstate(over="ignore"):
            return np.asarray(np.divide(gap, z, out=np.full(len(z), np.inf), where=z != 0))

    def _move(self, origin: Array, step: float, z: Array) -> None:
        combine(self._x, 1.0, origin, step, z)
        np.clip(self._x, self._lower, self._upper, out=self._x)

    def _search(
        self, cg: ConjugateGradients, z: Array, scale: float, rooms: Array, room: float
    ) -> None:
        """Take a projected step that gains more than stopping at the first bound, or stop there."""
        monitor, objective, x, M = self._monitor, self._objective, self._x, self._M
        origin, step = x.copy(), cg.alpha * scale
        gain = room / scale * (cg.rz - room / scale * cg.curvature / 2)
        for _ in range(_SEARCH_STEPS):
            self._move(origin, step, z)
            reply = monitor.A.residual(x, objective.factor, on_subset=self._working.is_in_use)
            reply, descent = reply._replace(vector=reply.vector.copy()), reply.vector
            # For a quadratic the trapezoid rule is exact, and it has no cancellation.
            there = objective.with_damping(descent) * M.scales / (objective.factor * scale)
            if monitor.space.dot((cg.r + there) / 2, (x - origin) * M.lengths / scale) >= gain:
                self._known = reply
                return
            step = room + (step - room) / 4
        self._move(origin, room, z)
        np.copyto(x, np.where(z < 0, self._lower, self._upper), where=rooms == room)
