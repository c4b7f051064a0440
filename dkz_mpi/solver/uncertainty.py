"""The standard errors and the covariance, once the right-hand sides are solved.

They are optional, so a lack of memory or a stop costs only them, and never x.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from dkz_mpi.accuracy.criteria import LOOSE
from dkz_mpi.accuracy.inverse import BATCH, Inverse, Report, count_null_vectors
from dkz_mpi.accuracy.probe import Probe
from dkz_mpi.accuracy.sandwich import Sandwich
from dkz_mpi.auto.candidates import Candidates
from dkz_mpi.errors import OutOfMemoryError
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.norms import by_rows
from dkz_mpi.matrix.null_space import NullSpace
from dkz_mpi.monitor.monitor import Monitor, cause_of_interruption
from dkz_mpi.monitor.tolerance import Tolerance
from dkz_mpi.options import Goal
from dkz_mpi.parallel.cancellable import Interruption, MemoryShortage, check_interrupt
from dkz_mpi.phrases import plural
from dkz_mpi.posing.right_sides import RightSides
from dkz_mpi.precondition.base import Preconditioner
from dkz_mpi.result import Status
from dkz_mpi.rows.columns import as_array
from dkz_mpi.rows.select import EPSILON
from dkz_mpi.system import Array

_A_SOLVE = 100  # passes for one unknown, where there is no factor
_ANYHOW = 1e11  # work that a factor for all standard errors may take in any case
_FEW_CLUSTERS = 30  # below which two errors each way cover clearly less than 95%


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


def undetermined(cache: MatrixCache, goal: Goal, rank: int | None) -> Array | None:
    """Flags on this rank's unknowns that have a share in a null vector which the solve has found.

    None if it knows of no such unknown on any rank. Collective over the team.
    """
    probe, space = cache.kept(Probe), cache.ranks.space
    if cache.damp or goal.l1 or goal.bounds is not None or rank == space.unknowns:
        return None  # the first three may single out an x that the rows do not
    if (null_space := cache.kept(Candidates).null_space()) is not None:
        flags = null_space.undetermined
    elif probe.is_complete:
        flags = probe.null_space.undetermined
    elif probe.found:  # a random null vector, whose rounding errors are below this
        flags = probe.known.undetermined | (np.abs(probe.found[0]) > 1e-6)
    else:
        return None
    flags = np.asarray(flags | (cache.lengths == 0))
    return flags if space.any(flags.any()) else None


class Uncertainty:
    """Every rank makes one, for an x of this ``shape``. `find` is collective over the team."""

    def __init__(
        self,
        cache: MatrixCache,
        goal: Goal,
        sides: RightSides,
        shape: tuple[int, ...],
        report: Report | None,
    ) -> None:
        self._cache, self._goal, self._sides, self._report = cache, goal, sides, report
        self._space = cache.ranks.space
        self._sandwich = Sandwich(cache, sides, goal.clusters) if goal.is_robust else None
        self.errors = np.full(shape, np.nan) if goal.wants_standard_errors else None
        self.covariance: Array | None = None
        if goal.covariance is not None:
            size = len(goal.covariance)
            self.covariance = np.full((size, size, *shape[1:]), np.nan, self._space.dtype)
        self.stop: Status | None = None
        """What ended the search for them."""
        self._name = "covariances" if self.errors is None else "standard errors"

    def prepare(self) -> None:
        """Make a factor that they would call for anyway, if it is cheap, so that x gains too."""
        if self._goal.time_limit is None:
            work = min(self._work(), 10 * _A_SOLVE * self._cache.traits.one_pass)
            self._cache.kept(Candidates).factor(work)

    def _work(self) -> float:
        """That without a factor: a solve an unknown, and a few for the rank and the residual."""
        named = self._goal.covariance if self.errors is None else range(self._space.unknowns)
        return _A_SOLVE * (len(named or ()) + 4) * self._cache.traits.one_pass

    def find(self, x: Array, minima: Array, spare_work: float) -> list[str]:
        """``minima`` has each side's residual with all rows, or NaN. Returns notes.

        A factor may take ``spare_work`` even if it saves none.
        """
        notes = []
        if np.isnan(minima).any():
            notes.append(f"{self._name} are NaN where the solve has no answer")
        try:
            if not np.isnan(minima).all():
                notes.extend(self._find(x.reshape(len(x), len(minima)), minima, spare_work))
        except (MemoryShortage, OutOfMemoryError, MemoryError) as error:
            if isinstance(error, MemoryError) and self._cache.ranks.world.size > 1:
                raise  # the other ranks know nothing of it
            notes.append(f"{self._name} are NaN, for want of memory: {error}")
        except Interruption:
            self.stop = cause_of_interruption(self._space) or Status.TIME_LIMIT
            notes.append(
                f"x is an answer, but the solve was stopped before it had all {self._name}"
            )
        return notes

    def _find(self, x: Array, minima: Array, spare_work: float) -> Iterator[str]:
        cache, goal, sides, sandwich = self._cache, self._goal, self._sides, self._sandwich
        if (inverse := self._inverse(spare_work)) is None:
            why = "A has too many dependent columns to count them without a factor"
            yield f"{self._name} are NaN: {why}"
            return
        # The rows of a damping are as many as the rank, which they make full.
        freedom = sides.observations - (0 if cache.damp else inverse.rank)
        if goal.errors == "known":  # a complex row's variance is that of its two parts together
            self._fill(inverse, slice(None), np.where(np.isnan(minima), np.nan, sides.parts**-0.5))
        elif freedom <= 0:
            yield f"{self._name} are NaN: no more rows than the rank, so nothing shows the noise"
        elif sandwich is None:
            self._fill(inverse, slice(None), minima / math.sqrt(freedom))
        else:
            deviations = minima * math.sqrt(sandwich.correction(freedom))
            for side in np.flatnonzero(~np.isnan(minima)).tolist():
                sandwich.take_residual(inverse, side, x[:, side], minima[side])
                self._fill(inverse, slice(side, side + 1), deviations)
        yield from self._notes(inverse)

    def _fill(self, inverse: Inverse, sides: slice, deviations: Array) -> None:
        """Find what is asked for with unit columns and noise, and scale it for these ``sides``."""
        cache, space, sandwich = self._cache, self._space, self._sandwich
        scales = np.where(cache.lengths > 0, cache.unit_scales, np.nan)
        if self.errors is not None:
            variances = np.full(space.length, np.nan)
            try:
                if sandwich:
                    sandwich.fill_diagonal(inverse, variances)
                else:
                    inverse.fill_diagonal(variances)
            finally:  # those that were found before a stop are kept
                errors = self.errors.reshape(space.length, len(deviations))
                errors[:, sides] = np.outer(np.sqrt(variances) * scales, deviations[sides])
        if self.covariance is not None:
            found = self._unit_covariance(inverse)[..., None]
            sizes = np.outer(self._of_named(scales), deviations[sides])
            covariance = self.covariance.reshape(*found.shape[:2], len(deviations))
            covariance[..., sides] = sizes[:, None] * found * sizes

    def _unit_covariance(self, inverse: Inverse) -> Array:
        cache, space, named = self._cache, self._space, np.array(self._goal.covariance)
        owned = as_array(space.ownership.owned)[:, None]
        batches = np.array_split(named, len(named) // BATCH + 1)
        columns = (inverse.columns(owned == some) for some in batches)
        if self._sandwich is None:
            found = np.hstack([self._of_named(by_rows(cache.lengths, each)) for each in columns])
            return np.asarray((found + found.conj().T) / 2)
        nbytes = 4 * len(named) * space.length * space.dtype.itemsize  # with their halos and copies
        if space.any(cache.ranks.cancellable.room(nbytes) < nbytes):
            raise MemoryShortage("it takes a few vectors for each unknown in covariance")
        return self._sandwich.covariance(np.hstack(list(columns)))

    def _of_named(self, values: Array) -> Array:
        """On every rank, the rows of a split array for the unknowns in ``covariance``."""
        owned, named = as_array(self._space.ownership.owned), np.array(self._goal.covariance)
        found = np.zeros((len(named), *values.shape[1:]), values.dtype)
        is_mine = np.isin(named, owned)
        found[is_mine] = values[owned.searchsorted(named[is_mine])]
        return self._space.total(found)

    def _inverse(self, spare_work: float) -> Inverse | None:
        """With the best preconditioner that pays. None if the null space cannot be found."""
        cache, candidates = self._cache, self._cache.kept(Candidates)
        work = max(self._work(), spare_work)
        M: Preconditioner | None = None
        if self.errors is not None:
            M = candidates.factor(max(work, _ANYHOW), for_variances=True)
        # Another preconditioner may leave out a null vector, even if the damping holds it.
        if M is None and candidates.prepare(work, candidates.others if cache.damp else ()):
            M = candidates.made(candidates.factors) or candidates.made(candidates.others)
        if M and cache.damp and M.null_space.dimension:  # the damping is lost in its rounding
            M = candidates.factor(work, for_variances=True)
        null_space: NullSpace | None
        if M in candidates.factors:  # with which the singular values are all near 1
            null_space, sigma_min = M.null_space, 0.1
        elif M and (measured := candidates.measure(M)):
            null_space, sigma_min = candidates.null_space(), measured.sigma_min
        elif cache.damp:  # rounding hides any direction that is weaker still
            M, null_space, sigma_min = None, NullSpace(), max(cache.sigma_min_by_damping, 1e-8)
        else:
            M, probe = None, cache.kept(Probe)
            null_space = None if count_null_vectors(cache) is None else probe.null_space
            sigma_min = probe.lower_bound
        check_interrupt(self._space)
        if null_space is None:
            return None
        return Inverse(cache, M, null_space, sigma_min, self._report)

    def _notes(self, inverse: Inverse) -> Iterator[str]:
        clusters = self._goal.clusters
        if self.errors is not None and inverse.solves and inverse.factor is None:
            yield (
                f"with no factor, standard errors took {plural(inverse.solves, 'solve')} of "
                f"{inverse.steps / inverse.solves:.0f} iterations each"
            )
        if inverse.has_failed:
            yield f"some {self._name} are NaN: the data determine them too barely for a solve"
        if clusters is not None and clusters.total < _FEW_CLUSTERS:
            yield (
                f"there are only {clusters.total} clusters, so the {self._name} are rough, and "
                "likely to be too small"
            )
        if self.covariance is not None and self._of_named(1.0 - inverse.is_determined).any():
            yield (
                "the data do not determine all of x, so the covariance is that of the shortest x. "
                "It holds for what they do determine, such as the differences in a free network"
            )
