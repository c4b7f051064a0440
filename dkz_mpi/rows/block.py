"""A block of consecutive rows of A with their weights W, stored or matrix-free."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from dkz_mpi.rows.columns import Columns
from dkz_mpi.rows.select import EPSILON, TINY, in_range, norm
from dkz_mpi.system import Array


class RowOrigin(NamedTuple):
    """Where a block's rows come from. ``start`` numbers the first among all blocks' rows."""

    start: int
    weights: Array | None = None
    first_penalty: int | None = None
    """For rows of the penalty: the number of the penalty's first row."""
    parts: int = 1
    """How many rows each of the user's has become: 2 for its real and imaginary parts."""

    @property
    def name(self) -> str:
        """What an error message calls the matrix."""
        return "A" if self.first_penalty is None else "penalty"

    def row(self, i: int) -> str:
        """Name the block's row i for an error message, as the user numbers it."""
        return f"row {(self.start + i - (self.first_penalty or 0)) // self.parts} (counting from 0)"


class RowUpdate(NamedTuple):
    """``u = alpha A x + beta rhs``, and then ``out += gamma A^H W u`` if there is an ``out``."""

    u: Array
    alpha: float = 1.0
    rhs: Array | None = None
    beta: float = 0.0
    gamma: float = 0.0


class Block(ABC):
    """Consecutive rows. Before the first pass, call `restrict`.

    The weights enter only norms and ``A^H``, so vectors with one entry a row are in the units of b.
    A block holds no such vector of a solve.
    """

    entries: int
    precision = EPSILON
    """The relative rounding error of its products."""
    failure: Exception | None = None
    """What went wrong in the caller's own code. From then on it gives NaN."""
    mismatch = ""
    """Why its second product is not with the adjoint, if it is not."""

    def __init__(self, source: RowOrigin, rows: int, columns: int, is_complex: bool) -> None:
        self.source, self.start, self.rows, self.is_complex = source, source.start, rows, is_complex
        self.is_penalty = source.first_penalty is not None
        self.columns: Columns = range(columns)
        """The columns in which it has entries."""
        self.scales = None if source.weights is None else np.sqrt(source.weights)
        """The roots of the weights."""
        self._is_weightless = False

    def _take_norms(self, norms: Array) -> None:
        norms[norms == 0] = np.inf
        if self.scales is not None:
            norms[self.scales == 0] = np.inf
        self.norms = norms
        """Infinite for a row that is zero or ignored, so that dividing by it leaves the row out."""

    def restrict(self, columns: Columns) -> None:
        """Work on vectors that hold only ``columns``, which include this block's. Call once."""
        self.numbers = columns

    def weigh(self, roots: Array | None) -> None:
        """Give the rows other weights, with these roots."""
        self.scales = roots
        self._is_weightless = roots is not None and not roots.any()

    @contextmanager
    def unweighted(self, applies: bool = True) -> Iterator[None]:
        """Give every row the weight 1 within a ``with`` block, if that ``applies``."""
        roots = self.scales
        if applies:
            self.scales = None
        try:
            yield
        finally:
            self.scales = roots

    def extent(self, norms: Array) -> tuple[float, float, float]:
        """The Frobenius norm, and the shortest and the longest row that count, all with weights.

        ``norms`` are the block's own, or its `scaled_row_norms`.
        """
        if self.scales is not None:
            counted = (norms < np.inf) & (self.scales > 0)
            norms = norms[counted] * self.scales[counted]
        elif norms.max() == np.inf:
            norms = norms[norms < np.inf]
        return norm(norms), float(norms.min(initial=np.inf)), float(norms.max(initial=0))

    def inverse_norms(self) -> Array:
        """Return ``1 / |a_i|``, with 0 where that would overflow."""
        return 1 / np.where(self.norms < TINY, np.inf, self.norms)

    def multiply(
        self, update: RowUpdate, x: Array, out: Array | None = None, part: range | None = None
    ) -> float:
        """Make the ``update`` in one pass over the rows ``part``. Returns u's weighted norm."""
        if self.scales is not None and self._is_weightless:
            self._product(update, x, None, part)
            return 0.0
        return self.weighted_norm(update.u, self._product(update, x, out, part), part)

    def weighted_norm(self, u: Array, square: float, part: range | None = None) -> float:
        """Return the weighted norm of u from its ``square``, or anew if that left the range."""
        if in_range(square):
            return math.sqrt(square)
        rows = slice(None) if part is None else slice(part.start, part.stop)
        return norm(u[rows] if self.scales is None else u[rows] * self.scales[rows])

    def add_column_squares(self, out: Array, factor: float, unit_rows: bool) -> None:
        """Add the squared column norms of ``factor A``, with weights or else ``unit_rows``."""
        out += self._column_squares(factor, self.inverse_norms() if unit_rows else self.scales)

    def add_sample_of_columns(self, out: Array, factor: float) -> None:
        """`add_column_squares`, or as a cheaper guess the squares of ``A^H y`` for two random y."""
        self.add_column_squares(out, factor, False)

    def scaled_row_norms(self, column_scales: Array) -> Array:
        """The `norms` of the rows of ``A diag(column_scales)``."""
        squares = self.row_squares(np.ascontiguousarray(column_scales.real))
        np.maximum(squares, TINY, out=squares)
        squares[self.norms == np.inf] = np.inf
        return np.asarray(np.sqrt(squares, out=squares))

    @abstractmethod
    def _product(self, update: RowUpdate, x: Array, out: Array | None, part: range | None) -> float:
        """Do as `multiply`, but return the sum of squares, which may have left the range."""

    @abstractmethod
    def _column_squares(self, factor: float, scales: Array | None) -> Array:
        """The squared norms of the columns of ``factor diag(scales) A``."""

    @abstractmethod
    def dense_rows(self, r: Array) -> Iterator[Array]:
        """Chunks of dense rows that together have the Gram matrix of the weighted ``[A, r]``."""

    @abstractmethod
    def row_squares(self, column_scales: Array) -> Array:
        """The squared lengths of the rows of ``A diag(column_scales)``, without their weights."""
