"""Levels of smoothed aggregation (Vaněk, Mandel and Brezina, 1996), and a cycle through them.

Every aggregate stays within a rank. PyAMG aggregates a rank's own rows. All is
collective.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.inputs.matrices import csr
from dkz_mpi.parallel.cancellable import Cancellable
from dkz_mpi.precondition.multilevel.split_matrix import (
    Halo,
    Runs,
    SplitMatrix,
    renumbered,
    selected,
)
from dkz_mpi.rows.select import gauss_seidel, picked
from dkz_mpi.system import Array

_STRONG = 0.2  # of the strongest link in its row
_WEIGHT = 0.67  # of the step of Jacobi's method that smooths the aggregates
_SLIGHT = 0.5  # of the mean entry in its row of a prolongation
_COARSEST, _MOST_GATHERED = 400, 3000  # unknowns
_SHRINKING = 0.8  # a level that keeps more of the unknowns is the last
_COHERENT = 0.9  # the share of the unknowns with a strong link in an earlier aggregate, to keep it
_DOMINANCE = 1.2  # of a diagonal entry over the links to other ranks, for relaxation to converge


class Aggregates(dict[int, Array]):
    """By level: the aggregate of each of this rank's unknowns, or -1."""


class _Transfer(NamedTuple):
    """To and from the next level, whose ``halo`` it needs."""

    prolongation: Any
    restriction: Any
    halo: Halo


class _Level:
    """Gauss-Seidel on each rank's rows, with the ghosts as they were."""

    def __init__(self, matrix: SplitMatrix, smooth: Array) -> None:
        from scipy.sparse import csr_array

        (rows, self.halo), own, size = matrix, matrix.row_numbers(), len(smooth)
        sizes, out = np.abs(self.halo.extended(smooth)), np.flatnonzero(rows.indices >= size)
        links, ghosts, linked = rows.data[out], rows.indices[out], own[out]
        sums = np.bincount(linked, np.abs(links) * sizes[ghosts], size)
        pulls = sums / np.where(smooth, sizes[:size], np.inf)
        diagonal, lower = rows.diagonal(), selected(rows, rows.indices < own)
        extra = np.maximum(_DOMINANCE * pulls - diagonal, 0) / 2
        weak, inverses = np.flatnonzero(extra), 1 / (diagonal + extra)
        indices, starts = lower.indices.astype(np.int32), lower.indptr.astype(np.int64)
        self._sweep = partial(gauss_seidel, lower.data, indices, starts, inverses)
        self._rim, places = np.unique(np.append(linked, weak), return_inverse=True)
        entries = np.append(links, -extra[weak]), (places, np.append(ghosts, weak))
        self._beside = csr_array(entries, (len(self._rim), rows.shape[1]))
        """What those rows of the matrix have beyond that of the sweeps."""

    def start(self, b: Array) -> tuple[Array, Array]:
        """A forward sweep from 0. Returns x with room for its ghosts, and the residual."""
        x, residual = np.zeros((self.halo.width, *b.shape[1:])), b.copy()
        self._sweep(residual, x[: len(b)], False)
        residual[self._rim] -= self._beside @ self.halo.fill(x)
        return x, residual

    def finish(self, x: Array, b: Array) -> Array:
        """A backward sweep, which overwrites b."""
        b[self._rim] -= self._beside @ self.halo.fill(x)
        self._sweep(b, x[: len(b)], True)
        return x[: len(b)]


