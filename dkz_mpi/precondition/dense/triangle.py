"""A triangular factor of A with unit columns, on one rank: its rank, and solving with it."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dkz_mpi.matrix.null_space import NullSpace
from dkz_mpi.parallel.generic import generic
from dkz_mpi.precondition.dense.dependence import Dependence, triangular_inverse
from dkz_mpi.precondition.dense.pooling import LAST, pivoted
from dkz_mpi.system import Array

_EXACT = 256  # unknowns up to which singular values are computed, and not estimated


class Triangle:
    """Solves with ``A^H A = root^H root``, where A has unit columns that ``scales`` gave it.

    The columns ``basic`` are independent, and ``upper`` is their R. ``null`` spans the null space,
    if there is one beside the columns of zeros.
    """

    def __init__(
        self, root: Array, scales: Array, upper: Array, basic: Array, null: NullSpace
    ) -> None:
        self.root, self.scales, self.null, self.rank = root, scales, null, len(basic)
        self._span: Array | None = None
        self._units = np.where(scales > 0, scales, 1)
        if null.dimension:
            # Solve in the complement of the null space, so that a nearly null vector does no harm.
            span = self._shortest(np.eye(len(scales), dtype=root.dtype)[:, basic])
            upper, order = pivoted(root @ span)
            self._span = span[:, order]
        self._basic, self._inverse = basic, triangular_inverse(upper)

    def _shortest(self, y: Array) -> Array:
        """Each column of ``y``, less its part in the null space as the user's units have it."""
        units = self._units.reshape(-1, *[1] * (y.ndim - 1))
        return np.asarray(self.null.project(y * units) / units)

    def _to_shortest(self, offset: Array | None) -> Array:
        """Return the step within the null space that makes the ``offset`` x - x0 shortest."""
        if offset is None or not self.null.dimension:
            return np.zeros(())
        return np.asarray(self._shortest(offset) - offset)

    def _expand(self, coordinates: Array) -> Array:
        """Return the vectors with these ``coordinates`` in the basis of the factor's columns."""
        if self._span is not None:
            return np.asarray(self._span @ coordinates)
        y = np.zeros((len(self.scales), *coordinates.shape[1:]), coordinates.dtype)
        y[self._basic] = coordinates
        return y

    @cached_property
    def inverse_root(self) -> Array:
        """H, where ``H H^H`` is the inverse of ``A^H A`` that gives the shortest solutions."""
        if self.rank == len(self.scales) and (np.diff(self._basic) > 0).all():
            return self._inverse
        return self._expand(self._inverse)

    @classmethod
    def of_gram(cls, gram: Array, scales: Array) -> Triangle | None:
        """Factor a Gram matrix by Cholesky's method. Returns None if it is not definite."""
        basic = np.flatnonzero(scales)
        nonzero = gram if len(basic) == len(gram) else gram[np.ix_(basic, basic)]
        try:
            upper = np.linalg.cholesky(nonzero).conj().T
        except np.linalg.LinAlgError:
            return None
        root = np.zeros((len(basic), len(scales)), gram.dtype)
        root[:, basic] = upper
        return cls(root, scales, upper, basic, NullSpace())

    @classmethod
    def of_root(cls, root: Array, scales: Array, found: Dependence) -> Triangle:
        """Factor a square root, whose independent columns and null space have been ``found``."""
        upper, basic = found.upper, found.basic
        if found.has_unit_rows and len(basic):
            upper, order = pivoted(root[:, basic])
            basic = basic[order]
        return cls(root, scales, upper, basic, found.null_space())

    def solve(self, descent: Array, offset: Array | None = None) -> Array:
        """The step to the minimum, from the descent direction. All is for unit columns.

        Given the ``offset`` of x from x0, the step also ends at the minimum that is nearest x0.
        """
        step = self._to_shortest(offset)
        if step.any():
            descent = descent - self.root.conj().T @ (self.root @ step)
        # step += R^-1 R^-H descent
        projected = (
            descent[self._basic].conj() if self._span is None else self._span.T @ descent.conj()
        )
        return step + self._expand(self._inverse @ (self._inverse.T @ projected).conj())

    def solve_directly(self, augmented: Array, offset: Array | None = None) -> Array:
        """Return the step of `solve` from a square root of ``[A, LAST * r]``, by QR.

        It forms no ``A^H r``, in which a short row would be lost.
        """
        root, rhs_column = augmented[:, :-1], augmented[:, -1:]
        step = self._to_shortest(offset)
        if step.any():
            rhs_column = rhs_column - (root @ step)[:, None] * LAST
        columns = root[:, self._basic] if self._span is None else root @ self._span
        upper, order = pivoted(np.hstack([columns, rhs_column]))
        coordinates = np.zeros(self.rank, root.dtype)
        if order[-1] == self.rank:
            from scipy.linalg import solve_triangular

            # R y = Q^H r, and Q^H r is the last column of the triangle.
            rhs = upper[: self.rank, -1] / LAST
            coordinates[order[:-1]] = solve_triangular(
                upper[: self.rank, :-1], rhs, check_finite=False
            )
        return step + self._expand(coordinates if order[-1] == self.rank else coordinates + np.nan)

    def variances(self) -> Array:
        """The diagonal of the inverse, with NaN where A does not determine x."""
        found = np.where(self.scales > 0, np.linalg.norm(self.inverse_root, axis=1) ** 2, np.nan)
        found[self.null.undetermined] = np.nan
        return found

    @property
    def geometric_mean(self) -> float:
        """The geometric mean of the pivots, which is that of the singular values."""
        with np.errstate(all="ignore"):
            return float(np.exp(-np.log(np.abs(self._inverse.diagonal())).sum() / (self.rank or 1)))

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The least singular value that is not zero, and the greatest."""
        if not self.rank or not np.isfinite(self.inverse_root).all():
            return (0.0 if self.rank else 1.0), 1.0
        if len(self.scales) <= _EXACT and self.null.dimension:
            values = np.linalg.svd(self.root, compute_uv=False)
            return max(float(values[self.rank - 1]), 1 / _norm(self.inverse_root)), float(values[0])
        return 1 / _norm(self.inverse_root), _norm(self.root)


class TriangleQuadratic:
    """A `Triangle` as the `Quadratic` of an active-set method. A pivot up to ``zero`` is 0."""

    def __init__(self, whole: Triangle, zero: float) -> None:
        self._root, self._scales = whole.root, whole.scales
        self._zero = min(zero, whole.extremes[0] / 4)

    def gradient(self, d: Array) -> tuple[Array, Array]:
        image = self._root @ d
        return self._root.T @ image, np.abs(self._root).T @ np.abs(image)

    def length(self, d: Array) -> float:
        return float(np.linalg.norm(self._root @ d))

    def solve_within(self, free: Array, slope: Array) -> Array:
        part, step = (self._root[:, free], self._scales[free]), np.zeros(len(free))
        step[free] = Triangle.of_root(*part, Dependence(*part, self._zero)).solve(slope[free])
        return step


def _norm(matrix: Array) -> float:
    """The greatest singular value: of a large matrix, by 12 steps of subspace iteration."""
    if len(matrix) > _EXACT:
        basis = generic(matrix.shape[1], 2)
        for _ in range(12):
            basis = np.linalg.qr(((matrix @ basis).conj().T @ matrix).conj().T)[0]
        matrix = matrix @ basis
    return float(np.linalg.norm(matrix, 2))
