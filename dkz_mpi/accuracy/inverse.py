"""The inverse of ``H = A^H W A + damp^2 I``, which is the covariance of x for noise of variance 1.

Where A does not determine x, it is the pseudoinverse. Its entries then still give the error of any
combination that A does determine, such as a difference in a free network.

Column j is always taken times the length of A's column j, so that nothing leaves the range of
double precision. All is collective over the team.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from dkz_mpi.accuracy.objective import hessian_product
from dkz_mpi.accuracy.probe import MOST_NULL_VECTORS, Limits, Probe
from dkz_mpi.comm import alerts
from dkz_mpi.krylov.cg import ConjugateGradients
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.norms import by_rows
from dkz_mpi.matrix.null_space import NullSpace
from dkz_mpi.parallel.cancellable import check_interrupt
from dkz_mpi.parallel.generic import generic_vector
from dkz_mpi.precondition.base import Factor, Preconditioner
from dkz_mpi.precondition.diagonal import preconditioned
from dkz_mpi.system import Array

Report = Callable[[int, int, float], None]
"""Told how many solves are done, how many there are, and the steps that one takes on average."""

BATCH = 64
"""Right-hand sides at a time, from which a factor gains nothing more."""
_ERROR = 1e-8  # relative, in the norm |A y|, that a solve may leave
_WEAKEST = 4  # directions in which a factor is corrected; a set of dummies tends to add one


def _most_steps(unknowns: int) -> int:
    """After which conjugate gradients are given up. Without rounding, ``unknowns`` would do."""
    return 20 * unknowns + 1000


def count_null_vectors(cache: MatrixCache) -> int | None:
    """By a run of the cache's `Probe` for each. None if there are too many."""
    probe, n = cache.kept(Probe), cache.ranks.space.unknowns
    # Keeping k of them orthogonal takes k^2 n operations in each iteration.
    most = max(MOST_NULL_VECTORS, math.sqrt(3e8 / n))
    is_complete = probe.find_null_space(Limits(patience=_most_steps(n)), None, most)
    return probe.dimension if is_complete else None


