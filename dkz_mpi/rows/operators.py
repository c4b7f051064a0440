"""Call a user's `LinearOperator` safely, and test its adjoint."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.inputs import callers
from dkz_mpi.rows.select import EPSILON, norm
from dkz_mpi.system import Array

_SINGLE = float(np.finfo(np.float32).eps)


class UserOperator:
    """With ``splits``, the rows are the real and imaginary parts of the operator's, and x is real.

    A product may be in any precision, and is valid only until the next one.
    """

    def __init__(self, operator: Any, name: str, splits: bool) -> None:
        self._operator, self._name, self._splits = operator, name, splits
        self._takes_complex = np.dtype(operator.dtype).kind == "c"
        self.is_complex = self._takes_complex and not splits
        self.rows = operator.shape[0] * (2 if splits else 1)
        self.precision = EPSILON
        """The relative rounding error of its products."""
        self.mismatch = ""
        """Why ``rmatvec`` is not the adjoint of ``matvec``, if it is not."""
        self._adjoint_scale = 1.0

    def forward(self, x: Array) -> Array:
        """``A x``."""
        y = self._call("matvec", x.astype(self._input_type(x)))
        return np.ascontiguousarray(y, complex).view(float) if self._splits else y

    def adjoint(self, u: Array) -> Array:
        """``A^H u``. The operator may overwrite u."""
        if self._adjoint_scale != 1:
            u *= self._adjoint_scale
        if self._splits:
            return self._call("rmatvec", u.view(complex)).real
        return self._call("rmatvec", u)

    def dot_test(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Compare ``y^H (A x)`` with ``(A^H y)^H x``, for random vectors. Returns both products."""
        image, back = self.forward(x).astype(y.dtype), self.adjoint(y.copy()).astype(x.dtype)
        size = max(norm(image), norm(back))
        if not np.isfinite([norm(image), norm(back)]).all():
            raise InputError(f"the operator {self._name} returns NaN or infinity")
        gap, allowed = abs(np.vdot(y, image) - np.vdot(back, x)), 1e3 * _SINGLE * size
        if gap <= allowed:
            self.precision = _SINGLE if gap > 1e5 * EPSILON * size else EPSILON
            return image, back
        # For real unknowns, the test compares Re y^H (A x) with Re(A^H y)^T x.
        real_gap = (
            abs(np.vdot(y, self.forward(x.real)).real - back.real @ x.real)
            if self.is_complex
            else gap
        )
        if real_gap <= allowed:
            raise InputError(
                f"the operator {self._name} is linear over the real numbers only, as a real FFT "
                "is; pass real=True, which keeps the unknowns real"
            )
        self.mismatch = (
            f"the operator {self._name} fails the dot test: rmatvec is not the adjoint of matvec "
            f"(they differ by about {gap / size:.1g} of their size)"
        )
        # A back-projector B often has units of its own. B = A^H / s gives y^H A B y = s |B y|^2.
        length = norm(back) or 1.0
        there_and_back = self.forward(back / length)
        self._adjoint_scale = float(np.vdot(y, there_and_back).real) / length or 1.0
        self.precision = _SINGLE if there_and_back.dtype in ("f4", "c8") else EPSILON
        return image, back * self._adjoint_scale

    def _input_type(self, x: Array) -> np.dtype[Any]:
        """For the operator's copy of x: its own type, where it rounds to that anyway."""
        own = np.dtype(self._operator.dtype)
        return own if self.precision > EPSILON and own.kind == x.dtype.kind == "f" else x.dtype

    def _call(self, method: str, x: Array) -> Array:
        product: Callable[[Array], Any] = partial(callers.call, getattr(self._operator, method))
        try:
            if self._takes_complex:
                return np.asarray(product(x.astype(complex, copy=False)))
            if x.dtype.kind == "c":
                # The operator may reuse its output, so the first product is copied.
                real = np.array(product(x.real.copy()), complex)
                return np.asarray(real + 1j * product(x.imag.copy()))
            y = np.asarray(product(x))
        except NotImplementedError:
            raise InputError(f"the operator {self._name} needs {method}") from None
        if y.dtype.kind == "c" and y.imag.any():
            raise InputError(
                f"the operator {self._name} is real, but {method} is complex; give it a complex "
                "dtype, and pass real=True if the unknowns are real"
            )
        return y.real
