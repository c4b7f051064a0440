"""What solving a problem with a known answer shows of A, where there is no factor.

LSQR on ``A e = 0`` takes a generic start to zero. What it leaves is a null vector, or a direction
that A hardly sees. That is the estimator of Avron, Druinsky and Toledo (2019). It runs with unit
columns, and only vectors and scalars leave a rank.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from dkz_mpi.comm import alerts
from dkz_mpi.kernels.columns import as_array
from dkz_mpi.kernels.select import EPSILON
from dkz_mpi.network import orders
from dkz_mpi.network.route import Route
from dkz_mpi.relaxation import krylov
from dkz_mpi.solver.findings.condensed import Condensed
from dkz_mpi.solver.findings.null_space import NullSpace, only_looks_null
from dkz_mpi.solver.findings.scales import inverse
from dkz_mpi.solver.methods.bidiagonal import Bidiagonalisation, Scaled
from dkz_mpi.solver.preconditioners.face import Preconditioner
from dkz_mpi.solver.preconditioners.scaling import UnitColumns
from dkz_mpi.system import Array

# The start has entries of about 1, so a direction is missed about once in a thousand matrices.
GONE = 1e-3
NULL = 1e-13
MOST_NULL_VECTORS = 64
"""That are worth a probe each. The free parts of a network need none."""
_LIGHT = 30  # how much more a direction must show with unit rows, for light rows to be what sees it


class Watch(Protocol):
    """What follows a probe, and may have it give way."""

    def restart(self) -> None: ...

    def after_probing(self, one: float, other: float) -> bool:
        """It is told after each step how far the probe is from each of its two ends."""

    def note_probed(self, more: float) -> None:
        """The probe has come to an end, and about so many ``more`` would follow."""


class Search(NamedTuple):
    """How to probe, and for how long."""

    rtol: float
    most_passes: float
    given: Preconditioner | None = None
    """In place of unit columns."""
    watch: Watch | None = None
    patience: float = 0.0
    """Passes before which it does not give up for want of progress."""


@dataclass
class Spectrum:
    """For A with this ``damp``. ``lengths`` are those of this rank's columns, or 0 to skip one."""

    lengths: Array
    damp: float
    null: float
    """What rounding leaves of a null vector's image."""
    condensed: Condensed
    has_heavy_rows: bool
    least: float = math.inf
    """An estimate, from above, of the least singular value that is not zero, as preconditioned."""
    greatest: float = 0.0
    rests_on_light_rows: bool = False
    """Whether some direction is seen only by rows that are far shorter than others."""
    is_blind: bool = False
    """Whether those are too short for LSQR to resolve it."""
    is_complete: bool = False
    """Whether ``found`` spans the null space, but for columns of zeros."""
    is_stuck: bool = False
    patience: float = 0.0
    """That of the last search."""
    shortest_row: float = 0.0
    nullity: float = 0.0
    """A rough estimate."""
    found: list[Array] = field(default_factory=list)
    _null_space: NullSpace | None = None

    def probe(self, route: Route, search: Search, shortest_row: float) -> None:
        """Find one more null vector, or that there is none. Collective over the team.

        It overwrites the kept residual. The rows are measured with unit columns.
        """
        self.is_stuck, self.patience, self.shortest_row = False, search.patience, shortest_row
        if search.watch:
            search.watch.restart()
        if self._run(route, search) and search.watch:
            more = 0 if self.is_complete else max(self.nullity - len(self.found), 0) + 1
            search.watch.note_probed(more)

    def _run(self, route: Route, search: Search) -> bool:
        """Returns whether it came to an end."""
        probe, space = (
            _Probe(self, route, search.given or UnitColumns(inverse(self.lengths))),
            route.space,
        )
        end, began, has_paced = route.passes + search.most_passes, route.passes, False
        while probe.size > GONE:
            if route.passes >= end or space.alerts(alerts.ENDING):
                self.is_stuck = has_paced and route.passes < began + search.most_passes
                self.is_blind = self.rests_on_light_rows
                return False
            if not probe.step():
                return not self.is_stuck
            ends = probe.size / GONE, probe.residual / (self.null * probe.size or 1)
            if search.watch and search.watch.after_probing(*ends):
                return False
            if not has_paced and probe.residual < max(1e-4, math.sqrt(search.rtol)) * probe.first:
                # Where the singular values fall away without a gap, it would go on for ever.
                more = max(8 * (route.passes - began) + 200, search.patience)
                end, has_paced = min(end, route.passes + more), True
        self.is_complete = True
        return True

    @property
    def has_ended(self) -> bool:
        """Whether a probe has come to an end, and so has met every direction."""
        return self.is_complete or bool(self.found)

    def has_given_up(self, patience: float) -> bool:
        """Whether a search with this ``patience`` would be in vain too."""
        return self.is_stuck and (self.is_blind or patience <= 2 * self.patience)

    @property
    def _noise(self) -> float:
        """In the entries of a null vector."""
        return min(10 * (self.null + EPSILON) / min(self.least, 1), 1e-6)

    def take(self, route: Route, vector: Array, size: float, is_light: bool) -> None:
        if self.has_heavy_rows and not is_light:
            is_light = only_looks_null(route, vector, inverse(self.lengths), self._noise)
        if is_light:
            self.is_blind = self.is_stuck = True
        else:
            self.nullity = max(self.nullity, len(self.found) + max(size * size / 1.3, 1))
            self.found.append(vector)

    def null_space(self, route: Route) -> NullSpace | None:
        """Once `is_complete`. Collective over the team."""
        if self.found and self._null_space is None:
            self._null_space = NullSpace(
                np.array(self.found), inverse(self.lengths), self._noise, route.space
            )
        return self._null_space


