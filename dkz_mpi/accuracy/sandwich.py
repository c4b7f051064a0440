"""Errors that rest on the residuals r, so that the noise may be uneven, or shared within clusters.

With ``H = A^H W A``, the *score* of a cluster g is ``s_g = A_g^H W_g r_g``, a sum over its rows.
The covariance of x is ``c H^+ (sum of s_g s_g^H) H^+`` (Liang and Zeger, 1986). For N rows, G
clusters and the rank K, ``c = G / (G - 1) * (N - 1) / (N - K)``. If each row is a cluster of its
own, that is White's estimator with ``c = N / (N - K)``, known as HC1.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dkz_mpi.accuracy.inverse import BATCH, Inverse
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.norms import by_rows
from dkz_mpi.parallel.data_rows import DataRows
from dkz_mpi.parallel.requests import Product, RowVector
from dkz_mpi.posing.clusters import Clusters
from dkz_mpi.posing.right_sides import RightSides
from dkz_mpi.system import Array


class Sandwich:
    """Every rank makes one. The methods are collective over the team, and only sums leave a rank.

    All that they return is for unit columns and for a residual of norm 1, and lacks the factor c.
    """

    def __init__(self, cache: MatrixCache, sides: RightSides, clusters: Clusters | None) -> None:
        self._cache, self._sides, self._clusters = cache, sides, clusters
        route = self._route = cache.ranks.route
        self._put = route.shared(sides.put)
        self._products = route.shared(self._products_everywhere)
        self._scores = route.shared(self._scores_everywhere)

    def correction(self, freedom: float) -> float:
        """The factor c, where N - K is the ``freedom``."""
        rows = self._sides.measurements
        if self._clusters is None:
            return rows / freedom
        return self._clusters.total / (self._clusters.total - 1) * (rows - 1) / freedom

    def take_residual(self, inverse: Inverse, side: int, x: Array, norm: float) -> None:
        """Have the rows keep that of one right-hand side, whose weighted ``norm`` this is.

        An error in x changes the scores in the first order. So r gets one step of refinement.
        """
        A, kept, scale = self._route.A, RowVector.RESIDUAL, 1 / (norm or 1)
        self._put(side, False)
        step = inverse.solve(A.residual(x.copy(), scale).vector[:, None].copy())[:, 0]
        A.ask(Product(kept, -1.0, kept, scale), step)

    def covariance(self, columns: Array) -> Array:
        """That of the unknowns which have these `Inverse.columns`."""
        return self._products(columns.shape[1], False, columns=columns)

    def fill_diagonal(self, inverse: Inverse, diagonal: Array) -> None:
        """Set the variances that A determines, by a solve for each, or else for each cluster."""
        cache, wanted, clusters = self._cache, inverse.is_determined, self._clusters
        (unknowns,) = cache.ranks.space.sums(int(wanted.sum()))
        if clusters is None or unknowns <= clusters.total or not cache.traits.is_stored:
            for (rows, columns), units in inverse.unit_vectors(wanted):
                found = self._products(units.shape[1], True, columns=inverse.columns(units))
                diagonal[rows] = found[columns]
            return
        # The sum of |H^+ s_g|^2, entry by entry
        squares, inverse.planned = np.zeros(len(wanted)), inverse.solves + clusters.total
        for first in range(0, clusters.total, BATCH):
            steps = inverse.solve(self._scores(first, min(BATCH, clusters.total - first)))
            squares += (np.abs(by_rows(cache.lengths, steps)) ** 2).sum(axis=1)
        diagonal[wanted] = squares[wanted]

    @cached_property
    def _rows(self) -> DataRows:
        return DataRows(self._route.network)

    @cached_property
    def _places(self) -> Array:
        """`Clusters.places`, twice for a row that has become a real and an imaginary one."""
        assert self._clusters is not None
        places = self._clusters.places
        return places.repeat(self._rows.count // (len(places) or 1))

    def _weighted_residual(self) -> Array:
        """``W r``, over this rank's rows."""
        parts = [self._route.nothing]
        for block in self._rows.blocks:
            r = self._route.row_vector(block, RowVector.RESIDUAL)
            parts.append(r if block.scales is None else r * block.scales**2)
        return np.concatenate(parts)

    def _products_everywhere(
        self, width: int, is_diagonal: bool, columns: Array | None = None
    ) -> Array:
        """``Q^H Q``, or only its diagonal. Row g of Q is ``s_g^H columns``."""
        from scipy.sparse import csr_array

        def products(Q: Array) -> Array:
            return np.asarray((np.abs(Q) ** 2).sum(axis=0) if is_diagonal else Q.conj().T @ Q)

        weighted, clusters = self._weighted_residual().conj(), self._clusters
        empty = np.empty((0, width), self._route.dtype)
        images = self._rows.images(empty if columns is None else columns)
        if clusters is None:
            total = sum((products(by_rows(weighted[at], Z)) for at, Z in images), products(empty))
        else:
            Q = np.zeros((len(clusters.directory.numbers) + 1, width), empty.dtype)
            for at, Z in images:
                present, places = np.unique(self._places[at], return_inverse=True)
                Q[present] += csr_array((weighted[at], (places, np.arange(len(Z))))) @ Z
            total = products(clusters.directory.pool(Q[:-1], np.add))
        self._route.world.reduce(total)
        return total

    def _scores_everywhere(self, first: int, count: int) -> Array:
        """Those of ``count`` clusters from the ``first``, as columns."""
        assert self._clusters is not None
        numbers = np.append(self._clusters.directory.numbers, -1)[self._places]
        return self._rows.combinations(self._weighted_residual(), numbers - first, count)
