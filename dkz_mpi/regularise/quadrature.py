"""The fit for all plain dampings at once, from one run of Golub and Kahan's process.

A run for the residual r gives Gauss's lower and Radau's upper bound on the least objective,
``damp^2 r^H (A A^H + damp^2)^-1 r`` (Golub and von Matt, 1997). A run for random signs gives
the trace in the same way. All is collective over the team.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dkz_mpi.krylov.golub_kahan import GolubKahan
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.parallel.cancellable import check_interrupt
from dkz_mpi.parallel.requests import RowVector
from dkz_mpi.precondition.diagonal import unscaled
from dkz_mpi.regularise.search import NO_BETTER, Criterion, Curve, grid
from dkz_mpi.system import Array


class _Bidiagonal:
    """The process from the rows' vector r, of which it keeps only the bidiagonal B."""

    def __init__(self, cache: MatrixCache, r: RowVector, u: RowVector) -> None:
        A, space, M = cache.ranks.route.A, cache.ranks.space, unscaled(cache)
        self._x, self.scale = space.zeros(), float(M.scales)
        self.norm = norm = A.kept_residual(self._x, 0.0, r).norm
        factor = 1 / (norm or 1)
        descent = A.kept_residual(self._x, factor, r).vector
        self.run = GolubKahan(
            A, space, M, descent=descent, residual=norm, factor=factor, grams=cache.grams, r=r, u=u
        )
        self._entries = [self.run.alpha]

    def extend(self, steps: int) -> None:
        while self.run.steps < steps and not self.run.is_spent:
            self.run.step(self._x)
            self._entries += self.run.beta, self.run.alpha

    def at(self, weights: Array, from_below: bool = False) -> tuple[Array, Array]:
        """The squared residual, and a bound on the objective, both for ``|r| = 1``."""
        from scipy.linalg import solve_banded

        # damp s + B y = e_1 and B^T s - damp y = 0, where damp s is the residual. With s and y
        # interleaved this is tridiagonal, and so is the system of all weights together.
        damps, entries = weights * self.scale, self._entries if from_below else self._entries[:-1]
        bands, sides = np.zeros((3, len(damps), len(entries) + 1)), np.eye(1, len(entries) + 1)
        bands[0, :, 1:] = bands[2, :, :-1] = entries
        bands[1, :, ::2], bands[1, :, 1::2] = damps[:, None], -damps[:, None]
        found = solve_banded(
            (1, 1), bands.reshape(3, -1), np.tile(sides[0], len(damps)), check_finite=False
        )
        squares = (found.reshape(len(damps), -1) * damps[:, None]) ** 2
        return squares[:, ::2].sum(axis=1), squares.sum(axis=1)

    def is_settled(self, weight: float) -> bool:
        """Whether its bounds agree to five digits of both what is fitted and what is left.

        A minimum shows by the rise beyond it, so they must also agree to three at a lower weight.
        """
        weights, tolerances = np.array([weight, weight / 2.5]), np.array([1e-5, 1e-3])
        (square, upper), lower = self.at(weights), self.at(weights, from_below=True)[1]
        is_exact = self.run.is_spent and not self.run.is_on_grams
        return is_exact or all(upper - lower <= tolerances * np.minimum(square, 1 - upper))


def by_quadrature(
    cache: MatrixCache,
    x0: Array,
    zero_rows: float,
    criterion: Criterion,
    is_slow: Callable[[float, int], bool],
) -> Curve | None:
    """Run until the best weight can be trusted. None once that ``is_slow(weight, steps)``."""
    space, is_scored = cache.ranks.space, not criterion.noise
    cache.grams.make(cache.lengths)
    cache.ranks.route.A.residual(x0)
    runs = [_Bidiagonal(cache, RowVector.RESIDUAL, RowVector.U)]
    if is_scored:
        runs.append(_Bidiagonal(cache, RowVector.SIGNS, RowVector.PROBE))
    b, z = runs[0], runs[-1]

    def at(weights: Array) -> tuple[Array, Array]:
        residual = np.hypot(b.norm * np.sqrt(b.at(weights)[0]), criterion.withheld)
        return residual, zero_rows + z.norm**2 * z.at(weights)[1]

    steps, horizon, sigma_min = 24, 0, math.inf  # the second is the fewest that it must take
    while True:
        for each in runs:
            each.extend(steps)
        before, sigma_min = sigma_min, min(1, *(each.run.sigma_min or 1 for each in runs))
        weights = grid(sigma_min / b.scale, cache.norms.frobenius or 1)
        fit = at(weights)
        losses, freedom = space.agreed((criterion.loss(*fit), fit[1][0]))
        weight = float(weights[losses.argmin()])
        if sigma_min > 0.95 * before and criterion.leaves_directions(freedom):
            horizon = 2 * steps  # the least Ritz value stays put at a gap, with more beyond it
        if is_scored and losses[-1] < NO_BETTER * losses.min():
            horizon = max(horizon, 200)  # any dip there is must lie further down
        is_spent = all(each.run.is_spent for each in runs)
        is_settled = space.agreed(all(each.is_settled(weight) for each in runs))
        if is_settled and (is_spent or steps >= horizon):
            # With noise, the squared cosine between a column and the residual is about 1 / m. If
            # those too short for this weight would fit far more, the score falls further down.
            cosines = (b.run.cosine * b.run.direction * cache.unit_scales)[
                cache.lengths < weight / 2
            ]
            count, squares = space.sums(len(cosines), float(np.vdot(cosines, cosines).real))
            if not (is_scored and squares * criterion.measurements > 1.5 * count + 10):
                return Curve(at, weights)
        check_interrupt(space)
        if is_spent or is_slow(weight, steps):
            return None
        steps += steps // 6
