"""Find sigma_min and the null space without a factor, by solving a problem whose answer is known.

LSQR on ``A e = 0`` takes a random start to zero. What it leaves is a null vector, or a direction
that A hardly sees. That is the estimator of Avron, Druinsky and Toledo (2019). Norms are those with
unit columns. Only vectors and scalars leave a rank, and all is collective over the team.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from dkz_mpi.comm import alerts
from dkz_mpi.krylov.golub_kahan import GolubKahan
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.norms import inverse
from dkz_mpi.matrix.null_space import NULL, NullSpace, is_seen_by_light_rows, spanned_by
from dkz_mpi.parallel.generic import generic_vector, orthogonalise
from dkz_mpi.parallel.requests import RowVector
from dkz_mpi.precondition.base import Preconditioner
from dkz_mpi.precondition.diagonal import preconditioned, unit_columns
from dkz_mpi.precondition.dummies import Dummies
from dkz_mpi.rows.select import EPSILON
from dkz_mpi.system import Array

MOST_NULL_VECTORS = 64
"""That are worth a run each."""
# The norm at which e counts as zero. The start has entries of about 1, so a direction is missed
# about once in a million matrices.
_GONE = 1e-6
_WEAK = 1e-3  # a singular value that is taken to be the least, until a run shows a lesser
_LIGHT = 30  # how much more a direction must show with unit rows, for light rows to be what sees it


class Pace(Protocol):
    """What follows the rate of a run, and may end it."""

    def restart(self) -> None:
        """A run begins."""

    def ends_probe(self, to_zero: float, to_null: float) -> bool:
        """After a step. e must yet shrink by the first factor, or else ``|A e| / |e|`` by the
        second."""

    def note_probed(self, more: float) -> None:
        """The run has come to an end, and about so many ``more`` would follow."""


class Limits(NamedTuple):
    """For one run."""

    rtol: float = 1e-8
    most_steps: float = math.inf
    patience: float = 0.0
    """Steps before which it does not give up for want of progress."""
    pace: Pace | None = None


class Probe:
    """For A without its damping rows, unless it ``is_damped``, and for the ``chosen`` columns.

    Its runs use any given way to ``apply`` their preconditioner. A `MatrixCache` keeps the one that
    has the defaults.
    """

    def __init__(
        self,
        cache: MatrixCache,
        chosen: Array | bool = True,
        is_damped: bool = False,
        apply: Callable[[Array], Array] | None = None,
    ) -> None:
        self.cache, self.damp = cache, cache.damp if is_damped else 0.0
        self._chosen, self.apply = chosen, apply
        self._dummies = cache.kept(Dummies) if chosen is True and not is_damped else None
        self.null = max(NULL, 10 * cache.traits.precision)
        """What rounding leaves of the image of a null vector."""
        self.sigma_min, self.sigma_max = math.inf, 0.0
        """Estimates from within. The first is that with the preconditioner of the runs."""
        self.found: list[Array] = []
        """Orthonormal null vectors, beside those that are `known`."""
        self.nullity = 0.0
        """A rough estimate of how many there are."""
        self.is_complete = False
        """Whether no null vector is left to find, but for columns of zeros."""
        self.is_stuck = False
        self.rests_on_light_rows = False
        """Whether some direction is seen only by rows that are far shorter than others."""
        self.is_blind = False
        """Whether those rows are too short for LSQR to resolve it."""
        self._patience = 0.0

    @cached_property
    def lengths(self) -> Array:
        """The norms of this rank's columns, with 0 for one that is left out."""
        return (self.cache.lengths if self.damp else self.cache.norms.columns) * self._chosen

    @cached_property
    def known(self) -> NullSpace:
        """What sets of dummies show of the null space, for unit columns."""
        return self._dummies.null_space(self.lengths) if self._dummies else NullSpace()

    @property
    def dimension(self) -> int:
        """That of the null space, once it `is_complete`."""
        return self.known.dimension + len(self.found)

    @property
    def has_ended(self) -> bool:
        """Whether a run has come to an end, and so has met every direction."""
        return self.is_complete or bool(self.found)

    @property
    def lower_bound(self) -> float:
        """On sigma_min, once it `has_ended`. The estimate is seldom twice the true value."""
        return min(self.sigma_min, 2) / 2

    def has_given_up(self, patience: float) -> bool:
        """Whether a run with this ``patience`` would be in vain too."""
        return self.is_stuck and (self.is_blind or patience <= 2 * self._patience)

    def find_null_space(
        self, limits: Limits, M: Preconditioner | None = None, most: float = MOST_NULL_VECTORS
    ) -> bool:
        """Run while there seem to be at ``most`` so many vectors. Returns whether all are found."""
        for _ in self.steps(limits, M, most):
            pass
        return self.is_complete

    def steps(
        self, limits: Limits, M: Preconditioner | None = None, most: float = MOST_NULL_VECTORS
    ) -> Iterator[None]:
        """`find_null_space`, with a pause after each step."""
        while not (self.is_complete or self.is_stuck) and self.nullity <= most:
            before = len(self.found)
            yield from self._steps_of_run(limits, M)
            if len(self.found) == before:
                break

    def run(self, limits: Limits, M: Preconditioner | None = None) -> None:
        """Find one more null vector, or that there is none."""
        for _ in self._steps_of_run(limits, M):
            pass

    def _steps_of_run(self, limits: Limits, M: Preconditioner | None) -> Iterator[None]:
        self.is_stuck, self._patience = False, limits.patience
        if limits.pace:
            limits.pace.restart()
        has_ended = yield from self._reaches_an_end(_Run(self, M), limits)
        if has_ended and limits.pace:
            more = 0 if self.is_complete else max(self.nullity - len(self.found), 0) + 1
            limits.pace.note_probed(more)

    def _reaches_an_end(self, run: _Run, limits: Limits) -> Generator[None, None, bool]:
        space, steps, end, has_paced = self.cache.ranks.space, 0, limits.most_steps, False
        while run.size > _GONE:
            if steps >= end or space.alerts(alerts.ENDING):
                self.is_stuck = has_paced and steps < limits.most_steps
                self.is_blind = self.rests_on_light_rows
                return False
            if not run.step():
                return not self.is_stuck
            steps += 1
            ends = run.expected_fall(), run.residual / (self.null * run.size or 1)
            if limits.pace and limits.pace.ends_probe(*ends):
                return False
            if not has_paced and run.residual < max(1e-4, math.sqrt(limits.rtol)) * run.first:
                # Where the singular values fall away without a gap, it would go on for ever.
                end, has_paced = min(end, steps + max(8 * steps + 200, limits.patience)), True
            yield
        self.is_complete = True
        return True

    @property
    def noise(self) -> float:
        """The error that rounding leaves in the entries of a null vector of length 1."""
        return min(10 * (self.null + EPSILON) / min(self.sigma_min, 1), 1e-6)

    def add(self, vector: Array, size: float, is_light: bool) -> None:
        """Take a unit vector whose image is rounding. Its part of the start had this ``size``."""
        route, scales = self.cache.ranks.route, inverse(self.lengths)
        if self.cache.norms.has_heavy_rows and not is_light:
            is_light = is_seen_by_light_rows(route, vector, scales, self.noise)
        if is_light:
            self.is_blind = self.is_stuck = True
            return
        # An entry of the start has a variance of 4/3, and so has its part along any null vector.
        self.nullity = max(self.nullity, len(self.found) + max(size * size / 1.3, 1))
        self.found.append(vector if self.cache.traits.is_complex else vector.real.copy())

    @cached_property
    def null_space(self) -> NullSpace:
        """Once it `is_complete`."""
        known = self._dummies.null_space() if self._dummies else NullSpace()
        if not self.found:
            return known
        scales, space = inverse(self.lengths), self.cache.ranks.space
        return spanned_by(np.array(self.found), scales, self.noise, space, beside=known)


