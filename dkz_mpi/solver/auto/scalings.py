"""The preconditioners that cost nothing to make, in the order in which they promise most.

Scaled steps leave the row space of A. So they serve only where damping holds x, where any minimiser
will do, or where a probe has found the null space.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from dkz_mpi.solver.auto.outlook import Outlook
from dkz_mpi.solver.findings.findings import Findings
from dkz_mpi.solver.findings.scales import EVEN_COLUMNS
from dkz_mpi.solver.findings.spectrum import MOST_NULL_VECTORS, Search
from dkz_mpi.solver.preconditioners.face import Preconditioner
from dkz_mpi.solver.preconditioners.given import Given
from dkz_mpi.solver.preconditioners.scaling import Plain, UnitColumns
from dkz_mpi.solver.state.monitor import Monitor
from dkz_mpi.solver.verdict.rule import LOOSE

_FEW_NULL_VECTORS = 8
_ROUGHNESS = 10  # the spread that probing an operator can show among even columns
UNEVEN = 1e3
"""The spread beyond which plain steps are hopeless."""
_HOPELESS = 10_000  # passes that a probe may take beyond it


def plain(findings: Findings) -> Plain:
    """No preconditioner."""
    unknowns = findings.facts.shape[1]
    return Plain(math.hypot(findings.scales.sizes.norm, findings.damp * math.sqrt(unknowns)))


class Scalings:
    """``asked`` is the preconditioner that the caller has named. Collective over the team."""

    def __init__(self, monitor: Monitor, given: Given | None, asked: str, outlook: Outlook) -> None:
        self._monitor, self._given, self._asked = monitor, given, asked
        self._outlook = outlook

    def __iter__(self) -> Iterator[Preconditioner]:
        monitor, findings, asked = self._monitor, self._monitor.findings, self._asked
        is_stored, is_bounded = findings.facts.is_stored, monitor.point.bounds is not None
        if asked == "auto" and self._outlook.is_long and is_stored and not is_bounded:
            findings.condensed.make(findings.lengths)
        uneven = findings.column_spread
        is_even = uneven <= EVEN_COLUMNS * (1 if is_stored else _ROUGHNESS)
        if asked == "none" or (is_even and asked not in ("columns", "given")):
            yield plain(findings)
            return
        best = self._given or UnitColumns(findings.unit_scales)
        if findings.is_well_damped or not (monitor.goal.min_norm or findings.damp):
            yield best
        else:
            yield from self._clear_of_null_space(best, uneven)

    def _clear_of_null_space(self, best: Preconditioner, uneven: float) -> Iterator[Preconditioner]:
        monitor, findings = self._monitor, self._monitor.findings
        is_bounded, is_asked = monitor.point.bounds is not None, self._asked in ("columns", "given")
        few = min(max(_FEW_NULL_VECTORS, uneven / 10), MOST_NULL_VECTORS)
        is_worth = is_asked or monitor.goal.rtol <= LOOSE or uneven > UNEVEN
        is_known = is_worth and self._find(few if best.is_diagonal else MOST_NULL_VECTORS)
        if not is_known or (is_bounded and findings.spectrum.found and uneven <= UNEVEN):
            yield plain(findings)
            is_known = self._find(MOST_NULL_VECTORS)
        if is_known and not is_bounded:  # among minimisers within bounds, none is promised
            yield best.clear_of(findings.spectrum.null_space(monitor.route))
        elif is_bounded or findings.damp:
            yield best

    def _find(self, most: float) -> bool:
        """Whether a probe has found all null vectors, where there are at ``most`` so many."""
        findings, goal = self._monitor.findings, self._monitor.goal
        equations, unknowns = findings.facts.shape
        passes = math.inf if goal.maxiter is None else 2 * goal.maxiter
        patience = _HOPELESS * (findings.column_spread > UNEVEN)
        search = Search(goal.rtol, passes, self._given, self._outlook, patience)
        return unknowns - equations <= most and findings.find_null_space(most, search)
