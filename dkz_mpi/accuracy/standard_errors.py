"""The diagonal of ``(A^H W A)^-1``, whose roots times the noise are the standard errors."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from dkz_mpi.accuracy.objective import hessian_product
from dkz_mpi.accuracy.probe import MOST_NULL_VECTORS, Limits, Probe
from dkz_mpi.comm import alerts
from dkz_mpi.krylov.cg import ConjugateGradients
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.parallel import lanes
from dkz_mpi.parallel.cancellable import Interruption, MemoryShortage
from dkz_mpi.parallel.operator import Operator
from dkz_mpi.parallel.unit_vectors import unit_vectors
from dkz_mpi.phrases import plural
from dkz_mpi.precondition.base import Factor
from dkz_mpi.rows.columns import as_array
from dkz_mpi.system import Array

Report = Callable[[int, int, float], None]
"""Told how many solves are done, how many there are, and the passes that one takes on average."""

_SMALL_RESIDUAL = 1e-7
NO_RANK = "A has too many dependent columns to count them without a factor"


class Deviations(NamedTuple):
    """``roots`` is this rank's part of those roots, with NaN for what the data do not determine."""

    roots: Array
    rank: float
    notes: list[str]
    is_cut_short: bool = False


def find(
    cache: MatrixCache, factor: Factor | None, width: int, report: Report | None
) -> Deviations:
    """From the ``factor``, or else by a solve for each unknown, ``width`` of them at a time.

    Collective over the team.
    """
    notes = []
    try:
        if factor:
            return Deviations(_from_factor(cache, factor), factor.spectrum.rank, [])
    except MemoryShortage as shortage:
        notes.append(f"the factor gave no standard errors: {shortage}")
    except Interruption:
        cache.ranks.space.sums(0.0)  # so that the team hears of it
    found = _Solves(cache, report).run(width)
    return found._replace(notes=notes + found.notes)


def count_null_vectors(cache: MatrixCache) -> int | None:
    """By a probe for each. None if there are too many. Collective over the team."""
    probe = cache.kept(Probe)
    # Keeping k of them orthogonal takes k^2 n operations in each iteration.
    most = max(MOST_NULL_VECTORS, math.sqrt(3e8 / cache.ranks.space.unknowns))
    return len(probe.found) if probe.find_null_space(Limits(), None, most) else None


def _from_factor(cache: MatrixCache, factor: Factor) -> Array:
    roots = np.sqrt(factor.variances()) * np.where(cache.unit_scales, cache.unit_scales, np.nan)
    if not (cache.damp and factor.null_space.dimension):
        return np.asarray(roots)
    # The factor has taken a slight damping for none. With the projector P on the null space of A,
    # the inverse is (A^H A)^+ + P / damp^2.
    for some, units in unit_vectors(cache.ranks.space, np.flatnonzero(np.isnan(roots))):
        variances = factor.apply(units).real
        shares = cache.ranks.space.total(
            (np.abs(units - factor.null_space.project(units)) ** 2).sum(axis=0)
        )
        at = some, units[some].argmax(axis=1)
        roots[some] = np.hypot(np.sqrt(variances[at]), np.sqrt(shares[at[1]]) / cache.damp)
    return np.asarray(roots)


class _Solves:
    def __init__(self, cache: MatrixCache, report: Report | None) -> None:
        self._cache, self._space, self._report = cache, cache.ranks.space, report
        self._probe = cache.kept(Probe)
        self._numbers = as_array(self._space.ownership.owned)
        self._roots = np.full(self._space.length, np.nan)
        self._done = self._steps = self._undetermined = 0

    def run(self, width: int) -> Deviations:
        n = self._space.unknowns
        tasks = (partial(self._solve, j) for j in range(n) if not self._is_stopped())
        lanes.run(self._cache.ranks.route, tasks, width)
        each = self._steps / max(self._done, 1)
        notes = [
            f"with no factor, standard errors took {plural(self._done, 'solve')} of {each:.0f} "
            "iterations each"
        ]
        if self._done < n or not self._undetermined or self._cache.damp:
            return Deviations(self._roots, n, notes, self._done < n)
        if (nullity := count_null_vectors(self._cache)) is not None:
            return Deviations(self._roots, self._cache.nonzero_columns - nullity, notes)
        notes.append(f"standard errors are NaN, since the noise depends on the rank: {NO_RANK}")
        return Deviations(self._roots * np.nan, 0, notes)

    def _is_stopped(self) -> bool:
        return bool(self._space.alerts(alerts.ENDING))

    def _solve(self, unknown: int, A: Operator) -> None:
        """Conjugate gradients on ``A^H A y = e`` with unit columns, for ``e^H y`` alone."""
        space, scales, mine = self._space, self._cache.unit_scales, self._numbers == unknown

        def multiply(p: Array) -> tuple[Array, float]:
            q, curvature = hessian_product(A, space, self._cache.damp, p * scales)
            return q * scales, curvature

        cg, variance = ConjugateGradients(space, multiply, mine.astype(space.dtype)), 0.0
        for _ in range(20 * space.unknowns + 1000):
            self._steps += 1
            if not cg.step_length(least_curvature=self._probe.null**2):
                self._undetermined += 1
                break
            variance += cg.alpha * cg.rz  # e^H y is the sum of these (Hestenes and Stiefel)
            cg.advance()
            if cg.rz <= _SMALL_RESIDUAL**2:
                self._roots[mine] = math.sqrt(variance) * scales[mine]
                break
            if self._is_stopped():
                return
        self._done += 1
        if self._report and space.is_coordinator:
            self._report(self._done, space.unknowns, self._steps / self._done)
