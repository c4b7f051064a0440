"""The diagonal of ``(A^H W A)^-1``, whose roots times the noise are the standard errors."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dkz_mpi.comm import alerts
from dkz_mpi.kernels.columns import as_array
from dkz_mpi.kernels.select import combine
from dkz_mpi.network.effort import Interruption, Shortage
from dkz_mpi.network.orders import Asking
from dkz_mpi.network.route import Route
from dkz_mpi.phrases import plural
from dkz_mpi.solver.findings.findings import Findings
from dkz_mpi.solver.preconditioners.face import Factor
from dkz_mpi.solver.sides import lanes
from dkz_mpi.solver.verdict.objective import curvature_along
from dkz_mpi.system import Array

Report = Callable[[int, int, float], None]
"""Told how many solves are done, how many there are, and the passes that one takes on average."""

_SMALL_RESIDUAL = 1e-7


class Found(NamedTuple):
    """``roots`` is this rank's part, with NaN for what the data do not determine."""

    roots: Array
    rank: float
    notes: list[str]
    is_cut_short: bool = False


def find(findings: Findings, factor: Factor | None, width: int, report: Report | None) -> Found:
    """From the ``factor``, or else by a solve for each unknown. Collective over the team."""
    notes = []
    try:
        if factor and factor.knowledge:
            scales = np.where(findings.unit_scales, findings.unit_scales, np.nan)
            return Found(np.sqrt(factor.variances()) * scales, factor.knowledge.rank, [])
    except Shortage as shortage:
        notes.append(f"the factor gave no standard errors: {shortage}")
    except Interruption:
        findings.ranks.space.sums(0.0)  # so that the team hears of it
    found = _Solves(findings.ranks.route, findings, report).run(width)
    return found._replace(notes=notes + found.notes)


class _Solves:
    def __init__(self, route: Route, findings: Findings, report: Report | None) -> None:
        self._route, self._space, self._findings = route, route.space, findings
        self._scales, self._report = findings.unit_scales, report
        self._numbers = as_array(route.space.ownership.owned)
        self._roots = np.full(route.space.length, np.nan)
        self._done = self._steps = self._undetermined = 0

    def run(self, width: int) -> Found:
        n, findings = self._space.unknowns, self._findings
        lanes.run(self._route, (self._solve(j) for j in range(n) if not self._is_stopped()), width)
        each = self._steps / max(self._done, 1)
        notes = [
            f"with no factor, standard errors took {plural(self._done, 'solve')} of {each:.0f} "
            "iterations each"
        ]
        if self._done < n:
            return Found(self._roots, n, notes, True)
        if not self._undetermined:
            return Found(self._roots, n, notes)
        spectrum = findings.spectrum
        if not findings.find_whole_null_space():
            notes.append("the rank is only estimated, and with it the size of the noise")
        return Found(
            self._roots,
            findings.columns - (len(spectrum.found) if spectrum.is_complete else spectrum.nullity),
            notes,
        )

    def _is_stopped(self) -> bool:
        return bool(self._space.alerts(alerts.ENDING))

    def _solve(self, unknown: int) -> Asking[None]:
        """Conjugate gradients on ``A^H A y = e``, with unit columns.

        Only ``e^H y`` is summed up.
        """
        space, scales, damp = self._space, self._scales, self._findings.damp
        mine = self._numbers == unknown
        r = mine.astype(space.dtype)
        p, rr, pp, variance = r.copy(), 1.0, 1.0, 0.0
        for _ in range(20 * space.unknowns + 1000):
            q, curvature = yield from curvature_along(space, p * scales, damp)
            self._steps += 1
            if not curvature > self._findings.spectrum.null**2 * pp:
                self._undetermined += 1
                break
            alpha = rr / curvature
            variance += alpha * rr
            (square,) = space.sums(combine(r, 1.0, r, -alpha, q * scales))
            if square <= _SMALL_RESIDUAL**2:
                self._roots[mine] = math.sqrt(variance) * scales[mine]
                break
            if self._is_stopped():
                return
            beta, rr = square / rr, square
            pp = rr + beta * beta * pp
            combine(p, beta, p, 1.0, r)
        self._done += 1
        if self._report and space.is_coordinator:
            self._report(self._done, space.unknowns, self._steps / self._done)
