"""The fit for all plain dampings at once, from one run of Golub and Kahan's process.

A run for the residual r gives Gauss's lower and Radau's upper bound on the least objective,
``damp^2 r^H (A A^H + damp^2)^-1 r`` (Golub and von Matt, 1997). Runs for the `probes` give the
trace in the same way. All is collective over the team.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dkz_mpi.krylov.golub_kahan import GolubKahan
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.parallel.cancellable import check_interrupt
from dkz_mpi.precondition.diagonal import unscaled
from dkz_mpi.regularise.probes import TraceProbes
from dkz_mpi.regularise.search import MARGIN, NO_BETTER, Criterion, Curve, Fit, grid
from dkz_mpi.system import Array


class _Bidiagonal:
    """The process for one lane's residual at x0, of which it keeps only the bidiagonal B."""

    def __init__(self, cache: MatrixCache, lane: int, x0: Array) -> None:
        self._route, self._lane, M = cache.ranks.route, lane, unscaled(cache)
        self._route.lane, self.scale = lane, float(M.scales)
        A, space = self._route.A, self._route.space
        is_zero = not space.norm(x0)
        self.norm = A.residual(x0, is_zero=is_zero).norm
        factor = 1 / (self.norm or 1)
        descent = A.residual(x0, factor, is_zero=is_zero).vector
        self.run = GolubKahan(
            A, space, M, descent=descent, residual=self.norm, factor=factor, grams=cache.grams
        )
        self._entries, self._x = [self.run.alpha], space.zeros()

    def extend(self, steps: int) -> None:
        self._route.lane = self._lane
        while self.run.steps < steps and not self.run.is_spent:
            self.run.step(self._x)
            self._entries += self.run.beta, self.run.alpha
        self._route.lane = 0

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
        """Whether its bounds agree to three digits of both what is fitted and what is left."""
        weights = np.array([weight])
        (square, upper), lower = self.at(weights), self.at(weights, from_below=True)[1]
        is_exact = self.run.is_spent and not self.run.is_on_grams
        return is_exact or bool(upper - lower <= 1e-3 * min(square, 1 - upper))


def by_quadrature(
    cache: MatrixCache,
    x0: Array,
    probes: TraceProbes,
    criterion: Criterion,
    is_slow: Callable[[float, int], bool],
) -> Curve | None:
    """Run until the best weight can be trusted. None once that ``is_slow(weight, steps)``."""
    space, m = cache.ranks.space, criterion.measurements
    cache.grams.make(cache.lengths)
    starts = [x0, *(probes.start(lane) for lane in probes.lanes)]
    b, *others = runs = [_Bidiagonal(cache, lane, start) for lane, start in enumerate(starts)]

    def at(weights: Array) -> Fit:
        if probes.are_on_penalty:  # trace(H) is the mean of |A z|^2 objective / damp^2
            fitted = [(z.norm / weights) ** 2 * z.at(weights, True)[1] for z in others]
            freedoms = [m - each for each in fitted]
        else:  # a probe is 0 in the rows that A leaves out, each of which is a degree of freedom
            freedoms = [m - round(z.norm**2) + z.norm**2 * z.at(weights)[1] for z in others]
        freedom = np.mean(freedoms, axis=0) if others else weights * np.nan
        return Fit(b.norm * np.sqrt(b.at(weights)[0]), freedom)

    steps, horizon = (20, 24) if others else (8, 0)  # the second is the fewest that it must take
    lowest, highest = math.inf, (cache.norms.frobenius or 1) * MARGIN**1.5
    while True:
        for each in runs:
            each.extend(steps)
        sigma_min = min(each.run.sigma_min for each in runs)
        before, lowest = lowest, min(sigma_min or 1, 1) / b.scale / MARGIN
        weights = grid(lowest, highest, 4)
        fit = at(weights)
        losses, freedom = space.agreed((criterion.loss(fit), fit.freedom[0]))
        # A minimum shows by the rise beyond it.
        weight = float(weights[losses.argmin()]) / (3 if others else 1.4)
        if others and lowest > 0.95 * before and criterion.leaves_directions(freedom):
            horizon = 2 * steps  # the least Ritz value stays put at a gap, with more beyond it
        if others and losses[-1] < NO_BETTER * losses.min():
            horizon = max(horizon, 200)  # any dip there is must lie further down
        is_spent = all(each.run.is_spent for each in runs)
        is_settled = space.agreed(all(each.is_settled(weight) for each in runs))
        is_far_enough = is_settled and (is_spent or steps >= horizon)
        if is_far_enough and not (others and _overlooks_columns(cache, b.run, weight, m)):
            return Curve(at, lowest, highest)
        check_interrupt(space)
        if is_spent or is_slow(weight, steps):
            return None
        steps += max(4, steps // 6)


def _overlooks_columns(cache: MatrixCache, run: GolubKahan, weight: float, m: int) -> bool:
    """Whether columns too short for this weight would fit far more than noise would let them.

    With noise, each squared cosine between a column and the residual is about 1 / m.
    """
    cosines = (run.cosine * run.direction * cache.unit_scales)[cache.lengths < weight]
    count, squares = cache.ranks.space.sums(len(cosines), float(np.vdot(cosines, cosines).real))
    return squares * m > 1.5 * count + 10
