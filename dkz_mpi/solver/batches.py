"""Many right-hand sides that share a factor: `Refinement` on a whole batch of them at once.

The products are matrix by matrix, so a column costs no Python. One that does not pass every test
within a few steps is left to a solve of its own.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from dkz_mpi.kernels.columns import positions
from dkz_mpi.kernels.select import EPSILON
from dkz_mpi.network.route import Route
from dkz_mpi.options import Goal
from dkz_mpi.result import Outcomes, Status
from dkz_mpi.solver.monitor import Start
from dkz_mpi.solver.objective import accuracy
from dkz_mpi.solver.preconditioners.findings import Findings
from dkz_mpi.solver.preconditioners.pooling import stored_blocks
from dkz_mpi.solver.right_sides import RightSides, column_squares
from dkz_mpi.system import Array

_STEPS = 3
_ENTRIES, _CHUNK = 1 << 19, 1 << 18  # of a batch of x, and of a batch's residuals at a time
_SAFE = 1e100  # beyond it, or its inverse, the squares here may leave the range


class Batches:
    """Every rank makes one. The rest is collective over the team."""

    def __init__(
        self, route: Route, sides: RightSides, findings: Findings, goal: Goal, start: Start
    ) -> None:
        self._route, self._sides, self._findings, self._goal, self._start = (
            route,
            sides,
            findings,
            goal,
            start,
        )
        self._measure = route.shared(self._measure_everywhere)
        self.width = max(8, min(_ENTRIES // route.network.unknowns, _CHUNK // 16))
        is_brief = goal.maxiter is not None and (
            goal.maxiter <= _STEPS or goal.rtol == goal.atol == 0
        )
        self.suit = not is_brief and start.bounds is None and goal.noise is None

    def solve(self, part: slice, x: Array, outcomes: Outcomes, minima: Array) -> list[int]:
        """Solve some columns of ``x`` in place, as far as that goes well. Returns the others."""
        space, goal, x0 = self._route.space, self._goal, self._start.x0
        whole, rhs_norms = space.ownership.whole, self._sides.norms[part]
        now, lengths = whole(np.array(x[:, part])), whole(self._findings.lengths)[:, None]
        centre = (
            None if x0 is None else whole(np.array(x0[:, part] if x0.ndim > 1 else x0[:, None]))
        )
        is_zero = x0 is None and self._start.x is None
        for steps in range(_STEPS + 1):
            measured = self._measure(part, None if is_zero and not steps else now, centre)
            now, passed, figures = space.decide(
                partial(self._advance, steps, now, centre, lengths, rhs_norms, *measured)
            )
            if figures:
                break
        x[:, part] = space.ownership.part_of(now)
        outcomes.residual_norm[part], minima[part], outcomes.gradient_norm[part] = figures
        tolerance = -1.0 if goal.damp else np.maximum(goal.rtol * rhs_norms, goal.atol)
        statuses = np.array([Status.LEAST_SQUARES, Status.CONVERGED], object)
        outcomes.status[part] = statuses[(figures[0] <= tolerance).astype(int)]
        outcomes.method[part] = "lsq"
        outcomes.iterations[part] += steps * ((rhs_norms > 0) | (not is_zero))
        return (part.start + np.flatnonzero(~passed)).tolist()  # type: ignore[no-any-return]

    def _advance(
        self,
        steps: int,
        x: Array,
        centre: Array | None,
        lengths: Array,
        rhs_norms: Array,
        descent: Array,
        plain: Array,
        residuals: Array,
    ) -> tuple[Array, Array, tuple[Array, ...]]:
        """On the coordinator: the next x, the columns that pass, and at the end their figures."""
        triangle, offset = self._findings.factor.triangle, x if centre is None else x - centre
        assert triangle is not None
        if damp := self._findings.damp:
            descent -= damp * damp * offset
            residuals = np.hypot(residuals, damp * np.sqrt(column_squares(offset)))
        scales, is_nearest = triangle.scales[:, None], self._goal.min_norm and triangle.null
        step = triangle.solve(descent * scales, offset * lengths if is_nearest else None)
        passed = np.zeros(len(rhs_norms), bool)
        if steps:
            passed = self._passed(x * lengths, step, descent * scales, residuals, rhs_norms)
        if steps < _STEPS and not passed.all():
            return x + step * scales, passed, ()
        return x, passed, (plain, residuals, np.sqrt(column_squares(descent)))

    def _passed(
        self, x: Array, step: Array, pulls: Array, residuals: Array, rhs_norms: Array
    ) -> Array:
        """The tests of `Refinement` in plain precision, for unit columns."""
        least, rtol = self._findings.factor.least, self._goal.rtol
        size = np.sqrt(column_squares(x))
        allowed = accuracy(rtol) / 2 * size + 2 * EPSILON * rhs_norms
        rounding = EPSILON * (rhs_norms + np.abs(x).sum(axis=0))
        noise = (rounding + EPSILON * residuals / least) / least
        is_orthogonal = np.abs(pulls).max(axis=0) <= np.maximum(rtol * residuals, rounding)
        is_accurate = np.sqrt(column_squares(step)) <= allowed / 50 + 2 * EPSILON * rhs_norms
        in_range = (rhs_norms == 0) | ((rhs_norms > 1 / _SAFE) & (rhs_norms < _SAFE))
        return np.asarray(
            is_orthogonal & is_accurate & (noise <= allowed / 5) & in_range & (rtol > 4 * EPSILON)
        )

    def _measure_everywhere(
        self, part: slice, x: Array | None, centre: Array | None
    ) -> tuple[Array, Array, Array]:
        """For whole vectors: ``A^H W r``, and the norms of r without and with the
        penalty's rows."""
        route, n, width = self._route, self._route.network.unknowns, part.stop - part.start
        with route.world.together():
            sums = np.zeros((n + 2, width), route.dtype)
            for block in stored_blocks(route):
                places, b = positions(block.numbers, range(n)), self._sides.of(block, part)
                if x is None and b is None:
                    continue
                moved = x if x is None or b is not None or centre is None else x - centre
                mine: Any = None if moved is None else moved[places]
                for rows, A in block.chunks(max(_CHUNK // width, n)):
                    r: Any = 0 if b is None else b[rows]
                    if mine is not None:
                        image = A @ mine
                        r = np.subtract(r, image, out=image)
                    roots = None if block.scales is None else block.scales[rows]
                    sums[n + block.is_penalty] += column_squares(r, roots)
                    r = r if roots is None else r * (roots * roots)[:, None]
                    sums[:n][places] += (A.conj() if block.is_complex else A).T @ r
        route.world.reduce(sums)
        return sums[:n], np.sqrt(sums[n].real), np.sqrt(sums[n].real + sums[n + 1].real)
