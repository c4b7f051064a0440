"""The sparse Cholesky factor of ``A^H A`` with unit columns, at any size that fits.

The Gram matrix squares the condition number. Where double precision is too little for that, the
factor is computed in double-double arithmetic, and then rounded. That is as good as the R of QR.
"""

from __future__ import annotations

import numpy as np

from dkz_mpi.comm import alerts
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.parallel.cancellable import Interruption
from dkz_mpi.parallel.generic import generic_vector
from dkz_mpi.precondition.active_set import ActiveSet
from dkz_mpi.precondition.base import Factor, Spectrum
from dkz_mpi.precondition.cholesky.gram_inverse import GramInverse
from dkz_mpi.precondition.cholesky.pseudoinverse import (
    Pseudoinverse,
    by_null_vectors,
    by_shift,
    shifted_solve,
)
from dkz_mpi.precondition.cholesky.symbolic import SymbolicAnalysis
from dkz_mpi.precondition.cost import NEVER, Cost
from dkz_mpi.precondition.gram.matrix import SparseGram
from dkz_mpi.relaxation.row_order import SMALL
from dkz_mpi.system import Array

_WIDEST_SPREAD = 1e140  # of the rows' lengths; beyond it a short row's gradient underflows
_SHIFT_RATIO = 300  # of the least shift to the second, which is tried in double-double