class Hierarchy:
    """For a positive definite ``matrix``, which hardly sees the ``smooth`` vector.

    It uses the ``kept`` aggregates where they still suit, and leaves its own there.
    """

    def __init__(
        self, cancellable: Cancellable, matrix: SplitMatrix, smooth: Array, kept: Aggregates
    ) -> None:
        self._levels, self._transfers = list[_Level](), list[_Transfer]()
        self.entries = 0
        """That a cycle reads on this rank."""
        while (runs := matrix.halo.runs).total > _COARSEST or not self._levels:
            self._levels.append(_Level(matrix, smooth))
            transfer, coarse, smooth = _coarsen(
                cancellable, matrix, smooth, kept, len(self._transfers)
            )
            self._transfers.append(transfer)
            self.entries += 2 * matrix.rows.nnz + 2 * transfer.prolongation.nnz + 20 * runs.size
            matrix = coarse
            if matrix.halo.runs.total > _SHRINKING * runs.total:
                break
        self._runs, self._inverse = matrix.halo.runs, None
        if self._runs.total <= _MOST_GATHERED:
            self._inverse = _inverse_rows(matrix)
        else:
            self._levels.append(_Level(matrix, smooth))

    def cycle(self, b: Array, depth: int = 0) -> Array:
        """About the solution for this rank's part of b, or of `LANES` columns. It overwrites b."""
        if depth == len(self._levels):
            assert self._inverse is not None
            whole = np.zeros((self._runs.total, *b.shape[1:]))
            whole[self._runs.first :][: len(b)] = b
            self._runs.world.reduce(whole)
            return np.asarray(np.einsum("ij,j...->i...", self._inverse, whole))
        x, residual = self._levels[depth].start(b)
        if depth < len(self._transfers):
            prolongation, restriction, halo = self._transfers[depth]
            # Of one row SciPy gives a number, and before 1.15 it gives a matrix in Fortran order.
            restricted = np.ascontiguousarray(restriction @ residual)
            coarse = self.cycle(halo.pooled(restricted), depth + 1)
            x[: len(b)] += prolongation @ halo.extended(coarse)
        return self._levels[depth].finish(x, b)


def _inverse_rows(matrix: SplitMatrix) -> Array:
    """This rank's. The first rank computes them all, so that they belong to one inverse."""
    runs, entries = matrix.halo.runs, matrix.rows.tocoo()
    whole = np.zeros((runs.total, runs.total))
    np.add.at(whole, (runs.first + entries.row, matrix.halo.numbers[entries.col]), entries.data)
    runs.world.reduce(whole)
    with runs.world.together():
        if runs.world.rank == 0 and runs.total:
            half = np.linalg.inv(np.linalg.cholesky((whole + whole.T) / 2))
            whole = half.T @ half
    runs.world.broadcast_array(whole, 0)
    return whole[runs.first :][: runs.size].copy()


def _aggregate(
    matrix: SplitMatrix, strongest: Array, links: Array, earlier: Array | None
) -> tuple[Array, Any]:
    """Each unknown's aggregate or -1, and the matrix of strong links.

    A link joins an aggregate if it is strong for both its ends, or is the strongest of its row.
    """
    gram, size = matrix.rows, matrix.halo.runs.size
    mine, is_linked = strongest[:size].repeat(np.diff(gram.indptr)), strongest[:size] > 0
    is_strong = (links > 0) & (links >= _STRONG * mine)
    strong = selected(gram, is_strong)
    if earlier is not None and _still_suit(earlier, strong, is_linked):
        return earlier, strong

    from pyamg.aggregation import standard_aggregation

    joins = is_strong & ((links >= _STRONG * picked(strongest, gram.indices)) | (links >= mine))
    graph = selected(gram, joins & (gram.indices < size))
    members, roots = standard_aggregation(csr(graph.data, graph.indices, graph.indptr, size))
    found = np.full(size, -1, np.int32)
    found[np.diff(members.indptr) > 0] = members.indices
    lone = np.flatnonzero((found < 0) & is_linked)  # linked to other ranks only
    found[lone] = len(roots) + np.arange(len(lone))
    found[~is_linked] = -1
    # Links that are strong one way only can leave an aggregate empty.
    numbers = (np.bincount(found + 1, minlength=1)[1:] > 0).cumsum(dtype=np.int32) - 1
    return np.append(numbers, np.int32(-1))[found], strong


def _still_suit(aggregates: Array, strong: Any, is_linked: Array) -> bool:
    """Whether those for other values cover the linked unknowns, and follow the ``strong`` links."""
    if not np.array_equal(aggregates >= 0, is_linked):
        return False
    rows = np.arange(len(aggregates)).repeat(np.diff(strong.indptr))
    across = aggregates.take(strong.indices, mode="clip") != aggregates[rows]
    is_held = np.zeros(len(aggregates), bool)
    is_held[rows[~across | (strong.indices >= len(aggregates))]] = True
    return bool(is_held.sum() >= _COHERENT * is_linked.sum())


