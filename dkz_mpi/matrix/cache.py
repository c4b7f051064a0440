"""What a `Solver` has computed from A. It is kept while the values and the damping stay."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dkz_mpi.matrix.local_grams import LocalGrams
from dkz_mpi.matrix.norms import Norms, entrywise, inverse, spread
from dkz_mpi.parallel.ranks import Ranks
from dkz_mpi.parallel.requests import RowVector
from dkz_mpi.rows.select import kernel
from dkz_mpi.system import Array

T = TypeVar("T")

_WELL_DAMPED = 1e-4  # sigma_min with unit columns, from which LSQR soon meets every direction
_BETWEEN_HOSTS = 100_000  # what a pass waits for each doubling of the hosts, on a quick network
_OVERHEAD = 30_000  # what Python and messages add to a pass, in entries


class Traits(NamedTuple):
    """What the set-up has counted. A penalty's rows count among A's."""

    shape: tuple[int, int]
    entries: int
    ranks: int
    hosts: int
    precision: float
    """The relative rounding error of the products."""
    is_complex: bool
    is_stored: bool
    """Whether all ranks have their rows, and none has an operator."""
    has_penalty: bool
    mismatch: str = ""
    """Why some operator's ``rmatvec`` is not its adjoint, if it is not."""

    @property
    def one_pass(self) -> float:
        """The work of an iteration. The unit of work is the time that a pass takes for an entry."""
        rows, columns = self.shape
        waits = _BETWEEN_HOSTS * math.ceil(math.log2(self.hosts))
        # A dense entry has no index to read, and takes half the time.
        entries = self.entries / 2 if self.entries >= rows * columns else self.entries
        return (entries + 2 * rows + 4 * columns) / self.ranks + _OVERHEAD + waits


def centred_norm(total: float, count: float) -> float:
    """``|v - mean(v)|`` for a unit vector v, from the sum of its ``count`` entries."""
    square = 1 - total / count * total if 0 < count < math.inf else 1.0
    if square < 1e-13:
        return 0.0
    return math.sqrt(square) if square < 1 else 1.0


