"""All that a `Solver` has found out about A. It is kept for as long as damp stays the same."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dkz_mpi.kernels.select import add_gradient_twice
from dkz_mpi.network import orders
from dkz_mpi.solver.findings.condensed import Condensed
from dkz_mpi.solver.findings.ranks import Ranks
from dkz_mpi.solver.findings.scales import Scales, inverse, spread
from dkz_mpi.solver.findings.spectrum import MOST_NULL_VECTORS, NULL, Search, Spectrum
from dkz_mpi.system import Array

T = TypeVar("T")

_WELL_DAMPED = 1e-4
_BETWEEN_HOSTS = 100_000  # what a pass waits for each doubling of the hosts, on a quick network
_OVERHEAD = 30_000  # what Python and messages add to a pass, in entries


class Facts(NamedTuple):
    """What the set-up has counted. A penalty's rows count among A's."""

    shape: tuple[int, int]
    entries: int
    pairs: float
    """Of a small system: the sum of the rows' squared numbers of entries."""
    ranks: int
    hosts: int
    precision: float
    """Of the products."""
    is_complex: bool
    is_stored: bool
    """Whether all ranks have their rows, and no operator."""
    has_penalty: bool

    @property
    def one_pass(self) -> float:
        """The work of an iteration, in the time that a pass takes for one entry."""
        waits = _BETWEEN_HOSTS * math.ceil(math.log2(self.hosts))
        return (
            (self.entries + 2 * self.shape[0] + 4 * self.shape[1]) / self.ranks + _OVERHEAD + waits
        )


def beside_mean(total: float, count: float) -> float:
    """The length that a unit vector keeps without its mean, from the sum of its entries."""
    square = 1 - total / count * total if 0 < count < math.inf else 1.0
    return 0.0 if square < 1e-13 else math.sqrt(square) if square < 1 else 1.0