def _coarsen(
    cancellable: Cancellable, matrix: SplitMatrix, smooth: Array, kept: Aggregates, depth: int
) -> tuple[_Transfer, SplitMatrix, Array]:
    """The next level, with its smooth vector."""
    (gram, halo), size = matrix, matrix.halo.runs.size
    whole, lengths = halo.extended(smooth), np.diff(gram.indptr)
    with cancellable.working():
        links = gram.data * picked(whole, gram.indices)
        links *= (-smooth).repeat(lengths)
        strongest = np.maximum(np.maximum.reduceat(links, gram.indptr[:-1]), 0) if size else smooth
    strongest = halo.extended(strongest)
    with cancellable.working():
        found, strong = _aggregate(matrix, strongest, links, kept.get(depth))
        kept[depth] = found
        is_in = found >= 0
        norms = np.sqrt(np.bincount(found[is_in], smooth[is_in] ** 2))
        shares = np.zeros(size)
        shares[is_in] = smooth[is_in] / norms[found[is_in]]
    runs = Runs(halo.runs.world, len(norms))
    numbers, shares = halo.extended(np.where(is_in, found + runs.first, -1)), halo.extended(shares)
    near = Halo(runs, runs.foreign(numbers[size:][numbers[size:] >= 0]))
    coarse_smooth = near.extended(norms)
    with cancellable.working():
        is_in = numbers >= 0
        columns, starts = runs.places(numbers[is_in], near.ghosts), np.append(0, is_in.cumsum())
        tentative = csr(shares[is_in], columns, starts, near.width)
        prolongation = _thinned(_smoothed(gram, strong, whole, tentative), coarse_smooth)
        entries = prolongation.tocoo(copy=False)  # its rows are too short for a loop over each
    coarse = _galerkin(cancellable, matrix, prolongation, near)
    return _Transfer(entries, entries.T, near), coarse, norms


def _smoothed(gram: Any, strong: Any, whole: Array, tentative: Any) -> Any:
    """Weak links are lumped into the diagonal, so that the smooth vector stays as it is."""
    size = gram.shape[0]
    smooth, pull = whole[:size], strong @ whole
    with np.errstate(all="ignore"):
        diagonal = np.maximum((gram @ whole - pull) / smooth, -pull / smooth)
        factors = np.where(pull != 0, -_WEIGHT / diagonal, 0.0)
    strong.data *= factors.repeat(np.diff(strong.indptr))
    own = tentative[:size]
    own.data *= 1 - _WEIGHT
    return strong @ tentative + own


def _thinned(prolongation: Any, smooth: Array) -> Any:
    """Slight entries would only fill the next level. Its ``smooth`` vector keeps its image."""
    sums, lengths = prolongation @ smooth, np.diff(prolongation.indptr)
    shares = np.abs(prolongation.data) * picked(smooth, prolongation.indices)
    kept = selected(
        prolongation, shares >= (_SLIGHT * np.abs(sums) / np.maximum(lengths, 1)).repeat(lengths)
    )
    left = kept @ smooth
    kept.data *= np.divide(sums, left, out=np.ones_like(left), where=left != 0).repeat(
        np.diff(kept.indptr)
    )
    return kept


def _galerkin(
    cancellable: Cancellable, matrix: SplitMatrix, prolongation: Any, near: Halo
) -> SplitMatrix:
    from scipy.sparse import csr_array, vstack

    runs, (gram, halo) = near.runs, matrix
    rows, columns, values = halo.rows_of(prolongation, near.numbers)
    with cancellable.working() as pause:
        ghosts = runs.foreign(near.ghosts, columns)
        width, arrays = (
            runs.size + len(ghosts),
            (prolongation.data, prolongation.indices, prolongation.indptr),
        )
        own = renumbered(arrays, runs.places(near.numbers, ghosts), width)
        where = rows.astype(np.int32), runs.places(columns, ghosts)
        others = csr_array((values, where), (len(halo.ghosts), width))
        image = gram @ (vstack([own, others], "csr") if len(halo.ghosts) else own)
        pause()
        part = own.T.tocsr() @ image
    numbers = np.concatenate([near.numbers[: runs.size], ghosts])
    return SplitMatrix.summed(runs, part, numbers)