class MatrixCache:
    """For A with the rows ``damp * I`` below it, which no block holds.

    Every rank makes one. The rest is collective over the team.
    """

    def __init__(self, ranks: Ranks, traits: Traits, norms: Norms, damp: float) -> None:
        self.ranks, self.traits, self.norms, self.damp = ranks, traits, norms, damp
        self.grams = LocalGrams(ranks)
        self._kept: dict[object, Any] = {}
        self._centred_norm = ranks.shared(self._centred_norm_everywhere)
        self._coupled_norm = ranks.shared(self._coupled_norm_everywhere)
        self._gradient = ranks.shared(self._gradient_everywhere)

    def kept(self, kind: Callable[[MatrixCache], T]) -> T:
        """The one object of this kind that goes with the cache. It is made when first asked for.

        If it shares tasks, then every rank must ask that first time.
        """
        if kind not in self._kept:
            self._kept[kind] = kind(self)
        return self._kept[kind]  # type: ignore[no-any-return]

    def close(self) -> None:
        """Free any factor now. The collector of cycles would come to it much later."""
        self._kept.clear()
        self.ranks.close()

    @cached_property
    def lengths(self) -> Array:
        """The norms of this rank's columns, with the damping rows."""
        columns = self.norms.columns
        return entrywise(partial(np.hypot, self.damp), columns) if self.damp else columns

    @cached_property
    def unit_scales(self) -> Array:
        """The factors that give those columns length 1. A column of zeros has 0."""
        return entrywise(inverse, self.lengths)

    @cached_property
    def column_spread(self) -> float:
        """The longest of those columns over the shortest that is not zero, over all ranks."""
        return spread(self.ranks.space, self.lengths)

    @cached_property
    def nonzero_columns(self) -> int:
        """How many columns of all ranks are not zero."""
        return int(self.ranks.space.sums(int(np.count_nonzero(self.lengths)))[0])

    @cached_property
    def sigma_min_by_damping(self) -> float:
        """A lower bound on the singular values with unit columns: damp over the longest column."""
        return self.damp and self.damp / self.ranks.space.largest(self.lengths)

    @property
    def is_well_damped(self) -> bool:
        """Whether the damping alone determines x, also for an iteration."""
        return self.sigma_min_by_damping >= _WELL_DAMPED

    def normal_product(self, x: Array) -> tuple[Array, float]:
        """``(A^H A + damp^2) x``, and the `image_norm` of x. The kept residual stays."""
        route, damp = self.ranks.route, self.damp
        reply = route.A.normal_product(x.astype(route.dtype, copy=False))
        image = reply.vector if x.dtype.kind == "c" else reply.vector.real
        return image + damp * (damp * x), self._with_damping(reply.norm, x)

    def image_norm(self, x: Array) -> float:
        """``|A x|``, with the damping rows. The kept residual stays."""
        route = self.ranks.route
        return self._with_damping(route.A.norms(x.astype(route.dtype, copy=False)).norm, x)

    def _with_damping(self, norm: float, x: Array) -> float:
        return math.hypot(norm, self.damp * self.ranks.space.norm(x)) if self.damp else norm

    def centred_share_of_b(self, norm: float) -> float:
        """``|b - mean(b)| / |b|`` for the present b, which has this weighted ``norm``."""
        return self._centred_norm(norm) if norm else 1.0

    def _centred_norm_everywhere(self, norm: float) -> float:
        sums = np.zeros(2, complex)
        for block in self.ranks.network.forest.blocks.values():
            if not block.is_penalty:
                b, scales = self.ranks.route.row_vector(block, RowVector.B), block.scales
                if scales is None:
                    sums += b.sum() / norm, block.rows
                else:
                    sums += (b * scales * scales).sum() / norm, (scales * scales).sum()
        self.ranks.world.reduce(sums)
        return centred_norm(abs(sums[0]), sums[1].real) if self.traits.shape[0] > 1 else 1.0

    def coupled_norm_of_b(self) -> float:
        """The norm of the present b, with each entry times the length of its row.

        The columns count as scaled to length 1, and the rows so that their mean square is n.
        """
        if not self.norms.scaled_row_range[1]:  # which has the blocks measure those lengths
            return 0.0
        return math.sqrt(self.traits.shape[0]) * self._coupled_norm()

    def _coupled_norm_everywhere(self) -> float:
        network, mine = self.ranks.network, 0.0
        for block in network.forest.blocks.values():
            b = self.ranks.route.row_vector(block, RowVector.B)
            lengths = np.nan_to_num(np.asarray(network.caches[block].row_norms), posinf=0.0)
            weighted = lengths if block.scales is None else lengths * block.scales
            mine = math.hypot(mine, block.weighted_norm(b * weighted, 0.0))
        return math.hypot(*self.ranks.world.allgather(mine))

    def double_double_descent(self, x: Array, x0: Array, factor: float) -> Array:
        """``factor * (A^H (b - A x) - damp^2 (x - x0))``, computed in twice the precision.

        ``factor`` is a power of 2.
        """
        total = self._gradient(factor, x=x)
        if self.damp:
            ones, each = np.ones_like(x), np.arange(len(x) + 1)
            rows = ones, each[:-1].astype(np.int32), each, np.full(len(x), self.damp)
            kernel.add_gradient_double_double(total, *rows, x0, x, factor)
        return np.asarray(total.sum(axis=0))

    def _gradient_everywhere(self, factor: float, x: Array | None = None) -> Array:
        route = self.ranks.route
        return self.ranks.local_rows.gradient_double_double(
            lambda block: route.row_vector(block, RowVector.B),
            route.nothing if x is None else x,
            factor,
        )
