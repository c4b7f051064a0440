"""The Cholesky factor of ``A^H A`` with unit columns, at any size that fits.

The Gram matrix squares the condition. Where double precision is too little for that, the same
factor is computed in twice the precision, and then rounded. That is as good as the triangle of QR.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dkz_mpi.comm import alerts
from dkz_mpi.factor.making import Quote
from dkz_mpi.kernels.columns import as_array
from dkz_mpi.network.effort import Interruption, heed
from dkz_mpi.relaxation.krylov import generic_at
from dkz_mpi.relaxation.rows import SMALL
from dkz_mpi.solver.findings.findings import Findings
from dkz_mpi.solver.preconditioners.box import Box
from dkz_mpi.solver.preconditioners.face import FREE, NEVER, Factor, Knowledge
from dkz_mpi.solver.preconditioners.sparse.everywhere import Everywhere
from dkz_mpi.solver.preconditioners.sparse.forms import Form, Listed, Shifted
from dkz_mpi.solver.preconditioners.sparse.inverse import Inverse
from dkz_mpi.system import Array

_SHIFT = {1: 3e-6, 2: 1e-9}  # by planes: the least delta for a unit column that rounding leaves
_UNFAITHFUL = {1: 0.01, 2: 0.3}  # its error on the weakest direction
_ROUGH = 1e5  # the condition beyond which one plane leaves the variances few digits
_MOST_STEPS, _SETTLED = 8, 1.15  # of inverse iteration, and its growth over the Rayleigh quotient
_POWER_STEPS = 3
_WIDEST_SPREAD = 1e140  # of the rows' lengths; beyond it a short row's gradient underflows
_AT_ONCE = 64  # unknowns whose variances are solved for


class Cholesky(Factor):
    """Every rank makes one."""

    planes = 1

    def __init__(self, findings: Findings) -> None:
        super().__init__()
        self._findings, self._ranks = findings, findings.ranks
        self._everywhere = findings.kept(Everywhere)
        is_in_range = findings.scales.sizes.row_spread < _WIDEST_SPREAD
        self._has_failed = not (SMALL < findings.facts.shape[1] < 2**31 and is_in_range)
        self._form: Form | None = None
        self._delta = 0.0

    def quote(self) -> Quote:
        everywhere = self._everywhere
        if self._has_failed or self._form:
            return FREE if self._form else NEVER
        if self.planes == 1:
            return everywhere.quote
        if not (everywhere.making and everywhere.is_analysed):
            return NEVER
        work = everywhere.making.work_twice
        return Quote(work, work, work)

    def advance(self) -> None:
        if not self._everywhere.is_analysed:
            self._everywhere.advance(scales=self.scales)
            return
        name, self._delta = f"planes {self.planes}", 0.0
        self._make(name)
        if self._form is None:
            self._has_failed = True
            self._everywhere.drop(name)

    @cached_property
    def _long_rows(self) -> Array:
        return self._everywhere.long_rows()

    def _inverse(self, name: str, fixed: Array | bool = False) -> Inverse:
        """A column of zeros gets a pivot of 1, and a ``fixed`` unknown is grounded."""
        added = np.where(self.scales > 0, (max(self._findings.damp, self._delta) * self.scales), 1)
        diagonal = np.where(fixed, np.inf, added * added)
        everywhere, planes = self._everywhere, self.planes
        return Inverse(self._findings, everywhere, name, planes, diagonal, self._long_rows)

    def _make(self, name: str) -> None:
        findings, space = self._findings, self._ranks.space
        delta = _SHIFT[self.planes] * space.largest(findings.lengths)
        has_long_rows = self._long_rows.shape[1] > 0  # which may fix what the others leave free
        # A slight damping alone would then hold the rest, and the correction would cancel it.
        if has_long_rows and 0 < findings.damp < delta and self._shift(name, delta):
            return
        inverse = self._inverse(name)
        (grounded,) = space.sums(int(inverse.grounded.sum()))
        if not (grounded and has_long_rows) and self._adopt(Listed(findings, inverse)):
            return
        if findings.damp < delta and (grounded or (has_long_rows and not findings.damp)):
            self._shift(name, delta)

    def _shift(self, name: str, delta: float) -> bool:
        self._delta = delta
        if not self._adopt(Shifted(self._findings, self._inverse(name), delta)):
            self._delta = 0.0
        return self._form is not None

    def _adopt(self, form: Form) -> bool:
        """If the rows bear it out."""
        findings, numbers = self._findings, as_array(self._ranks.space.ownership.owned)
        kind = complex if findings.facts.is_complex else float
        start = np.asarray(generic_at(numbers, 1) * (self.scales > 0), kind)
        if (nullity := form.settle()) is not None and (least := self._least(form, start)):
            self.knowledge = Knowledge(least, self._greatest(start), findings.columns - nullity)
            self._form = form
        return self._form is not None

    def _least(self, form: Form, start: Array) -> float | None:
        """By inverse iteration. None if the rows disagree with the factor on that direction."""
        space, lengths = self._ranks.space, self._findings.lengths
        y = form.confine(start * lengths) * self.scales
        y /= space.norm(y) or 1
        for step in range(_MOST_STEPS):
            x = form.apply(y * lengths)
            growth, curvature = space.norm(x * lengths), space.dot(x, y * lengths)
            if not 0 < growth < np.inf:
                return None
            y = x * lengths / growth
            if step and growth < _SETTLED * curvature:
                break
        length = self._findings.times(x / growth, back=False)[1]
        is_faithful = abs(length * length * growth * growth - curvature) <= (
            _UNFAITHFUL[self.planes] * curvature
        )
        return float(growth**-0.5) if is_faithful else None

    def _greatest(self, y: Array) -> float:
        for _ in range(_POWER_STEPS):
            y = self._findings.times(y * self.scales / self._ranks.space.norm(y))[0] * self.scales
        return max(float(np.sqrt(self._ranks.space.norm(y))), 1.0)

    @property
    def scales(self) -> Array:
        return self._findings.unit_scales

    @property
    def is_rough(self) -> bool:
        found = self.knowledge
        return self.planes == 1 and found is not None and found.greatest > _ROUGH * found.least

    def apply(self, descent: Array) -> Array:
        assert self._form is not None
        return self._form.apply(descent)

    def correct(self, descent: Array, offset: Array | None) -> Array:
        assert self._form is not None and self.knowledge is not None
        step = self._form.apply(descent)
        if offset is None or self.knowledge.rank == self._findings.columns:
            return step
        return np.asarray(step + (self._form.confine(offset) - offset))

    def correct_within(self, descent: Array, lower: Array, upper: Array) -> tuple[Array, bool]:
        space = self._ranks.space
        box = Box(space, self, descent, (lower, upper))
        try:
            is_found = box.minimise(self.scales > 0, lambda: bool(space.alerts(alerts.ENDING)))
        except Interruption:
            is_found = False
        return box.d, is_found

    def gradient(self, d: Array) -> tuple[Array, float]:
        image, length = self._findings.times(d * self.scales)
        return image * self.scales, length

    def length(self, d: Array) -> float:
        return self._findings.times(d * self.scales, back=False)[1]

    def solve_within(self, free: Array, slope: Array) -> Array:
        inverse = self._inverse("face", ~free)
        if not self._delta:
            return inverse.solve(slope)
        lengths = self._findings.lengths
        return np.asarray(
            Shifted(self._findings, inverse, self._delta).apply(slope * free * lengths) * lengths
        )

    def variances(self) -> Array:
        assert self._form is not None
        space, lengths = self._ranks.space, self._findings.lengths[:, None]
        found, doubtful = self._form.variances()
        counts = space.team.allgather(int(doubtful.sum()))
        places = np.flatnonzero(doubtful)
        numbers = sum(counts[: space.team.rank]) + np.arange(len(places))
        for first in range(0, sum(counts), _AT_ONCE):
            heed(space)
            now = (numbers >= first) & (numbers < first + _AT_ONCE)
            units = np.zeros((space.length, _AT_ONCE))
            units[places[now], numbers[now] - first] = 1
            solved = self._form.apply(units * lengths) * lengths
            found[places[now]] = solved[places[now], numbers[now] - first].real
        return found


class CholeskyTwice(Cholesky):
    planes = 2
