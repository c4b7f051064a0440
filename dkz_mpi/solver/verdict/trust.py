"""How far x can be trusted, and what else the caller should know of a solve."""

from __future__ import annotations

import math
from collections.abc import Iterator

from dkz_mpi.kernels.select import EPSILON
from dkz_mpi.network.space import Space
from dkz_mpi.options import Goal, Setup
from dkz_mpi.phrases import plural
from dkz_mpi.solver.findings.findings import Findings
from dkz_mpi.solver.preconditioners.face import Knowledge

UNCHECKED = (
    "x passes the test on its residual, but no probe or factor could show how accurate it is. "
    "If a small residual is all that you need, turn check off"
)
GIVEN_UNUSED = (
    "precondition was not used: many x fit about equally well, and it could miss the shortest"
)
_FEW_DIGITS = 1e-4  # the tolerance times the condition, above which x has few
_EVEN_ROWS = 100  # the spread of their lengths that a few small entries may cause
_WIDEST = 1e12  # spread of the columns at which rounding leaves the shortest solution alone


def figures(
    findings: Findings, known: Knowledge | None, estimate: float | None
) -> tuple[float | None, int | None]:
    """The condition and the rank, as far as the solve has found them. Collective over the team."""
    if known:
        return max(known.greatest / known.least, 1.0), known.rank
    if (spectrum := findings.probed) is None:
        return estimate, None
    nullity, least = len(spectrum.found), spectrum.least
    if findings.damp:
        nullity, least = 0, max(findings.least_by_damping, 0 if nullity else least)
    condition = max(spectrum.greatest / least, estimate or 1.0)
    return condition if spectrum.greatest or estimate else None, findings.columns - nullity


def notes_on_the_condition(
    findings: Findings, goal: Goal, condition: float | None
) -> Iterator[str]:
    """Errors in the data are relative to their rows, so uneven rows alone cost no digits.

    Nor does a direction that only the damping holds, whose rows are exact.
    """
    tolerance = max(goal.rtol, EPSILON)
    if condition is None or tolerance * condition <= _FEW_DIGITS:
        return
    if condition * findings.least_by_damping > 1 / _EVEN_ROWS:
        return
    growth = condition / max(findings.scales.row_spread / _EVEN_ROWS, 1)
    if tolerance * growth > _FEW_DIGITS:
        digits = int(-math.log10(tolerance * growth))
        left = f"only about {plural(digits, 'digit')}" if digits > 0 else "no digit"
        yield (
            f"the columns are nearly dependent (condition {condition:.1g}). Relative errors of "
            f"{tolerance:.1g} in the data could leave {left} of x right. "
            f"Drop or centre such columns{'' if goal.damp else ', or set damp'}"
        )


def notes(setup: Setup, goal: Goal, method: str, is_resumed: bool) -> Iterator[str]:
    """In plain words."""
    is_unused = goal.damp or ("kaczmarz" not in method and method != "auto")
    if setup.leaf_omega in ("tune", "adaptive") and is_unused:
        yield (
            f"leaf_omega {setup.leaf_omega} had no effect: it is for undamped kaczmarz sweeps, "
            f"and this solve ran {'damped ' * bool(goal.damp)}{method}"
        )
    if is_resumed and goal.damp and setup.method == "kaczmarz":
        yield "lsq took over from the saved x, since the rows' own unknowns are not saved with it"


def notes_on_the_shortest(findings: Findings, space: Space, rank: int | None) -> Iterator[str]:
    """Rounding errors in long columns can outweigh whole short ones. Collective over the team."""
    if rank is None or rank == space.unknowns:
        return
    if (uneven := findings.column_spread) > _WIDEST:
        yield (
            f"many x fit equally well, and the columns' lengths differ by a factor of "
            f"{uneven:.0e}. "
            "So rounding may have decided which of them is the shortest. Use closer units"
        )
