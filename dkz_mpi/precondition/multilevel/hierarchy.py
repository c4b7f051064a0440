"""Levels of smoothed aggregation (Vaněk, Mandel and Brezina, 1996), and a V-cycle through them.

A *link* is an entry off the diagonal, and the *smooth vector* is the near-null vector. Each level
has at most half the unknowns of the last. They lie on ever fewer ranks, and rank 0 solves the
coarsest level. Everything is collective.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.inputs.matrices import csr
from dkz_mpi.parallel.cancellable import Cancellable
from dkz_mpi.parallel.ranks import Ranks
from dkz_mpi.precondition.gram.aggregation import Aggregation, aggregate
from dkz_mpi.precondition.gram.split_matrix import Halo, SplitMatrix, selected
from dkz_mpi.rows.select import kernel
from dkz_mpi.system import Array

_STRONG = 0.35  # a link is strong from this share of the strongest in its row
_WEIGHT = 0.67  # omega of the Jacobi step that smooths the prolongation
_DROP = 0.5  # an entry of a prolongation is dropped below this share of its row's mean
COARSEST = 400
"""A level with no more unknowns is the last."""
_FEWEST = 2.5  # times that many, below which a rank's share of a level is not worth its messages
_GROWTH = 10  # products that a coarse matrix may take, for each entry of the finest
_SAMPLE = 17  # one in so many entries tells those products; a prime, to miss any period
_COHERENT = 0.9  # the share of the unknowns with a strong link in an earlier aggregate, to keep it
_DOMINANCE = 1.2  # of a diagonal entry over the links to other ranks, for relaxation to converge


class Aggregates(list[Aggregation]):
    """Those of each level, which new values on the same pattern may use again."""


class _Transfer(NamedTuple):
    """The operators between a level and the next, and the ``halo`` of the coarse unknowns."""

    prolongation: Any
    restriction: Any
    halo: Halo


class _Level:
    """The smoother of a level: Gauss-Seidel on each rank's rows, and Jacobi between the ranks."""

    def __init__(self, ranks: Ranks, matrix: SplitMatrix, smooth: Array) -> None:
        from scipy.sparse import csr_array

        (rows, halo), own, size = matrix, matrix.row_numbers(), len(smooth)
        self._halo = halo.persistent(ranks)
        sizes, out = np.abs(halo.extended(smooth)), np.flatnonzero(rows.indices >= size)
        links, ghosts, linked = rows.data[out], rows.indices[out], own[out]
        sums = np.bincount(linked, np.abs(links) * sizes[ghosts], size)
        off_rank = sums / np.where(smooth, sizes[:size], np.inf)
        diagonal, lower = rows.diagonal(), selected(rows, rows.indices < own)
        # As in l1 Gauss-Seidel, raise a diagonal entry that its links to other ranks outweigh.
        extra = np.maximum(_DOMINANCE * off_rank - diagonal, 0) / 2
        weak, inverses = np.flatnonzero(extra), 1 / (diagonal + extra)
        indices, starts = lower.indices.astype(np.int32), lower.indptr.astype(np.int64)
        self._sweep = partial(kernel.gauss_seidel, lower.data, indices, starts, inverses)
        self._boundary, places = np.unique(np.append(linked, weak), return_inverse=True)
        entries = np.append(links, -extra[weak]), (places, np.append(ghosts, weak))
        self._remainder = csr_array(entries, (len(self._boundary), rows.shape[1]))
        """The matrix minus the part that the sweeps use, in the rows ``_boundary``."""

    def start(self, b: Array) -> tuple[Array, Array]:
        """A forward sweep from 0. Returns x with room for its ghosts, and the residual."""
        x, residual = np.zeros(self._halo.width, b.dtype), b.copy()
        self._sweep(residual, x[: len(b)], False)
        residual[self._boundary] -= self._remainder @ self._halo.fill(x)
        return x, residual

    def finish(self, x: Array, b: Array) -> Array:
        """Return x after a backward sweep, which overwrites b."""
        b[self._boundary] -= self._remainder @ self._halo.fill(x)
        self._sweep(b, x[: len(b)], True)
        return x[: len(b)]


class Hierarchy:
    """The levels for a positive definite ``matrix``, with the near-null vector ``smooth``.

    It uses the `Aggregates` that the ``ranks`` have kept where they still suit, and keeps its own.
    """

    def __init__(self, ranks: Ranks, matrix: SplitMatrix, smooth: Array) -> None:
        cancellable, kept = ranks.cancellable, ranks.kept_for_pattern(Aggregates)
        self._levels, self._transfers = list[_Level](), list[_Transfer]()
        self.entries = 0
        """The entries that a cycle reads on this rank."""
        most = _GROWTH * matrix.rows.nnz
        while matrix.halo.ranges.total > COARSEST or not self._levels:
            self._levels.append(_Level(ranks, matrix, smooth))
            self.entries += 2 * matrix.rows.nnz + 20 * len(smooth)
            transfer, matrix, smooth = _coarsen(
                cancellable, matrix, smooth, kept, len(self._transfers), most
            )
            self._transfers.append(transfer._replace(halo=transfer.halo.persistent(ranks)))
            self.entries += 2 * transfer.prolongation.nnz
        with cancellable.working():
            whole = matrix.rows.toarray()
            inverse_factor = np.linalg.inv(np.linalg.cholesky((whole + whole.T) / 2))
            self._inverse = inverse_factor.T @ inverse_factor

    def cycle(self, b: Array, depth: int = 0) -> Array:
        """Return a V-cycle's estimate of ``matrix^-1 b``, for a real or complex vector.

        b is this rank's part, and is overwritten.
        """
        if depth == len(self._levels):
            return np.asarray(np.einsum("ij,j", self._inverse, b))
        x, residual = self._levels[depth].start(b)
        prolongation, restriction, halo = self._transfers[depth]
        restricted = np.atleast_1d(restriction @ residual)  # of one row, SciPy gives a number
        coarse = self.cycle(halo.pooled(restricted), depth + 1)
        # x += P (P^T A P)^-1 P^T r, with a cycle for that inverse
        x[: len(b)] += prolongation @ halo.extended(coarse)
        return self._levels[depth].finish(x, b)