class Inverse:
    """Solves with H, given all of its ``null_space``, and perhaps a preconditioner M.

    ``sigma_min`` is a lower bound on the singular values of A with M, or else with unit columns.
    """

    def __init__(
        self,
        cache: MatrixCache,
        M: Preconditioner | None,
        null_space: NullSpace,
        sigma_min: float,
        report: Report | None,
    ) -> None:
        self._cache, self._space, self._null_space = cache, cache.ranks.space, null_space
        self._sigma_min, self._report = sigma_min, report
        self._apply = preconditioned(cache, M).apply
        self.factor = M if isinstance(M, Factor) else None
        self.solves = self.steps = self.planned = 0
        """Those of conjugate gradients so far, and how many solves there are to be."""
        self.has_failed = False
        """Whether one of those has come to no end."""
        self.rank = cache.nonzero_columns - null_space.dimension
        self.is_determined = np.ones(self._space.length, bool)
        """A flag for each of this rank's unknowns."""
        if not cache.damp:
            self.is_determined = ~(null_space.undetermined | (cache.lengths == 0))

    def unit_vectors(self, wanted: Array) -> Iterator[tuple[tuple[Array, Array], Array]]:
        """Those of the unknowns whose flag in ``wanted`` is set, a batch of columns at a time.

        Each batch comes after the rows and columns at which this rank's part of it is 1.
        """
        places, team = np.flatnonzero(wanted), self._space.team
        counts = team.allgather(len(places))
        numbers = sum(counts[: team.rank]) + np.arange(len(places))
        self.planned = self.solves + sum(counts)
        for first in range(0, sum(counts), BATCH):
            now = (numbers >= first) & (numbers < first + BATCH)
            units = np.zeros((len(wanted), min(BATCH, sum(counts) - first)))
            units[at := (places[now], numbers[now] - first)] = 1
            yield at, units

    def columns(self, units: Array, rtol: float = _ERROR) -> Array:
        """The columns of the inverse that some unit vectors pick, each times its length in A."""
        units, damp = by_rows(self._cache.lengths, units), self._cache.damp
        found = self.solve(units, rtol)
        if damp and self._null_space.dimension:
            # The preconditioner has taken a slight damping for none. With the projector P on the
            # null space of A, the inverse is (A^H A)^+ + P / damp^2.
            is_free = np.reshape(self._null_space.undetermined, (-1, 1))
            for k, unit in enumerate((units * is_free).T):
                found[:, k] += is_free[:, 0] * (unit - self._null_space.project(unit)) / damp / damp
        return found

    def fill_diagonal(self, diagonal: Array) -> None:
        """Set the entries that A determines, for unit columns. A stop leaves the rest as it was."""
        wanted = self.is_determined
        if self.factor:  # which has them all for about the price of making it
            diagonal[...] = self.factor.variances()
            wanted = wanted & np.isnan(diagonal)
        for at, units in self.unit_vectors(wanted):
            # The error of a diagonal entry is of the second order, so fewer iterations do.
            found = self.columns(units, 1000 * _ERROR)
            diagonal[at[0]] = found[at].real * self._cache.lengths[at[0]]

    def solve(self, sides: Array, rtol: float = _ERROR) -> Array:
        """``H^+ sides``, with NaN in a column for which the iteration fails."""
        sides = sides.astype(self._space.dtype, copy=False)
        if direct := self._direct_solve:
            found = direct(sides)
        else:
            found = np.column_stack([self._iterate(side, rtol) for side in sides.T])
        check_interrupt(self._space)
        return found

    @cached_property
    def _direct_solve(self) -> Callable[[Array], Array] | None:
        """A solve by the factor, with no pass over A. None if it misses a random right-hand side.

        The rounding errors of a factor M lie mostly where M is largest. A Galerkin step in a basis
        V of that space takes them out: ``y += V (V^H H V)^-1 (V^H side - (H V)^H y)``.
        """
        if self.factor is None:
            return None
        cache, space, M = self._cache, self._space, self.factor.apply
        generic = np.stack([generic_vector(space, 3 + k) for k in range(_WEAKEST + 1)])
        side, *others = (generic * cache.lengths).astype(space.dtype)
        V = M(np.stack(others, axis=1))
        HV = np.stack([cache.normal_product(v.copy())[0] for v in V.T], axis=1)
        gram = space.total(V.conj().T @ HV)
        steps = V @ space.decide(lambda: np.linalg.pinv(gram, 1e-10, hermitian=True))

        def solve(sides: Array) -> Array:
            y = M(sides)
            return np.asarray(y + steps @ space.total(V.conj().T @ sides - HV.conj().T @ y))

        y = solve(side := self._null_space.project(side))
        residual = side - cache.normal_product(y)[0]
        is_exact = abs(space.dot(residual, M(residual))) <= _ERROR**2 * space.dot(side, y)
        return solve if is_exact else None

    def _iterate(self, side: Array, rtol: float) -> Array:
        """Conjugate gradients on ``H y = side``, clear of the null space. NaN if they fail."""
        space, project, y = self._space, self._null_space.project, self._space.zeros()
        cg = ConjugateGradients(
            space,
            partial(hessian_product, self._cache.ranks.route.A, space, self._cache.damp),
            project(side.copy()),
            lambda r: project(self._apply(project(r))),
        )
        # The squared error is at most rz / sigma_min^2, and the energy |A y|^2 grows by alpha rz.
        allowed, energy = (rtol * self._sigma_min) ** 2, 0.0
        for _ in range(_most_steps(space.unknowns)):
            if cg.rz <= allowed * energy or not cg.step_length() or space.alerts(alerts.ENDING):
                break
            energy += cg.alpha * cg.rz
            cg.advance(y)
            self.steps += 1
        if cg.rz <= allowed * energy:
            # Without rounding, side^H y would equal that sum, which keeps its accuracy better.
            y *= energy / space.dot(side.copy(), y) if energy else 1
        else:
            y[...], self.has_failed = np.nan, True
        self.solves += 1
        if self._report and space.is_coordinator:
            self._report(self.solves, max(self.planned, self.solves), self.steps / self.solves)
        return y
