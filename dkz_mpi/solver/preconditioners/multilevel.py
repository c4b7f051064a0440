"""A cycle of smoothed aggregation, for networks whose factor would be too full.

It is not exact, so making it ends with a probe. That finds any further null vectors, and shows
within a few cycles whether it is any good. One that follows another may do without.
"""

from __future__ import annotations

import math

import numpy as np

from dkz_mpi.comm import alerts
from dkz_mpi.factor.counts import STAGE
from dkz_mpi.factor.making import Quote
from dkz_mpi.kernels.reference import SIDES
from dkz_mpi.multilevel.levels import Levels
from dkz_mpi.network.effort import Interruption
from dkz_mpi.network.space import Space
from dkz_mpi.solver.auto.choice import passes_left
from dkz_mpi.solver.findings.findings import Findings
from dkz_mpi.solver.findings.ranks import NO_PART
from dkz_mpi.solver.findings.spectrum import MOST_NULL_VECTORS, Search
from dkz_mpi.solver.preconditioners.face import FREE, NEVER, Preconditioner
from dkz_mpi.solver.preconditioners.sparse.everywhere import Everywhere
from dkz_mpi.system import Array

_SETUP, _CYCLE = 400, 16  # work for each entry of the Gram matrix's triangle
_CYCLES = 35  # of a probe and a solve
_LONGEST = 6  # entries in the usual row of a network
_UNLIKE = 0.1  # the roughness or the disorder beyond which the rows are no network's
_INSISTING = 1000  # cycles that a probe may take, if the caller has asked for them
_FEWEST_CYCLES, _MOST_CYCLES = 8, 80  # that show its rate, and that a probe may then seem to need


