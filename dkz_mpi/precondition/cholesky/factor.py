"""The Cholesky factor of ``A^H A`` with unit columns, at any size that fits.

The Gram matrix squares the condition. Where double precision is too little for that, the same
factor is computed in twice the precision, and then rounded. That is as good as the triangle of QR.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dkz_mpi.comm import alerts
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.parallel.cancellable import Interruption, heed
from dkz_mpi.parallel.generic import generic_vector
from dkz_mpi.precondition.active_set import ActiveSet
from dkz_mpi.precondition.base import Factor, Spectrum
from dkz_mpi.precondition.cholesky.normal_matrix import NormalMatrix
from dkz_mpi.precondition.cholesky.pseudoinverse import (
    Pseudoinverse,
    by_null_vectors,
    by_shift,
    shifted_solve,
)
from dkz_mpi.precondition.cholesky.woodbury import Inverse
from dkz_mpi.precondition.cost import NEVER, Cost
from dkz_mpi.relaxation.row_order import SMALL
from dkz_mpi.system import Array

_WIDEST_SPREAD = 1e140  # of the rows' lengths; beyond it a short row's gradient underflows
_AT_ONCE = 64  # unknowns whose variances are solved for


class SparseCholesky(Factor):
    """In double precision."""

    _planes = 1
    _least_shift = 3e-6
    """The least delta beside a unit column that rounding leaves in ``A^H A + delta^2``."""
    _largest_error = 0.01
    """Of the factor along the least singular vector, relative to what the rows give."""
    _worst_for_variances = 1e5
    """The condition beyond which they have too few digits."""

    def __init__(self, cache: MatrixCache) -> None:
        super().__init__(cache)
        self._ranks, self._normal = cache.ranks, cache.kept(NormalMatrix)
        if not (SMALL < cache.traits.shape[1] < 2**31 and cache.norms.row_spread < _WIDEST_SPREAD):
            self.failure = ""
        self._pseudoinverse: Pseudoinverse | None = None
        self._delta = 0.0

    def cost(self) -> Cost:
        return self._normal.cost

    def update(self) -> None:
        if not self._normal.is_analysed:
            self._normal.advance(scales=self.cache.unit_scales)
            return
        name, self._delta = type(self).__name__, 0.0
        self._factorise(name)
        if not self.is_made:
            self.failure = ""
            self._normal.drop(name)

    @cached_property
    def _long_rows(self) -> Array:
        return self._normal.long_rows()

    def _inverse(self, name: str, fixed: Array | bool = False) -> Inverse:
        """A column of zeros gets a pivot of 1, and a ``fixed`` unknown is held at 0."""
        scales = self.cache.unit_scales
        added = np.where(scales > 0, max(self.cache.damp, self._delta) * scales, 1)
        diagonal = np.where(fixed, np.inf, added * added)
        return Inverse(self.cache, self._normal, name, self._planes, diagonal, self._long_rows)

    def _factorise(self, name: str) -> None:
        cache, space = self.cache, self._ranks.space
        delta = self._least_shift * space.largest(cache.lengths)
        has_long_rows = self._long_rows.shape[1] > 0  # which may fix what the others leave free
        # A slight damping alone would then hold the rest, and the correction would cancel it.
        if has_long_rows and 0 < cache.damp < delta and self._shift(name, delta):
            return
        inverse = self._inverse(name)
        is_singular = space.any(inverse.zero_pivots.any())
        if not (is_singular and has_long_rows) and self._accept(by_null_vectors(cache, inverse)):
            return
        if cache.damp < delta and (is_singular or (has_long_rows and not cache.damp)):
            self._shift(name, delta)

    def _shift(self, name: str, delta: float) -> bool:
        """Try the factor of ``A^H A + delta^2``."""
        self._delta = delta
        if not self._accept(by_shift(self.cache, self._inverse(name), delta)):
            self._delta = 0.0
        return self.is_made

    def _accept(self, found: Pseudoinverse | None) -> bool:
        """Take it, if the rows agree with it."""
        if found is None:
            return False
        cache, kind = self.cache, complex if self.cache.traits.is_complex else float
        start = np.asarray(generic_vector(self._ranks.space, 1) * (cache.unit_scales > 0), kind)
        if sigma_min := self._sigma_min(found, start):
            rank = cache.nonzero_columns - found.null_space.dimension
            self.spectrum = Spectrum(sigma_min, sigma_max := self._sigma_max(start), rank)
            self.has_accurate_variances = sigma_max <= self._worst_for_variances * sigma_min
            self._pseudoinverse, self.null_space, self.is_made = found, found.null_space, True
        return self.is_made

    def _sigma_min(self, inverse: Pseudoinverse, start: Array) -> float | None:
        """By inverse iteration. None if the rows disagree with the factor on that direction."""
        space, lengths = self._ranks.space, self.cache.lengths
        y = inverse.null_space.project(start * lengths) * self.cache.unit_scales
        y /= space.norm(y) or 1
        for step in range(8):
            x = inverse.apply(y * lengths)
            growth, quotient = space.norm(x * lengths), space.dot(x, y * lengths)
            if not 0 < growth < np.inf:
                return None
            y = x * lengths / growth
            if step and growth < 1.15 * quotient:  # at an eigenvector, the two are equal
                break
        # With the true inverse, |A x|^2 = <x, y>.
        length = self.cache.image_norm(x / growth)
        error = abs(length * length * growth * growth - quotient)
        return float(growth**-0.5) if error <= self._largest_error * quotient else None

    def _sigma_max(self, y: Array) -> float:
        """By three steps of the power method."""
        space, scales = self._ranks.space, self.cache.unit_scales
        for _ in range(3):
            y = self.cache.normal_product(y * scales / space.norm(y))[0] * scales
        return max(float(np.sqrt(space.norm(y))), 1.0)

    def apply(self, descent: Array) -> Array:
        assert self._pseudoinverse is not None
        return self._pseudoinverse.apply(descent)

    def correct(self, descent: Array, offset: Array | None) -> Array:
        step = self.apply(descent)
        if offset is None or not self.null_space.dimension:
            return step
        return np.asarray(step + (self.null_space.project(offset) - offset))

    def correct_within(self, descent: Array, lower: Array, upper: Array) -> tuple[Array, bool]:
        space, movable = self._ranks.space, self.cache.unit_scales > 0
        search = ActiveSet(space, self, descent, (lower, upper))
        try:
            is_found = search.minimise(movable, lambda: bool(space.alerts(alerts.ENDING)))
        except Interruption:
            is_found = False
        return search.d, is_found

    def gradient(self, d: Array) -> tuple[Array, float]:
        """This and the next two make it a `Quadratic`."""
        image, length = self.cache.normal_product(d * self.cache.unit_scales)
        return image * self.cache.unit_scales, length

    def length(self, d: Array) -> float:
        return self.cache.image_norm(d * self.cache.unit_scales)

    def solve_within(self, free: Array, slope: Array) -> Array:
        inverse, lengths = self._inverse("face", ~free), self.cache.lengths
        if not self._delta:
            return inverse.solve(slope)
        step = shifted_solve(self.cache, inverse, self._delta, slope * free * lengths)
        return np.asarray(step * lengths)

    def variances(self) -> Array:
        assert self._pseudoinverse is not None
        space, lengths = self._ranks.space, self.cache.lengths[:, None]
        found, is_inexact = self._pseudoinverse.diagonal()
        found[self.null_space.undetermined] = np.nan
        places = np.flatnonzero(is_inexact & ~np.isnan(found))
        counts = space.team.allgather(len(places))
        numbers = sum(counts[: space.team.rank]) + np.arange(len(places))
        for first in range(0, sum(counts), _AT_ONCE):
            heed(space)
            now = (numbers >= first) & (numbers < first + _AT_ONCE)
            units = np.zeros((space.length, _AT_ONCE))
            units[places[now], numbers[now] - first] = 1
            solved = self.apply(units * lengths) * lengths
            found[places[now]] = solved[places[now], numbers[now] - first].real
        return found


class DoubleDoubleCholesky(SparseCholesky):
    """Computed in twice the precision, with the same ordering, and then rounded."""

    _planes, _least_shift, _largest_error, _worst_for_variances = 2, 1e-9, 0.3, np.inf

    def cost(self) -> Cost:
        analysis = self._normal.analysis
        return Cost.known(analysis.work_twice) if analysis and self._normal.is_analysed else NEVER
