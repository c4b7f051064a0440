"""What solving a problem with a known answer shows of A, where there is no factor.

LSQR on ``A e = 0`` takes a generic start to zero. What it leaves is a null vector, or a direction
that A hardly sees. That is the estimator of Avron, Druinsky and Toledo (2019). It runs with unit
columns, and only vectors and scalars leave a rank.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from dkz_mpi.comm import alerts
from dkz_mpi.kernels.columns import as_array
from dkz_mpi.kernels.select import EPSILON
from dkz_mpi.network import orders
from dkz_mpi.network.route import Route
from dkz_mpi.relaxation import krylov
from dkz_mpi.solver.methods.bidiagonal import Bidiagonalisation, Scaled
from dkz_mpi.solver.preconditioners.condensed import Condensed
from dkz_mpi.solver.preconditioners.null_space import NullSpace
from dkz_mpi.solver.preconditioners.scales import inverse
from dkz_mpi.system import Array

# The start has entries of about 1, so a direction is missed about once in a thousand matrices.
_GONE = 1e-3
_NULL = 1e-13
_LIGHT = 30  # how much more a direction must show with unit rows, for light rows to be what sees it


@dataclass
class Spectrum:
    """For A with its damping rows. ``lengths`` are those of this rank's columns."""

    lengths: Array
    damp: float
    condensed: Condensed
    least: float = math.inf
    """An estimate, from above, of the least singular value that is not zero."""
    greatest: float = 0.0
    rests_on_light_rows: bool = False
    """Whether some direction is seen only by rows that are far shorter than others."""
    is_blind: bool = False
    """Whether those are too short for LSQR to resolve it."""
    is_complete: bool = False
    """Whether ``found`` spans the null space, but for columns of zeros."""
    is_stuck: bool = False
    nullity: float = 0.0
    """A rough estimate."""
    found: list[Array] = field(default_factory=list)
    _null_space: NullSpace | None = None

    def probe(self, route: Route, rtol: float, most_passes: float) -> None:
        """Find one more null vector, or that there is none. Collective over the team.

        It overwrites the kept residual. The blocks must have measured their rows.
        """
        space, scaled = route.space, Scaled(inverse(self.lengths), self.damp, None, self.condensed)
        numbers = as_array(space.ownership.owned)
        start = (krylov.generic_at(numbers, len(self.found) + 1) * (self.lengths > 0)).astype(
            route.dtype
        )
        krylov.orthogonalise(space, np.reshape(self.found, (len(self.found), len(start))), start)
        error, size = start * scaled.scales, space.norm(start)
        end, began = route.passes + most_passes, route.passes
        run, first, usual, next_look, has_paced = None, 0.0, 0.0, 0.0, False
        while size > _GONE:
            if route.passes >= end or space.alerts(alerts.ENDING):
                self.is_stuck = has_paced and route.passes < began + most_passes
                self.is_blind = self.rests_on_light_rows
                return
            if run is None or run.is_spent or run.residual < _NULL * size / 4:
                descent, plain, unit, _ = route.ask(orders.image(1.0), error)
                damping = -self.damp * error
                residual = math.hypot(plain, space.norm(damping))
                if not math.isfinite(residual):
                    self.is_stuck = True
                    return
                first, usual = first or residual, usual or unit / (residual or 1)
                is_light = unit > max(_LIGHT * usual * residual, _NULL * usual * size)
                self.rests_on_light_rows |= is_light
                if residual <= _NULL * size:
                    self._take(error * self.lengths / size, size, is_light)
                    return
                run = Bidiagonalisation(
                    space, scaled, descent + self.damp * damping, 1.0, residual, damping
                )
                next_look = residual / size / 30
            route.serve(run.step(error))
            size = space.norm(error * self.lengths)
            self.least, self.greatest = min(self.least, run.least), max(self.greatest, run.greatest)
            if run.residual < next_look * size and not self.rests_on_light_rows:
                unit = route.ask(orders.image(0.0, orders.SCRATCH), error).unit_norm
                self.rests_on_light_rows = unit > _LIGHT * usual * max(run.residual, _NULL * size)
                next_look = run.residual / size / 10
            if not has_paced and run.residual < max(1e-4, math.sqrt(rtol)) * first:
                # Where the singular values fall away without a gap, it would go on for ever.
                end, has_paced = min(end, route.passes + 8 * (route.passes - began) + 200), True
        self.is_complete = True

    def _take(self, vector: Array, size: float, is_light: bool) -> None:
        if is_light:
            self.is_blind = self.is_stuck = True
        else:
            self.nullity = max(self.nullity, len(self.found) + max(size * size / 1.3, 1))
            self.found.append(vector)

    def null_space(self, route: Route) -> NullSpace | None:
        """Once `is_complete`. Collective over the team."""
        if self.found and self._null_space is None:
            noise = min(10 * (_NULL + EPSILON) / min(self.least, 1), 1e-6)
            self._null_space = NullSpace(
                np.array(self.found), inverse(self.lengths), noise, route.space
            )
        return self._null_space
