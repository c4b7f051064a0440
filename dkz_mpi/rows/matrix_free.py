"""Rows that exist only as a user's operators, one below the other.

A product may take minutes. So the lengths of rows and columns are estimated from few random ones,
and count as equal where those of the dot test, and one more, show no sign that they are not.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dkz_mpi.rows.block import Block, RowOrigin, RowUpdate
from dkz_mpi.rows.operators import UserOperator
from dkz_mpi.rows.select import dot, norm
from dkz_mpi.system import Array

_PROBES = 12
EVEN = 1e-3
"""Lengths count as equal while a sample shows none to be below this share of the longest."""


def looks_even(sample: Array, least: float) -> bool:
    """Whether the ``sample``, less its zeros, has no more small entries than chance would give.

    It has the moduli of normal numbers, or the squared moduli of pairs of them. Of m such, some
    k-th least is below ``p k / m`` of the mean with a probability of about p (Daniels, 1945).
    """
    sample = sample[sample > 0]
    sample.sort()
    return bool((sample >= np.linspace(0, least, len(sample) + 1)[1:]).all())


class OperatorBlock(Block):
    """``pieces`` has the rows of each of the ``operators``. Making one checks their adjoints.

    With two ``parts`` in its source, each row is the real or the imaginary part of an operator's.
    """

    def __init__(self, operators: Sequence[Any], source: RowOrigin) -> None:
        self._operators: dict[range, UserOperator] = {}
        rows, columns = 0, operators[0].shape[1]
        for k, given in enumerate(operators):
            name = source.name if len(operators) == 1 else f"{source.name}[{k}]"
            operator = UserOperator(given, name, source.parts == 2)
            self._operators[range(rows, rows := rows + operator.rows)] = operator
        self.pieces, each = list(self._operators), self._operators.values()
        super().__init__(source, rows, columns, any(operator.is_complex for operator in each))
        self.entries = rows + columns  # a product does at least that much
        self._take_norms(self._dot_test())
        self.precision = max(operator.precision for operator in each)
        self.mismatch = next(filter(None, (operator.mismatch for operator in each)), "")

    def _dot_test(self) -> Array:
        """Test each operator. Returns the norms of the rows, and keeps a sample of the columns'."""
        random = np.random.default_rng([1, self.start])
        parts, dtype = (2, complex) if self.is_complex else (1, float)
        x = random.standard_normal(parts * len(self.columns)).view(dtype) / math.sqrt(parts)
        norms, sample = np.empty(self.rows), np.zeros_like(x)
        for piece, operator in self._operators.items():
            rows = slice(piece.start, piece.stop)
            y = random.standard_normal(parts * len(piece)).view(dtype) / math.sqrt(parts)
            roots = 1.0 if self.scales is None else self.scales[rows]
            largest = float(np.max(roots)) or 1.0
            image, back = operator.dot_test(x, y * (roots / largest) if np.any(roots) else y)
            sample += largest * back if np.any(roots) else 0
            sizes = np.abs(image)
            size = norm(sizes) / math.sqrt(np.count_nonzero(sizes) or 1)
            if looks_even(sizes, EVEN * sizes.max()):
                norms[rows] = np.where(sizes, size, 0)
            else:  # with that size as the unit, the squares stay in range
                probes = _probes(len(x), self.start)
                norms[rows] = size * np.sqrt(_squares(operator.forward(z / size) for z in probes))
        self._column_sample: Array | None = np.abs(sample)
        """``|A^H W^(1/2) y|`` for a normal vector y, until it is used or the weights change."""
        return norms

    def weigh(self, roots: Array | None) -> None:
        super().weigh(roots)
        self._column_sample = None

    def add_sample_of_columns(self, out: Array, factor: float) -> None:
        sample, self._column_sample = self._column_sample, None
        if sample is None:
            super().add_sample_of_columns(out, factor)
            return
        sample *= factor
        np.maximum(sample, 1e-150, out=sample, where=sample > 0)  # or its square would be 0
        out += np.square(sample, out=sample)
        y = np.random.default_rng([3, self.start]).standard_normal(self.rows)
        y *= factor if self.scales is None else factor * self.scales
        out += np.square(np.abs(self._adjoint(y), out=sample), out=sample)

    def _adjoint(self, y: Array) -> Array:
        """``A^H y``, without the weights."""
        back, u = np.zeros(len(self.columns), self._dtype), y.astype(self._dtype, copy=False)
        with self.unweighted():
            self.multiply(RowUpdate(u, 0.0, u, 1.0, 1.0), back, back)
        return back

    def _product(self, update: RowUpdate, x: Array, out: Array | None, part: range | None) -> float:
        """A ``part`` must be one of the `pieces`. A failure is kept until all ranks can be told."""
        pieces = self.pieces if part is None else [part]
        try:
            if self.failure is None:
                return sum(self._multiply_piece(piece, update, x, out) for piece in pieces)
        except Exception as error:
            self.failure = error
        for vector in (update.u, out) if out is not None else (update.u,):
            vector.fill(np.nan)
        return math.nan

    def _multiply_piece(
        self, piece: range, update: RowUpdate, x: Array, out: Array | None
    ) -> float:
        u, alpha, rhs, beta, gamma = update
        operator, rows = self._operators[piece], slice(piece.start, piece.stop)
        # u = alpha A x + beta rhs
        u = np.multiply(rhs[rows] if beta and rhs is not None else 0.0, beta, out=u[rows])
        if alpha:
            u += np.multiply(operator.forward(x), alpha, dtype=u.dtype)
        weighted = u.copy() if self.scales is None else u * self.scales[rows]
        square = dot(weighted, weighted)
        # out += gamma A^H W u
        if out is not None:
            weighted *= gamma if self.scales is None else gamma * self.scales[rows]
            out += operator.adjoint(weighted)
        return square

    def _column_squares(self, factor: float, scales: Array | None) -> Array:
        weights = factor if scales is None else factor * scales
        return _squares(self._adjoint(z * weights) for z in _probes(self.rows, self.start))

    def row_squares(self, column_scales: Array) -> Array:
        if column_scales.min() == column_scales.max():
            return np.asarray((np.nan_to_num(self.norms, posinf=0) * column_scales[0]) ** 2)

        def forward(z: Array) -> Array:
            u = np.empty(self.rows, self._dtype)
            self.multiply(RowUpdate(u), z.astype(self._dtype))
            return u

        return _squares(forward(z * column_scales) for z in _probes(len(self.columns), self.start))

    def dense_rows(self, r: Array) -> Iterator[Array]:
        columns = np.empty((len(self.columns), self.rows), r.dtype)
        for j, column in enumerate(columns):
            self.multiply(RowUpdate(column), np.eye(1, len(columns), j, r.dtype)[0])
        yield np.column_stack([columns.T, r]) * (1 if self.scales is None else self.scales[:, None])

    @property
    def _dtype(self) -> np.dtype[Any]:
        return np.dtype(complex if self.is_complex else float)


def _probes(length: int, seed: int) -> Iterator[Array]:
    """Yield vectors z whose ``z z^T`` sum to the identity: exactly if few, else on average."""
    if length <= _PROBES:
        yield from np.eye(length)
        return
    random = np.random.default_rng([2, seed])
    for _ in range(_PROBES):  # sizes near 1 vary least, but equal ones could cancel
        sizes = random.uniform(0.8, 1.2, length) / np.sqrt(_PROBES)
        yield sizes * random.choice([-1, 1], length)


def _squares(products: Iterator[Array]) -> Array:
    """Sum ``|y|^2`` entry by entry. A nonzero entry counts for at least 1e-300."""
    return np.asarray(sum(np.abs(y).astype(float) ** 2 + 1e-300 * (y != 0) for y in products))