class Multilevel(Preconditioner):
    """Every rank makes one."""

    name, noun = "multilevel", "multilevel preconditioner"

    def __init__(self, findings: Findings) -> None:
        super().__init__()
        self._findings, self._ranks = findings, (ranks := findings.ranks)
        self._everywhere, self._ownership = findings.kept(Everywhere), ranks.network.ownership
        self._build, self._cycle = ranks.shared(self._build_everywhere), ranks.shared(self._run)
        self._levels: Levels | None = None
        self._earlier_least: float | None = None
        self._passes = 0.0
        """What a cycle costs."""
        self._corrections = NO_PART.reshape(0, 0)
        """Rows W, of which ``W^T W`` is what the long rows take off the cycle."""

    @property
    def obstacle(self) -> str | None:
        counts = self._everywhere.counts
        if self._findings.facts.is_complex:
            return "it needs real rows"
        if counts is not None and counts.dense:
            return "it needs sparse rows, but for a few dense ones"
        return self.failure

    def quote(self) -> Quote:
        everywhere = self._everywhere
        if self.obstacle or self.least is not None:
            return NEVER if self.obstacle else FREE
        if (counts := everywhere.counts) is None:
            return everywhere.quote
        if counts.pairs > _LONGEST * counts.entries and not self.is_asked:
            return NEVER
        entries = everywhere.gram_entries
        cycle = _CYCLE * entries + self._findings.facts.one_pass + STAGE / 2
        work = _SETUP * entries + (_CYCLES + counts.long_rows) * cycle + 20 * STAGE
        if everywhere.is_arranged:
            return Quote(work, work, work)
        return Quote(work + everywhere.quote.next, math.inf, everywhere.quote.next)

    def follow(self, earlier: Preconditioner) -> None:
        """Other weights make no null vectors. So if its probe found none, this one needs none."""
        if isinstance(earlier, Multilevel) and earlier.null is None:
            self._earlier_least = earlier.least

    def advance(self) -> None:
        everywhere = self._everywhere
        if not everywhere.is_arranged:
            everywhere.advance(scales=self.scales)
            return
        rows = everywhere.long_rows()
        entries = self._build(self.is_asked, scales=self.scales, held=np.asarray(rows.any(1)))
        if entries is None:
            self.failure = "the rows are no network's"
            return
        self._passes = (entries + STAGE / 2) / self._findings.facts.one_pass
        self._correct_for(rows)
        self.least = self._earlier_least
        if self.least is None:
            self._probe()

    def _build_everywhere(
        self, is_asked: bool, scales: Array = NO_PART, held: Array = NO_PART
    ) -> float | None:
        making, to_blocks, self._levels = self._everywhere.making, self._ownership.to_blocks, None
        assert making is not None and making.spread is not None
        blocks = to_blocks(scales), to_blocks(held.astype(bool))
        levels = Levels(self._ranks.effort, making.spread, self._ownership.unknowns, *blocks)
        if not is_asked and max(levels.parts.roughness, levels.parts.disorder) > _UNLIKE:
            return None
        entries = levels.coarsen(self._findings.damp, self._everywhere.has_long_rows)
        self._levels = levels
        return entries

    def _run(self, is_cycle: bool, like: Array, x: Array | None = None) -> Array:
        """``like`` is x without its rows."""
        assert self._levels is not None
        task = self._levels.apply if is_cycle else self._levels.confine
        return self._ownership.from_blocks(
            task(self._ownership.to_blocks(like if x is None else x))
        )

    def _real(self, is_cycle: bool, x: Array) -> Array:
        if x.dtype.kind == "c":
            return self._real(is_cycle, x.real.copy()) + 1j * self._real(is_cycle, x.imag.copy())
        self._ranks.route.cost += self._passes * is_cycle
        return self._cycle(is_cycle, x[:0], x=x)

    def _correct_for(self, rows: Array) -> None:
        """By Woodbury's formula. ``rows`` has the long ones as its columns, for unit columns."""
        space, lengths, count = self._ranks.space, self._findings.lengths, rows.shape[1]
        images, some = np.empty((count, len(rows))), np.zeros((len(rows), SIDES))
        for first in range(0, count, SIDES):
            width = min(count - first, SIDES)
            np.multiply(rows[:, first : first + width], lengths[:, None], out=some[:, :width])
            np.multiply(self._real(True, some).T[:width], lengths, out=images[first:][:width])
        middle = np.eye(count) + space.total(images @ rows)
        half = space.decide(lambda: np.linalg.inv(np.linalg.cholesky((middle + middle.T) / 2)))
        for first in reversed(range(0, count, SIDES)):  # in place, as it is a triangle
            end = first + SIDES
            images[first:end] = half[first:end, :end] @ images[:end] * self.scales
        self._corrections = images

    def _probe(self) -> None:
        findings, route = self._findings, self._ranks.route
        spectrum, watch = findings.spectrum_of(True, is_damped=True), _Pace(self.is_asked)
        search, self.null = Search(1e-8, _INSISTING, self, watch, _INSISTING * self.is_asked), None
        findings.find_null_space(MOST_NULL_VECTORS, search, spectrum)
        if route.space.alerts(alerts.ENDING):
            raise Interruption
        if spectrum.is_complete:
            self.null, self.least = spectrum.null_space(route), min(spectrum.least, 2) / 2
        elif spectrum.found:
            self.failure = "too many columns are dependent"
        else:
            self.failure = "its cycles hardly reduce the error, as if the rows were no network's"

    @property
    def scales(self) -> Array:
        return self._findings.unit_scales

    @property
    def nullity(self) -> int:
        return super().nullity + (self._levels.parts.count if self._levels else 0)

    def apply(self, descent: Array) -> Array:
        z = self._real(True, descent)
        if len(self._corrections):
            z = z - self._ranks.space.total(self._corrections @ descent) @ self._corrections
        return z

    def clear_start(self, space: Space, x: Array) -> Array:
        return self._real(False, x)


class _Pace:
    """Ends a probe that would take too long, unless the caller ``insists``."""

    def __init__(self, insists: bool) -> None:
        self._insists, self._marks = insists, list[tuple[float, float]]()

    def restart(self) -> None:
        self._marks.clear()

    def after_probing(self, one: float, other: float) -> bool:
        marks = self._marks
        marks.append((one, other))
        half, count = len(marks) // 2, len(marks)
        if count < _FEWEST_CYCLES or self._insists:
            return False
        left = (
            passes_left(count - 1 - half, *ends)
            for ends in zip(marks[half], marks[-1], strict=True)
        )
        return count + min(left) > _MOST_CYCLES

    def note_probed(self, more: float) -> None:
        """Each probe is judged on its own."""
