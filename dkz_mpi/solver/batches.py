"""Many right-hand sides that share a factor: its corrections for a whole batch of them at once.

The products are matrix by matrix, so a column costs no Python. One that does not pass the rule
within a few steps, in double precision, is left to a solve of its own.
"""

from __future__ import annotations

import numpy as np

from dkz_mpi.accuracy import criteria
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.norms import by_rows
from dkz_mpi.options import Goal
from dkz_mpi.parallel.local_rows import CHUNK, column_squares
from dkz_mpi.posing.right_sides import RightSides
from dkz_mpi.posing.starting import Start
from dkz_mpi.precondition.base import Factor
from dkz_mpi.result import Outcomes, Status
from dkz_mpi.rows.select import SAFE_TO_SQUARE
from dkz_mpi.system import Array

_STEPS = 3  # of iterative refinement
_ENTRIES = 1 << 19  # of a batch of x


class Batches:
    """Iterative refinement for ``width`` columns of b at once. Every rank makes one. Collective."""

    def __init__(self, sides: RightSides, cache: MatrixCache, goal: Goal, start: Start) -> None:
        self._sides, self._cache, self._goal, self._start = sides, cache, goal, start
        self._space = cache.ranks.space
        self._measure = cache.ranks.route.shared(self._measure_everywhere)
        self.width = max(8, min(_ENTRIES // cache.traits.shape[1], CHUNK // 16))
        is_brief = goal.maxiter is not None and (goal.maxiter <= _STEPS or goal.is_fixed_count)
        self.is_applicable = not is_brief and start.bounds is None and goal.noise is None
        self.is_applicable = self.is_applicable and not start.is_arbitrary

    def solve(
        self, factor: Factor, part: slice, x: Array, outcomes: Outcomes, minima: Array
    ) -> list[int]:
        """Solve some columns of ``x`` in place, as far as that goes well. Returns the others."""
        goal, x0, damp = self._goal, self._start.x0, self._cache.damp
        estimate, rhs_norms = np.array(x[:, part]), self._sides.norms[part]
        centre = None if x0 is None else np.array(x0[:, part] if x0.ndim > 1 else x0[:, None])
        is_zero, passed = x0 is None and self._start.x is None, np.zeros(len(rhs_norms), bool)
        like = None if centre is None else centre[:0]
        for steps in range(_STEPS + 1):
            has_moved = bool(steps) or not is_zero
            # descent = A^H W (b - A x) - damp^2 (x - x0), and then x += (A^H A)^+ descent
            descent, data_residuals, residuals = self._measure(
                part, like, has_moved, x=estimate, centre=centre
            )
            offset = estimate if centre is None else estimate - centre
            if damp:
                descent -= damp * damp * offset
                residuals = np.hypot(residuals, damp * self._norms(offset))
            step = factor.correct(descent, offset if goal.min_norm or damp else None)
            if steps:
                passed = self._passed(factor, (estimate, step, descent), residuals, rhs_norms)
            if steps == _STEPS or passed.all():
                break
            estimate = estimate + step
        x[:, part], minima[part] = estimate, residuals
        outcomes.residual_norm[part] = data_residuals
        outcomes.gradient_norm[part] = self._norms(descent)
        tolerance = -1.0 if goal.damp else np.maximum(goal.rtol * rhs_norms, goal.atol)
        statuses = np.array([Status.LEAST_SQUARES, Status.CONVERGED], object)
        outcomes.status[part] = statuses[(data_residuals <= tolerance).astype(int)]
        outcomes.method[part] = "lsq"
        # With b = 0, a start from 0 is the answer already.
        outcomes.iterations[part] += np.where(rhs_norms > 0, steps, 0) if is_zero else steps
        return (part.start + np.flatnonzero(~passed)).tolist()  # type: ignore[no-any-return]

    def _norms(self, x: Array, scales: Array | None = None) -> Array:
        return np.sqrt(self._space.total(column_squares(x, scales)))

    def _passed(
        self, factor: Factor, vectors: tuple[Array, ...], residuals: Array, rhs_norms: Array
    ) -> Array:
        """Flag the columns that pass the stopping rule. ``vectors`` are x, its step and descent."""
        (x, step, descent), cache, rtol = vectors, self._cache, self._goal.rtol
        total, lengths = self._space.total, cache.lengths
        allowed = criteria.allowed_error(rtol, self._norms(x, lengths), rhs_norms)
        terms = total(np.abs(by_rows(lengths, x)).sum(axis=0))
        rounding = criteria.residual_rounding(cache.traits.precision, rhs_norms, terms)
        gradients = total(np.abs(by_rows(cache.unit_scales, descent)).max(axis=0, initial=0), "MAX")
        bound = criteria.rounding_bound(rounding, residuals, factor.spectrum.sigma_min)
        return np.asarray(
            criteria.is_orthogonal(gradients, residuals, rtol, rounding)
            & (self._norms(step, lengths) <= criteria.stricter(allowed, rhs_norms))
            & criteria.is_above_rounding(allowed, bound)
            & criteria.is_reachable(rtol)
            & ((rhs_norms == 0) | ((rhs_norms > 1 / SAFE_TO_SQUARE) & (rhs_norms < SAFE_TO_SQUARE)))
        )

    def _measure_everywhere(
        self,
        part: slice,
        like: Array | None,
        has_moved: bool,
        x: Array | None = None,
        centre: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        """Return `LocalRows.gradients` for some columns. ``like`` is the centre with no rows."""
        x = np.empty((0, part.stop - part.start), self._space.dtype) if x is None else x
        return self._cache.ranks.local_rows.gradients(
            lambda block: self._sides.of(block, part),
            x,
            like if centre is None else centre,
            has_moved,
        )
