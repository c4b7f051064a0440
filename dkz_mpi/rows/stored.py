"""Consecutive dense or CSR rows, checked once and ready for the kernel."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.inputs.matrices import csr, index_dtype
from dkz_mpi.rows import columns as column_sets
from dkz_mpi.rows.block import Block, RowOrigin, RowUpdate
from dkz_mpi.rows.columns import Columns
from dkz_mpi.rows.select import TINY, kernel, norm
from dkz_mpi.system import Array, Matrix

SAFE_NORM = 1e120
"""For a row norm beyond this or its inverse, a residual over |row|^2 may leave the range."""
AFFORDABLE_QR = 2e9
"""The product of the three sizes up to which QR takes about a fifth of a second."""
_CHUNK = 1 << 17


class StoredBlock(Block):
    """The rows ``part`` of ``A``, read in place. Only an ``expendable`` A is written to."""

    def __init__(self, A: Matrix, part: range, source: RowOrigin, expendable: bool = False) -> None:
        super().__init__(source, len(part), A.shape[1], A.dtype.kind == "c")
        self._expendable = expendable
        self.indices: Array | None = None
        self.starts: Array | None = None
        if isinstance(A, np.ndarray):
            self.values = A[part.start : part.stop]
            self.kernel = kernel.Kernel(self.values, None, None, A.shape[1], 0)
        elif not self._take_sparse(A, part):
            canonical = A[part.start : part.stop].copy()
            canonical.has_sorted_indices = canonical.has_canonical_format = False
            canonical.sum_duplicates()
            self._take_sparse(canonical, range(self.rows))
        self.entries, self._length, self._first = self.values.size, A.shape[1], 0
        self.kernel.row_norms(norms := np.empty(self.rows))
        if not np.isfinite(norms).all():
            self._drop_or_refuse(norms, self._length)
        self._take_norms(norms)

    def _take_sparse(self, A: Matrix, part: range) -> bool:
        """Point at CSR rows, and find their columns. Returns whether those ascend."""
        assert not isinstance(A, np.ndarray)
        first, last = A.indptr[part.start], A.indptr[part.stop]
        self.values, self.indices = A.data[first:last], A.indices[first:last]
        self.starts = np.subtract(A.indptr[part.start : part.stop + 1], first, dtype=np.int64)
        span, most = range(A.shape[1]), column_sets.SPREAD * len(self.indices)
        if len(span) > len(self.indices) > 0:
            low, high = int(self.indices.min()), int(self.indices.max())
            span = span[min(max(low, 0), len(span) - 1) : max(high, 0) + 1]
        self.kernel = kernel.Kernel(self.values, self.indices, self.starts, len(span), span.start)
        seen = np.zeros(len(span), bool) if len(span) <= most else None
        ascends: bool = self.kernel.mark_columns(seen)
        if not (ascends or 0 <= self.indices.min() <= self.indices.max() < A.shape[1]):
            raise InputError(f"{self.source.name} has a column index outside 0 to {A.shape[1] - 1}")
        found = np.unique(self.indices) if seen is None else np.flatnonzero(seen) + span.start
        self.columns = column_sets.from_sorted(found.astype(np.int64, copy=False))
        return ascends

    def _drop_or_refuse(self, norms: Array, columns: int) -> None:
        """A row of weight zero may hold anything. The kernel then reads a copy without it."""
        bad = ~np.isfinite(norms)
        counted = bad if self.source.weights is None else bad & (self.source.weights > 0)
        if counted.any():
            i = int(counted.argmax())
            entries = self.values[i if self.starts is None else slice(*self.starts[i : i + 2])]
            fault = "NaN or infinity"
            if np.isfinite(entries).all():
                fault = "a norm beyond the range of double precision"
            raise InputError(f"{self.source.name} has {fault} in {self.source.row(i)}")
        dropped = bad[:, None] if self.starts is None else np.repeat(bad, np.diff(self.starts))
        self.values, norms[bad] = np.where(dropped, 0, self.values), 0
        self.kernel = kernel.Kernel(self.values, self.indices, self.starts, columns, 0)

    def restrict(self, columns: Columns) -> None:
        super().restrict(columns)
        self._length, self._first = len(columns), 0
        if self.indices is None:
            return
        if isinstance(columns, range):
            self._first = columns.start
        else:
            self.indices = self._renumbered(self.indices, columns)
        self.kernel = kernel.Kernel(
            self.values, self.indices, self.starts, self._length, self._first
        )

    def _renumbered(self, indices: Array, columns: Array) -> Array:
        """Return the position of each of the ``indices`` among the ``columns``."""
        renumbered = indices
        if not (self._expendable and indices.flags.writeable):
            renumbered = np.empty_like(indices, np.uint16 if len(columns) <= 1 << 16 else None)
        low, span, table = int(columns[0]), int(columns[-1] - columns[0]) + 1, None
        if span <= len(indices):
            table = np.empty(span, renumbered.dtype)
            table[columns - low] = np.arange(len(columns))
        for at in range(0, len(indices), _CHUNK):
            old = indices[at : at + _CHUNK]
            new = columns.searchsorted(old) if table is None else table[old - low]
            renumbered[at : at + _CHUNK] = new
        return renumbered

    def couplings(self, rows: int) -> Array:
        """For each nonzero row of the first ``rows``: its cosines with the earlier ones, summed.

        From x = 0 and with ``b_i = |a_i|``, a sweep with a tiny omega meets the residuals
        ``|a_i| (1 - omega sum)``.
        """
        inverses, omega = self.inverse_norms(), 2.0**-40
        x = np.zeros(self._length, np.result_type(self.values, np.float64))
        r = np.where(inverses, self.norms, 0).astype(x.dtype)
        self.kernel.sweep(x, r, inverses * omega**0.5, True, None, False, range(rows), r)
        return np.asarray((1 - r[:rows] * inverses[:rows])[inverses[:rows] > 0] / omega)

    def _product(self, update: RowUpdate, x: Array, out: Array | None, part: range | None) -> float:
        return float(self.kernel.multiply(update, x, out, self.scales, part))

    def _column_squares(self, factor: float, scales: Array | None) -> Array:
        squares = np.zeros(self._length)
        self.kernel.column_squares(squares, factor, scales)
        return squares

    def row_squares(self, column_scales: Array) -> Array:
        squares = np.empty(self.rows)
        self.kernel.row_squares(squares, column_scales)
        return squares

    def places(self, entries: Any = slice(None), dtype: type = np.intp) -> Array:
        """Return the columns of some ``entries`` of sparse rows, as positions in ``numbers``."""
        assert self.indices is not None
        found: Array = self.indices[entries].astype(dtype, copy=False)
        return found - self._first if self._first else found

    def lone_entries(self) -> Array:
        """For each row, its entry if only one is not zero, and else 0."""
        if self.starts is None:
            return np.where(np.count_nonzero(self.values, 1) == 1, self.values.sum(axis=1), 0)
        at = np.flatnonzero(self.values)
        firsts, lone = at.searchsorted(self.starts), np.zeros(self.rows, self.values.dtype)
        rows = np.flatnonzero(np.diff(firsts) == 1)
        lone[rows] = self.values[at[firsts[rows]]]
        return lone

    def pairs(self) -> float:
        """The sum of the sparse rows' squared numbers of entries."""
        assert self.starts is not None
        return norm(np.diff(self.starts).astype(float)) ** 2

    def chunks(self, height: int) -> Iterator[tuple[slice, Matrix]]:
        """The rows, ``height`` at a time, over the columns ``numbers``. Do not write to them."""
        for start in range(0, self.rows, height):
            part = slice(start, min(start + height, self.rows))
            if self.starts is None or self.indices is None:
                yield part, self.values[part]
                continue
            starts = self.starts[part.start : part.stop + 1]
            entries = slice(starts[0], starts[-1])
            indices = self.places(entries, index_dtype(self._length))
            yield part, csr(self.values[entries], indices, starts - starts[0], self._length)

    def dense_rows(self, r: Array) -> Iterator[Array]:
        from scipy import sparse

        width, roots = self._length, np.ones(self.rows) if self.scales is None else self.scales
        if self.starts is None or self.rows <= max(width, AFFORDABLE_QR / (width or 1) ** 2):
            for part, rows in self.chunks(max(8 * width, 4096)):
                dense = rows if isinstance(rows, np.ndarray) else rows.toarray()
                yield np.column_stack([dense, r[part]]) * roots[part, None]
            return
        # Of many sparse rows, a root of the Gram matrix costs far less than QR of them all.
        parts: Any = [next(self.chunks(self.rows))[1], sparse.csr_array(r[:, None])]
        both: Any = sparse.diags_array(roots) @ sparse.hstack(parts, "csr")
        sizes = np.maximum(abs(both).max(axis=0).toarray().ravel(), TINY)
        both.data /= sizes[both.indices]
        gram = (both.conj().T @ both).toarray()
        lengths = np.sqrt(gram.diagonal().real)
        squares, vectors = np.linalg.eigh(gram / np.maximum(np.outer(lengths, lengths), TINY))
        squares[squares < 1e-14 * squares[-1]] = 0
        yield (vectors * np.sqrt(squares)).conj().T * (lengths * sizes)
