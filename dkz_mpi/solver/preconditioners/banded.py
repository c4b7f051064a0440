"""A factor that stays on the ranks, for rows that each link only unknowns with close numbers.

Separate small fits, splines and time series are like that, however many unknowns they have. Each
rank eliminates those that it alone touches. Only the Schur complement of the few shared ones is
pooled. Like the pooled Gram matrix, this squares the condition, and it takes no dependent columns.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from dkz_mpi.kernels import gram
from dkz_mpi.kernels.columns import as_array
from dkz_mpi.network.neighbours import NeighbourNetwork
from dkz_mpi.network.route import Route
from dkz_mpi.relaxation.krylov import generic_at
from dkz_mpi.relaxation.rows import SMALL
from dkz_mpi.solver.preconditioners.band import Band, sampled_width
from dkz_mpi.solver.preconditioners.condensed import squares_stay_in_range
from dkz_mpi.solver.preconditioners.dependence import triangular_inverse
from dkz_mpi.solver.preconditioners.factor import OVERHEAD, WORST_GRAM_CONDITION
from dkz_mpi.solver.preconditioners.pooling import stored_blocks
from dkz_mpi.solver.preconditioners.scales import inverse
from dkz_mpi.system import Array

_MOST_SHARED = 512  # unknowns in all halos together
_MOST_ITERATIONS = 64  # of LSQR, that it may cost
_WIDTHS = np.arange(65)
_ESTIMATING = 3  # steps of inverse iteration


class Banded:
    """For A with its damping rows. Every rank calls `attach`; the rest is collective."""

    def __init__(self) -> None:
        self.is_ready = self._has_tried = False
        self.least = self.greatest = 0.0
        """Estimates of the extreme singular values, with unit columns."""

    def attach(self, route: Route) -> None:
        self._route = route

    @property
    def cost(self) -> float:
        """Of making it, in iterations of LSQR. Infinite if there is no hope."""
        return self._estimate if not self._has_tried else 0.0 if self.is_ready else math.inf

    @cached_property
    def _estimate(self) -> float:
        network, space = self._route.network, self._route.space
        if not isinstance(network, NeighbourNetwork) or space.unknowns <= SMALL:
            return math.inf
        if network.halo > min(_MOST_SHARED, space.unknowns / 8) or network.forest.crosses_ranks:
            return math.inf
        blocks, cost = list(network.forest.blocks.values()), math.inf
        with space.team.together():
            if all(map(gram.suits, blocks)):
                self._shared, stored = network.shared_columns(), stored_blocks(self._route)
                costs = _costs(sum(b.entries for b in stored), space.length, len(self._shared))
                self._widest = int(np.count_nonzero(costs <= _MOST_ITERATIONS)) - 1
                width = max((sampled_width(b, self._shared) for b in stored), default=0)
                cost = costs[width] if width <= self._widest else math.inf
        return -space.least(-cost)

    def make(self, lengths: Array, damp: float) -> bool:
        """If it is affordable. Returns whether there is one."""
        if not self._has_tried and self.cost < math.inf:
            self._has_tried = True
            if squares_stay_in_range(self._route, lengths) and self._factorise(lengths, damp):
                self.least = self._least(lengths)
                self.is_ready = self.least * WORST_GRAM_CONDITION >= self.greatest
            if not self.is_ready:
                vars(self).pop("_band", None)
        return self.is_ready

    def _factorise(self, lengths: Array, damp: float) -> bool:
        space, extra = self._route.space, np.where(lengths > 0, damp * damp, 1.0)
        with space.team.together():
            self._band = band = Band(
                as_array(space.ownership.owned), self._shared, extra, self._widest
            )
            is_made = band.factorise(stored_blocks(self._route), inverse(lengths))
        made, greatest, shared = zip(
            *space.team.allgather((is_made, band.greatest, self._shared.tolist())), strict=True
        )
        if not all(made):
            return False
        everyones = sorted(set().union(*shared))
        self.greatest, self._places = max(greatest), np.searchsorted(everyones, self._shared)
        schur = np.zeros((len(everyones),) * 2)
        schur[np.ix_(self._places, self._places)] = band.schur
        schur = space.total(schur)
        half = space.decide(lambda: _inverse_factor(schur))
        if half is not None:
            self._inverse = half[self._places] @ half.T
        return half is not None

    def _least(self, lengths: Array) -> float:
        space = self._route.space
        y = generic_at(as_array(space.ownership.owned), 1) * (lengths > 0)
        size = space.norm(y)
        for _ in range(_ESTIMATING):
            y = self.solve(y * lengths / (size or 1)) * lengths
            size = space.norm(y)
        return 1 / math.sqrt(size) if size else 0.0

    def solve(self, descent: Array) -> Array:
        """``(A^H A)^-1 descent``, for split vectors."""
        rhs = descent.view(np.float64).reshape(len(descent), descent.itemsize // 8)
        pooled = np.zeros((self._inverse.shape[1], rhs.shape[1]))
        pooled[self._places] = self._band.condense(rhs)
        shared = np.einsum("st,tk->sk", self._inverse, self._route.space.total(pooled))
        return np.ascontiguousarray(self._band.expand(rhs, shared)).view(descent.dtype).reshape(-1)


def _costs(entries: int, unknowns: int, shared: int) -> Array:
    """For each width: the Gram matrix, its factor and the solves with that, in iterations."""
    each = 60 + _WIDTHS**2 / 25 + (5 + shared) * (5 + _WIDTHS)
    work = entries * (3 + _WIDTHS / 2) + unknowns * each
    return np.asarray(work / (entries + 8 * unknowns + OVERHEAD))


def _inverse_factor(matrix: Array) -> Array | None:
    """H with ``H H^T`` the inverse, if it is positive definite."""
    try:
        return triangular_inverse(np.linalg.cholesky(matrix).T)
    except np.linalg.LinAlgError:
        return None