class Findings:
    """Every rank makes one. The rest is collective over the team.

    ``damp`` is that on the rows of the identity, which no block holds.
    """

    def __init__(self, ranks: Ranks, facts: Facts, scales: Scales, damp: float) -> None:
        self.ranks, self.facts, self.scales, self.damp = ranks, facts, scales, damp
        self.condensed = Condensed(ranks)
        self._spectra = dict[str, Spectrum]()
        self.least_by_sweeps: float | None = None
        self._kept: dict[object, Any] = {}
        self._contrast = ranks.shared(self._contrast_everywhere)
        self._twice = ranks.shared(self._twice_everywhere)

    def kept(self, kind: Callable[[Findings], T]) -> T:
        """The one object of this kind that goes with them. Every rank asks, the first time."""
        if kind not in self._kept:
            self._kept[kind] = kind(self)
        return self._kept[kind]  # type: ignore[no-any-return]

    def close(self) -> None:
        """With their ranks. Any factor is then freed at once, and not by a search for cycles."""
        self._kept.clear()
        self.ranks.close()

    @cached_property
    def lengths(self) -> Array:
        """Of this rank's columns, with the damping rows."""
        columns = self.scales.columns
        return np.hypot(columns, self.damp) if self.damp else columns

    @cached_property
    def unit_scales(self) -> Array:
        """What gives those columns length 1."""
        return inverse(self.lengths)

    @cached_property
    def column_spread(self) -> float:
        """The `spread` of those lengths, over all ranks."""
        return spread(self.ranks.space, self.lengths)

    @cached_property
    def columns(self) -> int:
        """How many of all ranks' are not zero."""
        return int(self.ranks.space.sums(int(np.count_nonzero(self.lengths)))[0])

    @property
    def spectrum(self) -> Spectrum:
        """It shows nothing until it has probed."""
        kind = self.ranks.route.dtype.kind
        if kind not in self._spectra:
            self._spectra[kind] = self.spectrum_of(True)
        return self._spectra[kind]

    def spectrum_of(self, chosen: Array | bool, is_damped: bool = False) -> Spectrum:
        """A new one, for the ``chosen`` columns."""
        null = max(NULL, 10 * self.facts.precision)
        lengths = self.lengths if is_damped else self.scales.columns
        lengths = lengths if np.all(chosen) else lengths * chosen
        return Spectrum(
            lengths, self.damp * is_damped, null, self.condensed, self.scales.has_heavy_rows
        )

    @cached_property
    def least_by_damping(self) -> float:
        """No singular value with unit columns is less."""
        return self.damp and self.damp / self.ranks.space.largest(self.lengths)

    @property
    def is_well_damped(self) -> bool:
        """Whether LSQR soon finds every direction, as a slighter damping does not let it."""
        return self.least_by_damping >= _WELL_DAMPED

    @property
    def has_probed(self) -> bool:
        """Whether a probe has come to an end, and so has met every direction."""
        spectrum = self._spectra.get(self.ranks.route.dtype.kind)
        return spectrum is not None and spectrum.has_ended

    @property
    def is_unprobeable(self) -> bool:
        return self.spectrum.is_stuck

    def note_sweeps(self, least: float | None) -> None:
        """What sweeps have shown of the least singular value, in the user's units."""
        self.least_by_sweeps = least

    @property
    def probed(self) -> Spectrum | None:
        """The spectrum, if a probe has found all of the null space."""
        spectrum = self._spectra.get(self.ranks.route.dtype.kind)
        return spectrum if spectrum and spectrum.is_complete else None

    def probe(self, search: Search, spectrum: Spectrum | None = None) -> None:
        """Have the spectrum, or another one, look for one more null vector."""
        (spectrum or self.spectrum).probe(self.ranks.route, search, self.scales.row_extremes[0])

    def find_null_space(
        self, most: float, search: Search, spectrum: Spectrum | None = None
    ) -> bool:
        """Probe while there seem to be at ``most`` so many. Returns whether all are found."""
        spectrum = spectrum or self.spectrum
        while not (spectrum.is_complete or spectrum.is_stuck) and spectrum.nullity <= most:
            before = len(spectrum.found)
            self.probe(search, spectrum)
            if len(spectrum.found) == before:
                break
        return spectrum.is_complete

    def find_whole_null_space(self) -> bool:
        """The same, with no limit on the passes."""
        return self.find_null_space(MOST_NULL_VECTORS, Search(1e-8, math.inf))

    def times(self, x: Array, back: bool = True) -> tuple[Array, float]:
        """``A^H A x`` if it is to go ``back``, and ``|A x|``, with the damping rows.

        It leaves the residual that the ranks keep alone.
        """
        route, damp = self.ranks.route, self.damp
        reply = route.ask(orders.aside(float(back)), x.astype(route.dtype, copy=False))
        length = math.hypot(reply.norm, damp * route.space.norm(x) if damp else 0)
        image = reply.vector if x.dtype.kind == "c" else reply.vector.real
        return (image + damp * (damp * x) if back else x[:0]), length

    def contrast_of_b(self, norm: float) -> float:
        """`beside_mean`, for the present lane's b, which has this weighted ``norm``."""
        return self._contrast(norm, self.ranks.route.lane) if norm else 1.0

    def _contrast_everywhere(self, norm: float, lane: int) -> float:
        sums = np.zeros(2, complex)
        for block in self.ranks.network.forest.blocks.values():
            if not block.is_penalty:
                b, scales = self.ranks.route.row_vector(block, orders.B, lane), block.scales
                if scales is None:
                    sums += b.sum() / norm, block.rows
                else:
                    sums += (b * scales * scales).sum() / norm, (scales * scales).sum()
        self.ranks.world.reduce(sums)
        return beside_mean(abs(sums[0]), sums[1].real) if self.facts.shape[0] > 1 else 1.0

    def descent_twice(self, x: Array, centre: Array, factor: float) -> Array:
        """``factor * (A^H r - damp^2 (x - centre))``, computed in twice the precision.

        ``factor`` is a power of 2.
        """
        total = self._twice(factor, self.ranks.route.lane, x=x)
        if self.damp:
            ones, each = np.ones_like(x), np.arange(len(x) + 1)
            rows = ones, each[:-1].astype(np.int32), each, np.full(len(x), self.damp)
            add_gradient_twice(total, *rows, centre, x, factor)
        return np.asarray(total.sum(axis=0))

    def _twice_everywhere(self, factor: float, lane: int, x: Array | None = None) -> Array:
        route = self.ranks.route
        return self.ranks.held.gradient_twice(
            lambda block: route.row_vector(block, orders.B, lane),
            route.nothing if x is None else x,
            factor,
        )
