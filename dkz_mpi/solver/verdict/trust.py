"""How far x can be trusted, and what else the caller should know of a solve."""

from __future__ import annotations

import math
from collections.abc import Iterator

from dkz_mpi.kernels.select import EPSILON
from dkz_mpi.network.space import Space
from dkz_mpi.options import Goal, Setup
from dkz_mpi.solver.findings.findings import Findings
from dkz_mpi.solver.findings.scales import spread
from dkz_mpi.solver.preconditioners.face import Knowledge

FEW_DIGITS = 1e-4
"""The tolerance times the condition, above which x has few."""
_WIDEST = 1e12  # spread of the columns at which rounding leaves the shortest solution alone


def figures(
    findings: Findings, known: Knowledge | None, estimate: float | None
) -> tuple[float | None, int | None]:
    """The condition and the rank, as far as the solve has found them. Collective over the team."""
    if known:
        return max(known.greatest / known.least, 1.0), known.rank
    if (spectrum := findings.probed) is None:
        return estimate, None
    condition = max(spectrum.greatest / spectrum.least, estimate or 1.0)
    return condition if spectrum.greatest or estimate else None, findings.columns - len(
        spectrum.found
    )


def notes(
    setup: Setup, goal: Goal, method: str, condition: float | None, is_resumed: bool
) -> Iterator[str]:
    """In plain words."""
    tolerance = max(goal.rtol, EPSILON)
    if condition is not None and tolerance * condition > FEW_DIGITS:
        digits = max(int(-math.log10(tolerance * condition)), 0)
        left = f"only about {digits} digit{'s' * (digits > 1)}" if digits else "no digit"
        yield (
            f"the columns are nearly dependent (condition {condition:.1g}). If the data are good "
            f"to the tolerance of {tolerance:.1g}, {left} of x can be trusted. "
            "Drop or centre such columns, or set damp"
        )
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
    if (uneven := spread(space, findings.lengths)) > _WIDEST:
        yield (
            f"many x fit equally well, and the columns' lengths differ by a factor of "
            f"{uneven:.0e}. "
            "So rounding may have decided which of them is the shortest. Use closer units"
        )
