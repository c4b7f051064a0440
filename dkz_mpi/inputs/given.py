"""A preconditioner of the caller's, checked."""

from __future__ import annotations

from typing import Any

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.inputs.arrays import as_rows, is_operator
from dkz_mpi.inputs.callers import call
from dkz_mpi.system import Array

NOT_DEFINITE = "precondition is not positive definite, so it is no inverse of A^H A"
_ASYMMETRY = 1e-3  # between u^H M v and the conjugate of v^H M u, relative to their bound


class GivenInverse:
    """A matrix or an operator that applies about the inverse of ``A^H A`` to the whole x."""

    def __init__(self, given: Any) -> None:
        self._matrix = as_rows(given, "precondition")
        self.shape = tuple(self._matrix.shape)
        self._is_complex = np.dtype(self._matrix.dtype).kind == "c"

    def __repr__(self) -> str:
        return "given"

    def check(self, unknowns: int) -> None:
        """Refuse one that does not fit, or that a few products show not to be positive definite."""
        matrix = self._matrix
        if self.shape != (unknowns, unknowns):
            raise InputError(
                f"precondition is {matrix.shape[0]} x {matrix.shape[1]}, but A has {unknowns} "
                f"columns, so it must be {unknowns} x {unknowns}"
            )
        draws = np.random.default_rng(3).standard_normal((4, unknowns))
        u, v = draws[:2] + 1j * draws[2:] if self._is_complex else draws[:2]
        with np.errstate(all="ignore"):
            of_u, of_v = self.times(u), self.times(v)
        if not (np.isfinite(of_u).all() and np.isfinite(of_v).all()):
            raise InputError("precondition gives NaN or infinity")
        sizes = np.vdot(u, of_u).real, np.vdot(v, of_v).real
        if min(sizes) <= 0 or (not is_operator(matrix) and (matrix.diagonal().real <= 0).any()):
            raise InputError(NOT_DEFINITE)
        if abs(np.vdot(u, of_v) - np.vdot(of_u, v)) > _ASYMMETRY * max(sizes) / np.sqrt(unknowns):
            raise InputError("precondition is not symmetric, so it is no inverse of A^H A")

    def times(self, x: Array) -> Array:
        """Return ``M x``, as a new vector of the type of x."""
        if x.dtype.kind == "c" and not self._is_complex:
            return np.asarray(self.times(x.real) + 1j * self.times(x.imag))
        matrix, x_copy = self._matrix, x.astype(complex if self._is_complex else float)
        image = np.ravel(call(matrix.matvec, x_copy) if is_operator(matrix) else matrix @ x_copy)
        return np.array(image if x.dtype.kind == "c" else image.real, x.dtype)
