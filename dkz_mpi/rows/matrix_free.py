"""Rows that exist only as a user's `LinearOperator`.

Their norms are estimated from a few products.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.inputs import callers
from dkz_mpi.rows.block import Block, RowOrigin
from dkz_mpi.rows.select import EPSILON, dot, norm
from dkz_mpi.system import Array

_PROBES = 12
_SINGLE = float(np.finfo(np.float32).eps)


class OperatorBlock(Block):
    """The rows of a `LinearOperator`. Making one checks its adjoint.

    With two ``parts`` in its source, the rows are the real and imaginary parts of the operator's,
    and x is real.
    """

    def __init__(self, operator: Any, source: RowOrigin) -> None:
        rows, columns = operator.shape
        self._operator, self._splits = operator, source.parts == 2
        self._takes_complex = np.dtype(operator.dtype).kind == "c"
        super().__init__(
            source, source.parts * rows, columns, self._takes_complex and not self._splits
        )
        self.entries = self.rows + columns  # a product does at least that much
        self._check_adjoint()
        # A first product gives the scale, so that the squares stay in range.
        size = norm(self._forward(next(self._probes(columns)))) or 1.0
        norms = size * np.sqrt(self.row_squares(np.full(columns, 1 / size)))
        self._raise_failure()
        self._take_norms(norms)

    def _raise_failure(self) -> None:
        if self.failure is not None:
            raise self.failure

    def _check_adjoint(self) -> None:
        """The dot test: ``y^H (A x)`` must equal ``(A^H y)^H x``."""
        name, random = self.source.name, np.random.default_rng(1)
        parts, dtype = (2, complex) if self.is_complex else (1, float)
        x = random.standard_normal(parts * len(self.columns)).view(dtype)
        y = random.standard_normal(parts * self.rows).view(dtype)
        image, back = self._forward(x), self._adjoint(y)
        self._raise_failure()
        sizes = norm(image), norm(back)
        if not np.isfinite(sizes).all():
            raise InputError(f"the operator {name} returns NaN or infinity")
        gap = abs(np.vdot(y, image) - np.vdot(back, x))
        if gap > (allowed := 1e3 * _SINGLE * max(sizes)):
            if self.is_complex and self._real_gap(x.real, y, back) <= allowed:
                raise InputError(
                    f"the operator {name} is linear over the real numbers only, as a real FFT is; "
                    "pass real=True, which keeps the unknowns real"
                )
            raise InputError(
                f"the operator {name} fails the dot test: rmatvec is not the adjoint of matvec "
                f"(they differ by about {gap / max(sizes):.1g} of their size)"
            )
        self.precision = _SINGLE if gap > 1e5 * EPSILON * max(sizes) else EPSILON

    def _real_gap(self, x: Array, y: Array, back: Array) -> float:
        """Return ``|Re y^H A x - Re(A^H y)^T x|``, the dot test's error for real unknowns."""
        return float(abs(np.vdot(y, self._forward(x)).real - np.vdot(back.real, x)))

    def _call(self, method: str, x: Array, length: int) -> Array:
        """One of the user's products. A failure is kept until all ranks can be told of it."""
        try:
            if self.failure is None:
                product = partial(callers.call, getattr(self._operator, method))
                if x.dtype.kind == "c" and not self._takes_complex:
                    # The operator may reuse its output, so the first product is copied.
                    real = np.array(product(x.real.copy()), complex)
                    return np.asarray(real + 1j * product(x.imag.copy()))
                y = np.asarray(product(x.astype(complex if self._takes_complex else float)))
                if y.dtype.kind == "c" and not self._takes_complex and y.imag.any():
                    raise InputError(
                        f"the operator {self.source.name} is real, but {method} is complex; give "
                        "it a complex dtype, and pass real=True if the unknowns are real"
                    )
                return y.astype(complex) if self._takes_complex else y.real.astype(float)
        except NotImplementedError:
            self.failure = InputError(f"the operator {self.source.name} needs {method}")
        except Exception as error:
            self.failure = error
        return np.full(length, np.nan, complex if self._takes_complex else x.dtype)

    def _forward(self, x: Array) -> Array:
        y = self._call("matvec", x, self._operator.shape[0])
        return y.astype(complex, copy=False).view(float) if self._splits else y

    def _adjoint(self, u: Array) -> Array:
        if self._splits:
            return self._call("rmatvec", u.view(complex), len(self.columns)).real.copy()
        return self._call("rmatvec", u, len(self.columns))

    def _product(
        self,
        u: Array,
        t: float,
        x: Array,
        c: float,
        rhs: Array,
        f: float,
        out: Array | None,
        part: range | None,
    ) -> float:
        u[...] = (t * self._forward(x) if t else 0) + (c * rhs if c else 0)
        weighted = u if self.scales is None else u * self.scales
        if out is not None:
            out += self._adjoint(
                f * weighted if self.scales is None else f * weighted * self.scales
            )
        return dot(weighted, weighted)

    def _probes(self, length: int) -> Iterator[Array]:
        """Yield vectors z whose ``z z^T`` sum to the identity: exactly if few, else on average."""
        if length <= _PROBES:
            yield from np.eye(length)
            return
        random = np.random.default_rng([2, self.start])
        for _ in range(_PROBES):  # sizes near 1 vary least, but equal ones could cancel
            sizes = random.uniform(0.8, 1.2, length) / np.sqrt(_PROBES)
            yield sizes * random.choice([-1, 1], length)

    def _column_squares(self, factor: float, scales: Array | None) -> Array:
        weights = factor if scales is None else factor * scales
        return _squares(self._adjoint(z * weights) for z in self._probes(self.rows))

    def row_squares(self, column_scales: Array) -> Array:
        return _squares(self._forward(z * column_scales) for z in self._probes(len(self.columns)))


def _squares(products: Iterator[Array]) -> Array:
    """Sum ``|y|^2`` entry by entry. A nonzero entry counts for at least 1e-300."""
    return np.asarray(sum(np.abs(y) ** 2 + 1e-300 * (y != 0) for y in products))