class _Probe:
    """``size`` is that of the error with unit columns, and ``first`` the residual at the start."""

    def __init__(self, spectrum: Spectrum, route: Route, preconditioner: Preconditioner) -> None:
        self._spectrum, self._route, self._is_diagonal = spectrum, route, preconditioner.is_diagonal
        condensed = spectrum.condensed if self._is_diagonal else None
        self._scaled = Scaled(preconditioner, spectrum.damp, condensed)
        numbers, found = as_array(route.space.ownership.owned), spectrum.found
        start = krylov.generic_at(numbers, len(found) + 1) * (spectrum.lengths > 0)
        self._found = np.reshape(found, (len(found), len(start)))
        start = start.astype(route.dtype)
        krylov.orthogonalise(route.space, self._found, start)
        self._error = preconditioner.clear_start(route.space, start * inverse(spectrum.lengths))
        self.size = route.space.norm(self._unit_error())
        self._run: Bidiagonalisation | None = None
        self.first = self.residual = self._usual = self._next_look = 0.0

    def _unit_error(self) -> Array:
        error = self._error * self._spectrum.lengths
        if not self._is_diagonal:  # whose steps have parts along the null vectors
            krylov.orthogonalise(self._route.space, self._found, error)
        return np.asarray(error)

    def step(self) -> bool:
        """Returns False if it has found a null vector, or can go no further."""
        spectrum, route, run = self._spectrum, self._route, self._run
        if run is None or run.is_spent or run.residual < spectrum.null * self.size / 4:
            run = self._run = self._restart()
        if run is None or run.is_spent:  # a new run that is spent has found no way down
            spectrum.is_stuck |= run is not None
            return False
        route.serve(run.step(self._error))
        self.size, self.residual = route.space.norm(self._unit_error()), run.residual
        spectrum.least = min(spectrum.least, run.least)
        if self._is_diagonal:
            spectrum.greatest = max(spectrum.greatest, run.greatest)
        if run.residual < self._next_look * self.size and not spectrum.rests_on_light_rows:
            unit = route.ask(orders.image(0.0, orders.SCRATCH), self._error).unit_norm
            floor = max(run.residual, spectrum.null * self.size)
            spectrum.rests_on_light_rows = unit > _LIGHT * self._usual * floor
            self._next_look = run.residual / self.size / 10
        return True

    def _restart(self) -> Bidiagonalisation | None:
        spectrum, space, size = self._spectrum, self._route.space, self.size
        descent, plain, unit, _ = self._route.ask(orders.image(1.0), self._error)
        damping = -spectrum.damp * self._error if spectrum.damp else self._error[:0]
        residual = math.hypot(plain, space.norm(damping) if spectrum.damp else 0)
        if not math.isfinite(residual):
            spectrum.is_stuck = True
            return None
        self.first, self._usual = self.first or residual, self._usual or unit / (residual or 1)
        is_light = unit > self._usual * max(_LIGHT * residual, spectrum.null * size)
        spectrum.rests_on_light_rows |= is_light
        if residual <= spectrum.null * size:
            spectrum.take(self._route, self._unit_error() / size, size, is_light)
            return None
        has_light_rows = _LIGHT * self._usual * spectrum.shortest_row < 1
        self._next_look = has_light_rows * residual / size / 30
        descent = descent + spectrum.damp * damping if spectrum.damp else descent
        return Bidiagonalisation(space, self._scaled, descent, 1.0, residual, damping)