class SparseCholesky(Factor):
    """A multifrontal Cholesky factor over the ranks, in double precision."""

    _terms = 1
    """The doubles in a number: 1, or 2 for double-double."""
    _least_shift = 3e-6
    """The least delta beside a unit column that rounding leaves in ``A^H A + delta^2``."""
    _largest_error = 0.01
    """The relative error that the factor may have along the least singular vector."""
    _worst_for_variances = 1e5
    """The condition number beyond which the variances have too few digits."""

    def __init__(self, cache: MatrixCache) -> None:
        super().__init__(cache)
        self._ranks, self._gram, name = cache.ranks, cache.kept(SparseGram), type(self).__name__
        self._analysis = cache.ranks.kept_for_pattern(SymbolicAnalysis)
        self._advance = cache.ranks.shared(self._advance_everywhere, name)
        self._inverse = GramInverse(cache, self._terms, name)
        self._spare = GramInverse(cache, self._terms, f"spare {name}")
        """For another diagonal, on a face of the bounds or without the shift."""
        if not (SMALL < cache.traits.shape[1] < 2**31 and cache.norms.row_spread < _WIDEST_SPREAD):
            self.failure = ""
        self._pseudoinverse: Pseudoinverse | None = None
        self._delta = 0.0
        """The shift of the factor in use."""

    def cost(self) -> Cost:
        if not self._gram.is_counted:
            return self._gram.cost_of_counting
        return self._analysis.cost(self._gram, self._terms)

    def analyse(self) -> None:
        if self._gram.is_formed:
            self._advance()
        else:
            self._gram.advance()

    def _advance_everywhere(self) -> None:
        self._analysis.advance(self._ranks.cancellable, self._gram)

    def update(self) -> None:
        while not (self._gram.is_formed and self._analysis.structure):
            self.analyse()
        self._try_factors()
        if not self.is_made:
            self.failure = ""
            self._inverse.drop()

    def _factored(
        self, inverse: GramInverse, delta: float, fixed: Array | bool = False
    ) -> GramInverse:
        """Return the ``inverse``, once it holds the factor of ``A^H A + max(damp, delta)^2 I``.

        A column of zeros gets a pivot of 1, and a ``fixed`` unknown is held at 0.
        """
        scales = self.cache.unit_scales
        added = np.where(scales > 0, max(self.cache.damp, delta) * scales, 1)
        inverse.factorise(np.where(fixed, np.inf, added * added))
        return inverse

    def _try_factors(self) -> None:
        """Try the plain factor, and a shifted one if A is singular. Success sets `is_made`."""
        cache, space = self.cache, self._ranks.space
        delta = self._least_shift * space.largest(cache.lengths)
        has_long_rows = self._gram.counts.long_rows > 0  # which may fix what the others leave free
        # A slight damping alone would then hold the rest, and the correction would cancel it.
        if has_long_rows and 0 < cache.damp < delta and self._try_shift(delta, 0):
            return
        inverse = self._factored(self._inverse, 0.0)
        zero_pivots = int(space.sums(int(inverse.zero_pivots.sum()))[0])
        if not (zero_pivots and has_long_rows):
            self._accept_if_accurate(by_null_vectors(cache, inverse))
        may_be_singular = zero_pivots or (has_long_rows and not cache.damp)
        if not self.is_made and may_be_singular and cache.damp < delta:
            self._try_shift(delta, zero_pivots)
            # Twice the precision leaves room below a singular value that is near delta.
            if not self.is_made and self._terms == 2:
                self._try_shift(delta / _SHIFT_RATIO, zero_pivots)

    def _try_shift(self, delta: float, zero_pivots: int) -> bool:
        """Try the factor of ``A^H A + delta^2 I``. Returns whether it is accurate."""
        inverse = self._factored(self._inverse, delta)
        if self._accept_if_accurate(by_shift(self.cache, inverse, delta, zero_pivots)):
            self._delta = delta
        return self.is_made

    def _accept_if_accurate(self, found: Pseudoinverse | None) -> bool:
        """Keep a pseudoinverse if products with A confirm it. Returns whether they do."""
        if found is None:
            return False
        cache = self.cache
        kind = complex if cache.traits.is_complex else float
        start = np.asarray(generic_vector(self._ranks.space, 1) * (cache.unit_scales > 0), kind)
        # A damping near the rounding may hold some null vectors, and leave zero pivots for others.
        least = (
            self._least_shift / _SHIFT_RATIO if cache.damp and found.null_space.dimension else 0.0
        )
        if (sigma_min := self._sigma_min(found, start)) and sigma_min > least:
            rank = cache.nonzero_columns - found.null_space.dimension
            sigma_max = self._sigma_max(start)
            self.spectrum = Spectrum(sigma_min, sigma_max, rank)
            # In twice the precision, a slight damping is not lost beside the rows.
            weakest = sigma_min
            if cache.damp and found.null_space.dimension:
                weakest = cache.sigma_min_by_damping
            self.has_accurate_variances = sigma_max <= self._worst_for_variances * weakest
            self._pseudoinverse, self.null_space, self.is_made = found, found.null_space, True
        return self.is_made

    def _sigma_min(self, inverse: Pseudoinverse, start: Array) -> float | None:
        """Estimate the least nonzero singular value by inverse iteration.

        Returns None if a product with A contradicts the factor along that singular vector.
        """
        space, lengths = self._ranks.space, self.cache.lengths
        y = inverse.null_space.project(start * lengths) * self.cache.unit_scales
        y /= space.norm(y) or 1
        for step in range(8):
            # x = (A^H A)^+ y, whose norm tends to 1 / sigma_min^2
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
        """Estimate the largest singular value by three steps of the power method from y."""
        space, scales = self._ranks.space, self.cache.unit_scales
        for _ in range(3):
            y = self.cache.normal_product(y * scales / space.norm(y))[0] * scales
        return max(float(np.sqrt(space.norm(y))), 1.0)

    def apply(self, descent: Array) -> Array:
        assert self._pseudoinverse is not None
        self._ranks.route.cost += self._analysis.work_of_solve / self.cache.traits.one_pass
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
        """Return ``A^T A d`` for unit columns, and the size of its terms. See `Quadratic`."""
        image, length = self.cache.normal_product(d * self.cache.unit_scales)
        return image * self.cache.unit_scales, length

    def length(self, d: Array) -> float:
        """Return ``|A d|`` for unit columns. See `Quadratic`."""
        return self.cache.image_norm(d * self.cache.unit_scales)

    def solve_within(self, free: Array, slope: Array) -> Array:
        """Return the Newton step in the ``free`` unknowns, by a new factor. See `Quadratic`."""
        inverse, lengths = self._factored(self._spare, self._delta, ~free), self.cache.lengths
        if not self._delta:
            return inverse.solve(slope)
        step = shifted_solve(self.cache, inverse, self._delta, slope * free * lengths)
        return np.asarray(step * lengths)

    def variances(self) -> Array:
        """Any generalised inverse has those of the unknowns that A determines.

        So they come from the unshifted factor, which holds an unknown at 0 for each null vector.
        """
        assert self._pseudoinverse is not None
        space = self._ranks.space
        if not self._pseudoinverse.has_pivot_for_each:
            return np.full(space.length, np.nan)
        try:
            inverse = self._factored(self._spare, 0.0) if self._delta else self._inverse
            short, of_long_rows = inverse.diagonal()
        finally:
            self._spare.drop()
        # The correction for long rows cancels digits.
        least = 1e-10 * space.largest(short) if self._gram.counts.long_rows else 0.0
        found = short + of_long_rows
        return np.where((found > least) & ~np.asarray(self.null_space.undetermined), found, np.nan)


class DoubleDoubleCholesky(SparseCholesky):
    """The sparse factor, computed in double-double with the same ordering, and then rounded."""

    _terms = 2
    _least_shift = 1e-9
    _largest_error = 0.3
    _worst_for_variances = np.inf

    def cost(self) -> Cost:
        return super().cost() if self._analysis.structure else NEVER
