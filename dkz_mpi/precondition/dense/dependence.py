"""Rank-revealing QR of a square root of ``A^H A``: the independent columns, and null vectors."""

from __future__ import annotations

import numpy as np

from dkz_mpi.matrix.null_space import NullSpace, spanned_by
from dkz_mpi.parallel.space import alone
from dkz_mpi.precondition.dense.pooling import pivoted
from dkz_mpi.rows.select import EPSILON
from dkz_mpi.system import Array

_MOST_CLEANED = 64  # null vectors; of more, only the sparsest are cleared of rounding
_HARMLESS = 1e7  # how much the user's units may magnify the rounding in a null vector
_CONVERGED = 1e-26  # a residual that only the rounding of a correction leaves
# The error in an entry of a refined null vector: relative to itself, and to the largest entry.
_RELATIVE_ERROR, _ABSOLUTE_ERROR = 1e-12, 1e-28


class Dependence:
    """The linear dependence among the columns of ``root``, where ``root^H root = A^H A``.

    A has unit columns, which were multiplied by ``scales``. A pivot up to ``zero`` counts as 0. The
    columns ``basic`` are independent, and ``upper`` is their R. Each of the ``free`` ones has a
    null vector. Scaling rows changes none of those, so the root may be that of unit rows. A short
    row then cannot pass for rounding.
    """

    def __init__(self, root: Array, scales: Array, zero: float, unit_rows: bool = False) -> None:
        self._scales, self._noise, self.has_unit_rows = scales, 4 * zero, unit_rows
        self._lengths = np.ones(len(scales))
        if unit_rows:
            self._lengths = np.maximum(np.linalg.norm(root, axis=0), 1e-150)
        upper, order = pivoted(root / self._lengths if unit_rows else root)
        rank = int((np.abs(upper.diagonal()) > zero).cumprod().sum())
        others = rank + np.flatnonzero(scales[order[rank:]])
        self.basic, self.free, self.upper = order[:rank], order[others], upper[:rank, :rank]
        # With root P = Q [R11 R12], the null vectors are the columns of P [-R11^-1 R12; I].
        self._vectors = np.zeros((len(others), len(scales)), root.dtype)
        if len(others):
            self._vectors[:, self.basic] = -_combinations(self.upper, upper[:rank, others], zero).T
            self._vectors[np.arange(len(others)), self.free] = 1
        self.candidates = self._vectors / self._lengths
        """The null vectors that `correct` works on, for A with unit columns."""
        self._fits = np.zeros(len(others), bool)

    @property
    def least_pivot(self) -> float:
        """The smallest pivot, which is 0 if a column is dependent."""
        return 0.0 if len(self.free) else float(np.abs(self.upper.diagonal()).min(initial=1))

    @property
    def needs_refinement(self) -> bool:
        """Whether errors of the size of rounding in a null vector can change the shortest x."""
        if not len(self.free):
            return False
        units = (self._scales / self._lengths)[self._scales > 0]
        return bool(units.max() > _HARMLESS * units.min() * np.abs(self.upper.diagonal()).min())

    def correct(self, root: Array) -> bool:
        """Refine the null vectors by one step. Returns True if they needed none.

        ``root`` is a square root for A with the `pooling.null_residuals` of the ``candidates`` in
        place of its free columns.
        """
        residuals, rank = root[:, self.free], len(self.basic)
        self._fits = np.abs(residuals).max(axis=0) <= _CONVERGED * np.abs(self.candidates).max(
            axis=1
        )
        if self._fits.all():
            return True
        # v_basic -= argmin over d of |A_basic d - A v|
        upper = np.asarray(np.linalg.qr(np.hstack([root[:, self.basic], residuals]), "r"))[:rank]
        self.candidates[:, self.basic] -= (triangular_inverse(upper[:, :rank]) @ upper[:, rank:]).T
        return False

    def null_space(self) -> NullSpace:
        """Return the span of the null vectors.

        A vector whose refinement did not converge is only nearly null, and stays as it was found.
        """
        if not len(self.free):
            return NullSpace()
        vectors, errors, fits = self._vectors, None, self._fits
        if fits.any():
            vectors[fits] = self.candidates[fits] * self._lengths
            sizes = np.abs(vectors)
            floors = np.where(fits, _ABSOLUTE_ERROR, self._noise) * sizes.max(axis=1)
            errors = _RELATIVE_ERROR * sizes + floors[:, None]
        space = alone(len(self._scales), vectors.dtype)
        return spanned_by(vectors, self._scales / self._lengths, self._noise, space, errors)


def triangular_inverse(upper: Array) -> Array:
    """Return the inverse of an upper triangular matrix, or NaNs if it is singular."""
    if not (np.abs(upper.diagonal()) > 1e-150).all():
        return np.full_like(upper, np.nan)
    return np.linalg.inv(upper)


def _combinations(upper: Array, others: Array, zero: float) -> Array:
    """Return ``upper^-1 others``, with zeros in place of entries that are only rounding."""
    inverse = triangular_inverse(upper)
    weights = inverse @ others
    weights += inverse @ (others - upper @ weights)
    noise = (zero + 8 * EPSILON) * np.linalg.norm(inverse, axis=1)
    for k, column in enumerate(weights.T):
        size = 1 + np.linalg.norm(column)
        support = np.abs(column) > noise * size
        few = np.count_nonzero(support) <= 16 or others.shape[1] <= _MOST_CLEANED
        if few and support.any() and not support.all():
            sparse = np.linalg.lstsq(upper[:, support], others[:, k], rcond=EPSILON)[0]
            if np.linalg.norm(upper[:, support] @ sparse - others[:, k]) <= 2 * zero * size:
                weights[:, k] = 0
                weights[support, k] = sparse
    return np.asarray(weights)
