"""Eliminate the unknowns that only one rank touches, if its Gram matrix is a band in those.

With p for those and s for the shared ones, ``G_pp`` gets a Cholesky factor, and what is left for
the other ranks is the Schur complement ``G_ss - G_sp G_pp^-1 G_ps``. Nothing here is collective.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dkz_mpi.kernels.columns import as_array
from dkz_mpi.kernels.gram import gram_of
from dkz_mpi.kernels.stored import StoredBlock
from dkz_mpi.system import Array

_SAMPLE, _ENDS = 128, 32  # rows to look at, and entries at each of their ends
_FLOOR = 1e-200  # keeps a solution that dies away from the subnormal numbers, which are slow


def sampled_width(block: StoredBlock, shared: Array) -> int:
    """How far apart the columns of a row lie, in some rows. The ``shared`` ones do not count."""
    if block.starts is None or block.indices is None or not block.entries:
        return 0
    rows = np.linspace(0, block.rows - 1, _SAMPLE).astype(int)
    rows = rows[block.starts[rows + 1] > block.starts[rows]]
    first, last = block.starts[rows, None], block.starts[rows + 1, None] - 1
    ends = np.minimum(first + np.arange(_ENDS), last), np.maximum(last - np.arange(_ENDS), first)
    places = block.indices[np.hstack(ends)].astype(np.int64)
    numbers = places if isinstance(block.numbers, range) else block.numbers[places]
    counts = ~np.isin(numbers, shared)
    low = places.min(axis=1, initial=np.iinfo(np.int32).max, where=counts)
    return int((places.max(axis=1, initial=0, where=counts) - low).max(initial=0))


class Band:
    """Over the ``owned`` unknowns, among which the ``shared`` ones are placeholders.

    Both are ascending column numbers. ``extra`` is added to the diagonal of the owned ones.
    """

    def __init__(self, owned: Array, shared: Array, extra: Array, widest: int) -> None:
        self._owned, self._shared, self._widest = owned, shared, widest
        lent = np.flatnonzero(np.isin(shared, owned))
        self._lent, self._lent_at = lent, owned.searchsorted(shared[lent])
        self._diagonal, self.schur = extra.copy(), np.zeros((len(shared), len(shared)))
        self.schur[lent, lent], self._diagonal[self._lent_at] = extra[self._lent_at], 1
        self._lower: Array
        self.greatest = 1.0
        """A bound, for this rank's rows, on the greatest singular value with unit columns."""

    def factorise(self, blocks: Sequence[StoredBlock], scales: Array) -> bool:
        """``scales`` are the owned columns' inverse lengths. False if too wide, or singular."""
        from scipy.linalg import lapack

        parts, self._open = [self._entries(block, scales) for block in blocks], np.empty(0, int)
        if not all(parts):
            return False
        width = max((int(gaps.max(initial=0)) for _, gaps, _, _ in filter(None, parts)), default=0)
        if width > self._widest:
            return False
        band, borders = np.zeros((len(self._owned), width + 1)), [np.empty((3, 0))]
        for rows, gaps, values, border in filter(None, parts):
            np.add.at(band.reshape(-1), rows * (width + 1) + gaps, values)
            borders.append(border)
        band[:, 0] = 2 * band[:, 0] + self._diagonal
        self._lower, failure = lapack.dpbtrf(band.T, 1, overwrite_ab=1) if len(band) else (band, 0)
        if not failure:
            self._eliminate(*np.hstack(borders))
        return not failure

    def _entries(self, block: StoredBlock, scales: Array) -> tuple[Array, ...] | None:
        """Of `Gram`'s U in the band: rows, distances from the diagonal, and values. Then those
        with a shared unknown, which counts from -1 downwards, as rows, columns and values."""
        numbers = as_array(block.numbers)
        room = len(numbers) * (self._widest + 1 + 2 * len(self._shared))
        gram = gram_of(block, min(room, round(block.pairs() + block.entries) // 2))
        if gram is None:
            return None
        places, at = self._owned.searchsorted(numbers), numbers.searchsorted(self._shared)
        touched = np.flatnonzero(np.append(numbers, -1)[at] == self._shared)
        places[at[touched]] = -1 - touched
        units = np.append(scales, np.zeros(len(self._shared)))[places]
        sums = np.zeros(len(units))
        gram._replace(values=np.abs(gram.values)).add_product(units, sums)
        self.greatest = max(self.greatest, float((sums * units).max(initial=0)) ** 0.5)
        rows, columns = places.repeat(np.diff(gram.starts)), places.take(gram.indices)
        outside, values = np.flatnonzero((rows | columns) < 0), gram.values
        border = np.array([rows[outside], columns[outside], values[outside]])
        rows[outside] = columns[outside] = values[outside] = 0
        own = slice(None if len(self._owned) else 0)
        return rows[own], (columns - rows)[own], values[own], border

    def _eliminate(self, rows: Array, columns: Array, values: Array) -> None:
        """Take in the entries with a shared unknown."""
        shared, other = -1 - np.minimum(rows, columns).astype(int), np.maximum(rows, columns)
        both, other = other < 0, other.astype(int)
        for pair in (shared[both], -1 - other[both]), (-1 - other[both], shared[both]):
            np.add.at(self.schur, pair, values[both])
        self._open = self._linked(np.unique(other[~both]))
        coupling = np.zeros((len(self._open), len(self._shared)), order="F")
        at = self._open.searchsorted(other[~both])
        np.add.at(coupling, (at, shared[~both]), values[~both])
        self._responses = _solve(self._lower[:, self._open], coupling + _FLOOR)
        near = np.unique(at)
        self.schur -= coupling[near].T @ self._responses[near]

    def _linked(self, seeds: Array) -> Array:
        """The owned unknowns that the band links with any of ``seeds``, however indirectly."""
        width, length = len(self._lower) - 1, len(self._owned)
        if not len(seeds):
            return seeds
        reach = np.arange(length) + width - (self._lower[::-1] != 0).argmax(axis=0)
        ends = np.append(0, 1 + np.flatnonzero(np.maximum.accumulate(reach) == np.arange(length)))
        pieces = np.unique(ends.searchsorted(seeds, "right"))
        return np.concatenate([np.arange(ends[k - 1], ends[k]) for k in pieces])

    def condense(self, rhs: Array) -> Array:
        """This rank's term of the Schur complement's right-hand side. ``rhs`` has columns."""
        term = -np.einsum("is,ik->sk", self._responses, rhs[self._open])
        term[self._lent] += rhs[self._lent_at]
        return np.asarray(term)

    def expand(self, rhs: Array, shared: Array) -> Array:
        """The owned part of the solution, given its ``shared`` part."""
        x = _solve(self._lower, rhs)
        x[self._open] -= np.einsum("is,sk->ik", self._responses, shared)
        x[self._lent_at] = shared[self._lent]
        return x


def _solve(lower: Array, rhs: Array) -> Array:
    from scipy.linalg import lapack

    return np.asarray(lapack.dpbtrs(lower, rhs, 1)[0]) if rhs.size else rhs.copy()