class _Run:
    """LSQR on ``A e = 0``. ``size`` is the norm of e, and ``first`` its residual at the start."""

    def __init__(self, probe: Probe, M: Preconditioner | None) -> None:
        self._probe, cache, scales = probe, probe.cache, inverse(probe.lengths)
        self._route, self._space = cache.ranks.route, cache.ranks.space
        self._shortest_row = cache.norms.scaled_row_range[0]
        self._M = preconditioned(cache, M) if M else unit_columns(probe.lengths, scales)
        self._M = self._M._replace(apply=probe.apply or self._M.apply)
        self._found = np.reshape(probe.found, (len(probe.found), len(scales)))
        start = generic_vector(self._space, len(probe.found) + 1) * (probe.lengths > 0)
        start = probe.known.project(start.astype(self._space.dtype))
        orthogonalise(self._space, self._found, start)
        self._error = M.null_space.project(start * scales) if M else start * scales
        self.size = self._space.norm(self._unit_error())
        self._lsqr: GolubKahan | None = None
        self.first = self.residual = self._next_look = 0.0
        self._usual = 0.0
        """The unit norm of the residual over its norm, at the start."""

    def expected_fall(self) -> float:
        """The factor by which e must yet shrink, as a figure that falls steadily.

        Without a preconditioner, a few directions can hold e up for long, while its residual falls.
        """
        size = self.size if self._M.has_preconditioner else max(self.size, self.residual / _WEAK)
        return size / _GONE

    def _unit_error(self) -> Array:
        error = self._error * self._probe.lengths
        if self._M.has_preconditioner:  # without which the steps are orthogonal to null vectors
            error = self._probe.known.project(error)
        orthogonalise(self._space, self._found, error)
        return np.asarray(error)

    def step(self) -> bool:
        """Returns False if it has found a null vector, or can go no further."""
        probe, lsqr = self._probe, self._lsqr
        if lsqr is None or lsqr.is_spent or lsqr.residual < probe.null * self.size / 4:
            lsqr = self._lsqr = self._restart()
        if lsqr is None or lsqr.is_spent:  # a new run that is spent has found no way down
            probe.is_stuck |= lsqr is not None
            return False
        lsqr.step(self._error)
        self.size, self.residual = self._space.norm(self._unit_error()), lsqr.residual
        probe.sigma_min = min(probe.sigma_min, lsqr.sigma_min)
        if not self._M.has_preconditioner:
            probe.sigma_max = max(probe.sigma_max, lsqr.sigma_max)
        if lsqr.residual < self._next_look * self.size and not probe.rests_on_light_rows:
            unit = self._route.A.homogeneous_residual(self._error).unit_norm
            floor = max(lsqr.residual, probe.null * self.size)
            probe.rests_on_light_rows = unit > _LIGHT * self._usual * floor
            self._next_look = lsqr.residual / self.size / 10
        return True

    def _restart(self) -> GolubKahan | None:
        """From the true residual. None if e is a null vector, or has overflowed."""
        probe, space, size, damp = self._probe, self._space, self.size, self._probe.damp
        reply = self._route.A.homogeneous_residual(self._error, 1.0, keep=True)
        descent, residual, unit, damping = reply.vector, reply.norm, reply.unit_norm, None
        if damp:
            damping = -damp * self._error
            descent, residual = descent + damp * damping, math.hypot(residual, space.norm(damping))
        if not math.isfinite(residual):
            probe.is_stuck = True
            return None
        self.first, self._usual = self.first or residual, self._usual or unit / (residual or 1)
        is_light = unit > self._usual * max(_LIGHT * residual, probe.null * size)
        probe.rests_on_light_rows |= is_light
        if residual <= probe.null * size:
            probe.add(self._unit_error() / size, size, is_light and unit > probe.noise * size)
            return None
        has_light_rows = _LIGHT * self._usual * self._shortest_row < 1
        self._next_look = residual / size / _LIGHT if has_light_rows else 0.0
        return GolubKahan(
            self._route.A,
            space,
            self._M,
            descent=descent,
            residual=residual,
            damp=damp,
            damping=damping,
            grams=None if self._M.has_preconditioner else probe.cache.grams,
            r=RowVector.PROBE,
            u=RowVector.PROBE,
        )
