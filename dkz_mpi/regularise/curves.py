"""What a weight on the penalty would leave: the residual, and the trace of the hat matrix.

Three ways give that. Each is collective over the team, and the trace comes from seeded probes in
the last two: right-hand sides of random signs, in the lanes from 1 on.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dkz_mpi.krylov.golub_kahan import GolubKahan
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.parallel.cancellable import heed
from dkz_mpi.precondition.diagonal import unscaled
from dkz_mpi.system import Array

_SHIFT = 1e-13  # on a unit diagonal, where A and the penalty share null vectors
_SETTLED = 1e-3  # the share of a probe's or of b's fit that further steps could still add
_FIRST_STEPS, _MORE = 8, 1.25


class Fit(NamedTuple):
    residual: float
    trace: float = math.nan
    """How many of the data x takes up."""


class TooLong(Exception):
    """A curve has not come to this weight within the work that it may take."""


class Curve(ABC):
    is_cheap = True
    """Whether a weight costs next to nothing, once a smaller one has been seen."""

    @abstractmethod
    def at(self, weight: float) -> Fit:
        """It may raise `Interruption`."""


class Exact(Curve):
    """From the Gram matrices of A and of the penalty, which the coordinator holds."""

    def __init__(self, cache: MatrixCache, centre: Array, grams: Array) -> None:
        self._route, self._space, self._centre = cache.ranks.route, cache.ranks.space, centre
        self._grams = grams
        self._descent = self._space.ownership.whole(
            self._route.A.residual(centre, 1.0).vector.copy()
        )

    def _solve(self, weight: float) -> tuple[Array, float]:
        data, penalty = self._grams
        gram = data + weight * (weight * penalty)
        lengths = np.sqrt(gram.diagonal().real)
        scales = np.divide(1, lengths, out=np.zeros(len(gram)), where=lengths > 0)
        gram = gram * scales * scales[:, None] + _SHIFT * np.eye(len(gram))
        sides = np.column_stack([self._descent, data * scales]) * scales[:, None]
        found = np.linalg.solve(gram, sides)
        return found[:, 0] * scales, float(found[:, 1:].trace().real)

    def at(self, weight: float) -> Fit:
        heed(self._space)
        step, trace = self._space.decide(lambda: self._solve(weight))
        x = self._centre + self._space.ownership.part_of(step)
        return Fit(self._route.A.residual(x).data_norm, trace)


class _Lane:
    """Golub and Kahan's process for one right-hand side, of which it keeps only the numbers."""

    def __init__(self, cache: MatrixCache, lane: int, centre: Array) -> None:
        self._route, self._lane, space = cache.ranks.route, lane, cache.ranks.space
        self._route.lane = lane
        descent, self.first, *_ = self._route.A.residual(centre, 1.0)
        M = unscaled(cache)
        self._scale, self._x = float(M.scales), space.zeros()
        self._run = GolubKahan(
            self._route.A, space, M, descent=descent, residual=self.first, grams=cache.grams
        )
        self._entries = [(self._run.alpha, self._run.beta)]

    def extend(self) -> None:
        self._route.lane = self._lane
        for _ in range(max(_FIRST_STEPS, int((_MORE - 1) * self._run.steps))):
            if not self._run.is_spent:
                self._run.step(self._x)
                self._entries.append((self._run.alpha, self._run.beta))
        self._route.lane = 0

    @property
    def steps(self) -> int:
        return self._run.steps

    def at(self, weight: float) -> tuple[float, float, float]:
        """As shares of the first residual's square: the residual's, the fit, and what it lacks."""
        from scipy.linalg import solve_banded

        alphas, betas = np.array(self._entries).T
        damp, last, alphas, betas = weight * self._scale, alphas[-1], alphas[:-1], betas[1:]
        if not len(alphas):
            return 1.0, 0.0, 0.0 if self._run.is_spent else math.inf
        bands = np.zeros((3, len(alphas)))
        bands[0, 1:] = bands[2, :-1] = alphas[1:] * betas[:-1]
        bands[1] = alphas**2 + betas**2 + damp**2
        y = solve_banded((1, 1), bands, alphas[0] * np.eye(1, len(alphas))[0], check_finite=False)
        r = np.append(alphas * y, 0) + np.append(-1, betas * y)
        lack = 0.0 if self._run.is_spent else (last * betas[-1] * y[-1] / damp) ** 2
        return float(r @ r), float(alphas[0] * y[0]), float(lack)


class Projected(Curve):
    """For plain damping. One run of LSQR's recurrences serves every weight above the least."""

    def __init__(self, cache: MatrixCache, centre: Array, probes: int, most: float) -> None:
        self._space, self._most = cache.ranks.space, most
        cache.grams.make(cache.lengths)
        self._lanes = [_Lane(cache, k, centre * (k == 0)) for k in range(1 + probes)]
        cache.ranks.route.lane = 0

    def at(self, weight: float) -> Fit:
        found = [self._settled(lane, weight) for lane in self._lanes]
        traces = [fit * lane.first**2 for lane, (_, fit) in zip(self._lanes, found, strict=True)]
        trace = sum(traces[1:]) / len(traces[1:]) if traces[1:] else math.nan
        return Fit(self._lanes[0].first * math.sqrt(found[0][0]), trace)

    def _settled(self, lane: _Lane, weight: float) -> tuple[float, float]:
        while True:
            square, fit, lack = self._space.agreed(lane.at(weight))
            if lack <= _SETTLED * min(square, fit):
                return square, fit
            heed(self._space)
            if lane.steps >= self._most:
                raise TooLong
            lane.extend()


class Raised(Curve):
    """A cheap curve, with what is ``withheld`` from the lanes' b added to its residuals."""

    def __init__(self, curve: Curve, withheld: float) -> None:
        self._curve, self._withheld = curve, withheld

    def at(self, weight: float) -> Fit:
        residual, trace = self._curve.at(weight)
        return Fit(math.hypot(residual, self._withheld), trace)


class Trials(Curve):
    """By a solve for each lane and weight, from where the nearest weight so far has ended."""

    is_cheap = False

    def __init__(self, solve: Callable[[float, int, Array | None], Monitor], probes: int) -> None:
        self._solve, self._probes = solve, probes
        self.starts: list[Array | None] = [None] * (1 + probes)

    def at(self, weight: float) -> Fit:
        residual, trace = 0.0, 0.0
        for lane, start in enumerate(self.starts):
            monitor = self._solve(weight, lane, start)
            self.starts[lane], point = monitor.point.x, monitor.point
            heed(monitor.space)
            if lane:
                damping = monitor.cache.damp * point.norm
                left = math.hypot(point.stacked_residual, damping)
                trace += (monitor.side.norm - left) * (monitor.side.norm + left) / self._probes
            else:
                residual = point.residual
        return Fit(residual, trace if self._probes else math.nan)
