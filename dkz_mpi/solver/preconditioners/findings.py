"""All that a `Solver` has found out about A. It is kept for as long as damp stays the same."""

from __future__ import annotations

import math

import numpy as np

from dkz_mpi.network.route import Route
from dkz_mpi.solver.preconditioners.banded import Banded
from dkz_mpi.solver.preconditioners.condensed import Condensed
from dkz_mpi.solver.preconditioners.factor import Costs, Factor
from dkz_mpi.solver.preconditioners.scales import Scales
from dkz_mpi.solver.preconditioners.spectrum import Spectrum
from dkz_mpi.system import Array

_WIDEST_SPREAD = 1e250  # of the rows' lengths; beyond it the shortest underflow in a factor


class Findings:
    """Every rank calls `attach`. The rest is collective over the team."""

    def __init__(self, scales: Scales, factor: Factor, costs: Costs, damp: float) -> None:
        self.scales, self.factor, self._costs = scales, factor, costs
        self.damp, self._spectra = damp, dict[str, Spectrum]()
        self.condensed, self.banded = Condensed(), Banded()

    def attach(self, route: Route) -> None:
        self._route = route
        self.scales.attach(route)
        self.factor.attach(route)
        self.condensed.attach(route)
        self.banded.attach(route)

    @property
    def costs(self) -> Costs:
        if self.scales.sizes.row_spread >= _WIDEST_SPREAD:
            return self._costs._replace(gram=math.inf, qr=math.inf)
        return self._costs

    @property
    def lengths(self) -> Array:
        """Of this rank's columns, with the damping rows."""
        columns = self.scales.columns
        return np.hypot(columns, self.damp) if self.damp else columns

    @property
    def spectrum(self) -> Spectrum:
        """It shows nothing until it has probed."""
        kind = self._route.dtype.kind
        if kind not in self._spectra:
            self._spectra[kind] = Spectrum(self.lengths, self.damp, self.condensed)
        return self._spectra[kind]

    @property
    def probed(self) -> Spectrum | None:
        """The spectrum, if a probe has found all of the null space."""
        spectrum = self._spectra.get(self._route.dtype.kind)
        return spectrum if spectrum and spectrum.is_complete else None

    def probe(self, rtol: float, most_passes: float) -> None:
        """Have the spectrum look for one more null vector."""
        _ = self.scales.row_spread  # which has the blocks measure their rows
        self.spectrum.probe(self._route, rtol, most_passes)

    def find_null_space(self, most: float, rtol: float, most_passes: float) -> bool:
        """Probe while there seem to be at ``most`` so many null vectors.

        Returns whether all are found.
        """
        spectrum = self.spectrum
        while not (spectrum.is_complete or spectrum.is_stuck) and spectrum.nullity <= most:
            before = len(spectrum.found)
            self.probe(rtol, most_passes)
            if len(spectrum.found) == before:
                break
        return spectrum.is_complete

    def make_factor(self, work: float, for_errors: bool = False) -> bool:
        """Make the factor, by each way that costs at most ``work``.

        Returns whether there is one.
        """
        factor, costs = self.factor, self.costs
        qr = costs.qr <= work
        if not (factor.is_ready or factor.has_tried_gram) and (costs.gram <= work or qr):
            factor.try_gram(self.lengths, self.damp)
        if (
            (not factor.is_ready or (for_errors and factor.is_rough))
            and qr
            and not factor.has_tried_qr
        ):
            factor.try_qr(self.lengths, self.damp, self.scales.row_spread)
        return factor.is_ready