def _coarsen(
    cancellable: Cancellable,
    matrix: SplitMatrix,
    smooth: Array,
    kept: Aggregates,
    depth: int,
    most: float,
) -> tuple[_Transfer, SplitMatrix, Array]:
    """Return the transfer to the next level, that level's matrix, and its smooth vector.

    On a well-mixed graph, a smoothed prolongation fills the next level. So it stays unsmoothed if
    the coarse matrix would take more than the ``most`` products.
    """
    (gram, halo), size = matrix, matrix.halo.ranges.size
    whole, lengths = halo.extended(smooth), np.diff(gram.indptr)
    with cancellable.working():
        # The strength of a link is -s_i a_ij s_j, for the smooth vector s.
        links = gram.data * whole[gram.indices]
        links *= (-smooth).repeat(lengths)
        strongest = np.maximum(np.maximum.reduceat(links, gram.indptr[:-1]), 0) if size else smooth
        mine = strongest.repeat(lengths)
        is_strong = (links > 0) & (links >= _STRONG * mine)
        strong = selected(gram, is_strong)
    if len(kept) <= depth or not _can_reuse(kept[depth].numbers, strong, halo):
        # A link joins an aggregate if it is strong for both its ends, or the strongest of its row.
        theirs = halo.extended(strongest)[gram.indices]
        joins = is_strong & ((links >= _STRONG * theirs) | (links >= mine))
        graph = selected(csr(links, gram.indices, gram.indptr, halo.width), joins)
        kept[depth:] = [aggregate(graph, halo, _FEWEST * COARSEST)]
    # A column of the tentative prolongation is s on one aggregate, normalised.
    tentative, near = kept[depth].indicator(halo)
    norms = np.sqrt(near.pooled(tentative[:size].T @ smooth**2))
    coarse_smooth = near.extended(norms)
    with cancellable.working():
        tentative.data = whole[np.diff(tentative.indptr) > 0] / coarse_smooth[tentative.indices]
        prolongation = _truncated(_smoothed(gram, strong, whole, tentative), coarse_smooth)
        if _galerkin_products(gram, prolongation) > most:
            prolongation = tentative[:size]
        entries = prolongation.tocoo(copy=False)  # its rows are too short for a loop over each
    coarse = matrix.galerkin(cancellable, prolongation, near)
    return _Transfer(entries, entries.T, near), coarse, norms


def _can_reuse(aggregates: Array, strong: Any, halo: Halo) -> bool:
    """Whether earlier ``aggregates`` cover the linked unknowns, and follow the ``strong`` links."""
    lengths = np.diff(strong.indptr)
    is_within = halo.extended(aggregates)[strong.indices] == aggregates.repeat(lengths)
    coherent = np.count_nonzero(np.diff(selected(strong, is_within).indptr))
    misfits = np.count_nonzero((aggregates >= 0) != (lengths > 0))
    halo.ranges.world.reduce(counts := np.array([misfits, coherent, np.count_nonzero(lengths)]))
    return bool(not counts[0] and counts[1] >= _COHERENT * counts[2])


def _smoothed(gram: Any, strong: Any, whole: Array, tentative: Any) -> Any:
    """Return the prolongation ``P = (I - omega D^-1 F) tentative``, one step of Jacobi's method.

    F is the matrix with its weak links lumped into its diagonal D, so that the smooth vector
    ``whole`` keeps its image.
    """
    size = gram.shape[0]
    smooth, strong_sums = whole[:size], strong @ whole
    with np.errstate(all="ignore"):
        diagonal = np.maximum((gram @ whole - strong_sums) / smooth, -strong_sums / smooth)
        factors = np.where(strong_sums != 0, -_WEIGHT / diagonal, 0.0)
    strong.data *= factors.repeat(np.diff(strong.indptr))
    own = tentative[:size]
    own.data *= 1 - _WEIGHT
    return strong @ tentative + own


def _truncated(prolongation: Any, smooth: Array) -> Any:
    """Drop the small entries of P, which would fill the next level, but keep ``P smooth``."""
    sums, lengths = prolongation @ smooth, np.diff(prolongation.indptr)
    sizes = np.abs(prolongation.data) * smooth[prolongation.indices]
    thresholds = _DROP * np.abs(sums) / np.maximum(lengths, 1)
    kept = selected(prolongation, sizes >= thresholds.repeat(lengths))
    left = kept @ smooth
    factors = np.divide(sums, left, out=np.ones_like(left), where=left != 0)
    kept.data *= factors.repeat(np.diff(kept.indptr))
    return kept


def _galerkin_products(gram: Any, prolongation: Any) -> float:
    """Estimate this rank's terms ``p_ik a_ij p_jl``, from a sample of the entries ``a_ij``."""
    lengths, sample = np.diff(prolongation.indptr), np.arange(0, gram.nnz, _SAMPLE)
    rows, columns = gram.indptr.searchsorted(sample, "right") - 1, gram.indices[sample]
    columns = np.where(columns < len(lengths), columns, rows)  # a ghost is like its neighbour
    return _SAMPLE * float((lengths[rows].astype(float) * lengths[columns]).sum())
