"""The standard errors and the covariance, once the right-hand sides are solved.

They are optional, so a lack of memory or a stop costs only them, and never x.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from dkz_mpi.accuracy import covariance, standard_errors
from dkz_mpi.accuracy.criteria import LOOSE
from dkz_mpi.accuracy.probe import Limits, Probe
from dkz_mpi.auto.candidates import Candidates
from dkz_mpi.comm import alerts
from dkz_mpi.errors import OutOfMemoryError
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.null_space import NullSpace
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.tolerance import Tolerance
from dkz_mpi.options import Goal
from dkz_mpi.parallel.cancellable import Interruption, MemoryShortage
from dkz_mpi.posing.right_sides import RightSides
from dkz_mpi.precondition.base import Preconditioner
from dkz_mpi.precondition.diagonal import preconditioned
from dkz_mpi.result import Status
from dkz_mpi.rows.select import EPSILON
from dkz_mpi.system import Array

_A_SOLVE = 100  # passes for one unknown, where there is no factor
_ANYHOW = 1e11  # work that a factor for all standard errors may take in any case


def to_the_minimum(monitor: Monitor, status: Status, solve: Callable[[Monitor], Status]) -> Status:
    """Go on from an answer whose residual may be far above the least, which gives the noise.

    That is so if it has passed for being small beside b, or by a loose tolerance. Returns the
    status of the solve. Collective over the team.
    """
    goal, point = monitor.goal, monitor.point
    if not (status is Status.CONVERGED or (status.answered and goal.rtol > LOOSE)):
        return status
    x, residual = point.x.copy(), point.residual
    monitor.goal = replace(goal, rtol=min(goal.rtol, 16 * EPSILON), atol=0.0, check=False)
    monitor.tolerance = Tolerance(
        monitor.A, monitor.space, monitor.cache.norms, monitor.goal, monitor.side.norm
    )
    point.is_arbitrary, is_answered = False, solve(monitor).answered
    monitor.goal, monitor.log.methods = goal, list(dict.fromkeys(monitor.log.methods))
    if status is Status.CONVERGED and not point.residual <= residual:
        point.move_to(x)
        monitor.measure()
    return status if is_answered else monitor.stop or status


class Uncertainty:
    """Every rank makes one, for an x of this ``shape``. `find` is collective over the team."""

    def __init__(
        self,
        cache: MatrixCache,
        goal: Goal,
        sides: RightSides,
        shape: tuple[int, ...],
        report: standard_errors.Report | None,
    ) -> None:
        self._cache, self._goal, self._sides, self._report = cache, goal, sides, report
        self._candidates, self._space = cache.kept(Candidates), cache.ranks.space
        self.errors = np.full(shape, np.nan) if goal.standard_errors else None
        self.covariance: Array | None = None
        if goal.covariance is not None:
            size = len(goal.covariance)
            self.covariance = np.full((size, size, *shape[1:]), np.nan, self._space.dtype)
        self.stop: Status | None = None
        """What ended the search for them."""
        self._name = "standard errors" if goal.standard_errors else "covariances"

    def find(self, minima: Array, spare_work: float) -> list[str]:
        """``minima`` has each side's residual with all rows, or NaN. Returns notes.

        A factor may take ``spare_work`` even if it saves none.
        """
        notes = []
        if np.isnan(minima).any():
            notes.append(f"{self._name} are NaN where the solve has no answer")
        try:
            if not np.isnan(minima).all():
                notes.extend(self._find(minima, spare_work))
        except (MemoryShortage, OutOfMemoryError, MemoryError) as error:
            if isinstance(error, MemoryError) and self._cache.ranks.world.size > 1:
                raise  # the other ranks know nothing of it
            notes.append(f"{self._name} are NaN, for want of memory: {error}")
        except Interruption:
            self._space.sums(0.0)  # so that the team hears of it
            is_signal = self._space.alerts(alerts.STOP)
            self.stop = Status.INTERRUPTED if is_signal else Status.TIME_LIMIT
            notes.append(
                f"x is an answer, but the solve was stopped before it had all {self._name}"
            )
        return notes

    def _find(self, minima: Array, spare_work: float) -> Iterator[str]:
        cache, traits, wanted = self._cache, self._cache.traits, self._goal.covariance
        solves = traits.shape[1] if self.errors is not None else len(wanted or ())
        work = max(_A_SOLVE * solves * traits.one_pass, spare_work)
        rank: float = traits.shape[1]
        if self.errors is not None:
            factor = self._candidates.factor(max(work, _ANYHOW), for_variances=True)
            roots, rank, notes, is_cut_short = standard_errors.find(
                cache, factor, self._sides.lanes, self._report
            )
            yield from notes
            deviations = minima / math.sqrt(self._freedom(rank))
            self.errors[...] = np.outer(roots, deviations).reshape(self.errors.shape)
            if is_cut_short:
                raise Interruption
        if self.covariance is not None and wanted is not None:
            found, rank = self._inverse(work, list(wanted))
            variances = minima**2 / self._freedom(rank)
            self.covariance[...] = np.multiply.outer(found, variances).reshape(
                self.covariance.shape
            )
            yield from _notes_on_the_covariance(found, rank < traits.shape[1] and not cache.damp)
        if math.isnan(self._freedom(rank)):
            yield f"{self._name} are NaN: no more rows than the rank, so nothing shows the noise"

    def _freedom(self, rank: float) -> float:
        """The rows of a damping are as many as the rank, which they make full."""
        freedom = self._sides.observations - (0 if self._cache.damp else rank)
        return freedom if freedom > 0 else math.nan

    def _inverse(self, work: float, wanted: Sequence[int]) -> tuple[Array, float]:
        """The entries of the inverse of ``A^H W A`` among these unknowns, and the rank."""
        cache, candidates = self._cache, self._candidates
        # Another preconditioner may leave out a null vector, even if the damping holds it.
        M: Preconditioner | None = None
        if candidates.prepare(work, candidates.others if cache.damp else ()):
            M = candidates.made(candidates.factors) or candidates.made(candidates.others)
        if M and cache.damp and M.null_space.dimension:  # the damping is lost in its rounding
            M = candidates.factor(work, for_variances=True)
        if M in candidates.others and not candidates.measure(M):
            M = None
        null_space = candidates.null_space() if M else NullSpace()
        if M is None and not cache.damp:
            probe = cache.kept(Probe)
            null_space = probe.null_space if probe.find_null_space(Limits()) else None
        if null_space is None:
            if self._space.alerts(alerts.ENDING):
                raise Interruption
            return np.full((len(wanted),) * 2, np.nan), cache.nonzero_columns
        inverse = covariance.inverse_among(
            cache, preconditioned(cache, M).apply, null_space, wanted
        )
        return inverse, cache.nonzero_columns - null_space.dimension


def _notes_on_the_covariance(inverse: Array, is_singular: bool) -> Iterator[str]:
    if np.isnan(inverse).all():
        yield "covariances are NaN: the data do not determine them, or too barely for a solve"
    elif is_singular:
        yield (
            "the data do not determine all of x, so the covariance is that of the shortest x. It "
            "holds for what they do determine, such as the differences in a free network"
        )
