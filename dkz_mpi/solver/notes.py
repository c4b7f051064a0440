"""How far x can be trusted, and what else the caller should know of a solve."""

from __future__ import annotations

import math
from collections.abc import Iterator

from dkz_mpi.accuracy.probe import Probe
from dkz_mpi.auto.candidates import Candidates
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.norms import EVEN_ROWS, spread
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.stalls import Stall
from dkz_mpi.options import Goal, Setup
from dkz_mpi.parallel.space import Space
from dkz_mpi.phrases import plural
from dkz_mpi.precondition.base import Spectrum
from dkz_mpi.result import Status
from dkz_mpi.rows.select import EPSILON

GIVEN_UNUSED = (
    "precondition was not used: many x fit about equally well, and it could miss the shortest"
)
_FEW_DIGITS = 1e-4  # the tolerance times the condition, above which x has few
_SLOW = 100  # iterations with fixed relaxation
_WIDEST = 1e12  # spread of the columns at which rounding leaves the shortest solution alone


def condition_and_rank(
    cache: MatrixCache, spectrum: Spectrum | None, estimate: float | None
) -> tuple[float | None, int | None]:
    """As far as a factor's ``spectrum``, a probe, or LSQR's ``estimate`` of the first shows them.

    Collective over the team.
    """
    if spectrum:
        return max(spectrum.sigma_max / spectrum.sigma_min, 1.0), spectrum.rank
    probe = cache.kept(Probe)
    if not probe.is_complete:
        known = None if cache.damp else cache.kept(Candidates).null_space()
        return estimate, None if known is None else cache.nonzero_columns - known.dimension
    nullity, sigma_min = probe.dimension, probe.sigma_min
    if cache.damp:
        nullity, sigma_min = 0, max(cache.sigma_min_by_damping, 0 if nullity else sigma_min)
    condition = max(probe.sigma_max / sigma_min, estimate or 1.0)
    return condition if probe.sigma_max or estimate else None, cache.nonzero_columns - nullity


def on_memory(candidates: Candidates) -> list[str]:
    """The preconditioners that did not fit."""
    notes = []
    for each, why in candidates.excluded.items():
        noun = each.name if each in candidates.factors else f"{each.name} preconditioner"
        if why:
            notes.append(f"no {noun} was made: {why}")
    return list(dict.fromkeys(notes))


def on_the_condition(cache: MatrixCache, goal: Goal, condition: float | None) -> Iterator[str]:
    """Errors in the data are relative to their rows, so uneven rows alone cost no digits.

    Nor does a direction that only the damping holds, whose rows are exact.
    """
    tolerance = max(goal.rtol, EPSILON)
    if condition is None or tolerance * condition <= _FEW_DIGITS:
        return
    if condition * cache.sigma_min_by_damping > 1 / EVEN_ROWS:
        return
    growth = condition / max(cache.norms.scaled_row_spread / EVEN_ROWS, 1)
    if tolerance * growth > _FEW_DIGITS:
        digits = int(-math.log10(tolerance * growth))
        left = f"only about {plural(digits, 'digit')}" if digits > 0 else "no digit"
        yield (
            f"the columns are nearly dependent (condition {condition:.1g}). Relative errors of "
            f"{tolerance:.1g} in the data could leave {left} of x right. "
            f"Drop or centre such columns{'' if goal.damp else ', or set damp'}"
        )


def on_the_method(setup: Setup, goal: Goal, method: str) -> Iterator[str]:
    """Where the ``method`` that ran is not what the options may suggest."""
    is_unused = goal.damp or ("kaczmarz" not in method and method != "auto")
    if setup.leaf_omega in ("tune", "adaptive") and is_unused:
        yield (
            f"leaf_omega {setup.leaf_omega} had no effect: it is for undamped kaczmarz sweeps, "
            f"and this solve ran {'damped ' if goal.damp else ''}{method}"
        )
    if setup.method == "kaczmarz" and method == "lsq":
        yield "lsq took over from the first estimate, since damped kaczmarz can start only at x0"


def on_the_end(monitor: Monitor, status: Status, setup: Setup) -> Iterator[str]:
    """Why one right-hand side has found no answer, or has taken so long."""
    log, goal = monitor.log, monitor.goal
    is_unchecked = log.stall is Stall.UNCHECKED and not status.answered
    if status is Status.STALLED and monitor.cache.traits.mismatch:
        yield Stall.UNMATCHED.value
    elif log.stall and (status is Status.STALLED or is_unchecked):
        yield log.stall.value
    elif status is Status.STALLED:  # nothing could follow the sweeps
        yield Stall.NO_GAIN.value
    if status is Status.FIXED_POINT and setup.node_update:
        yield "it may be node_update that holds x at rest, and not an inconsistent system"
    is_fixed = setup.method == "kaczmarz" and setup.leaf_omega != "adaptive" and not goal.damp
    if is_fixed and log.iteration >= _SLOW and not (setup.node_update or monitor.point.bounds):
        # The adaptive search needs a consistent system, whose residual keeps falling.
        halfway = min(log.history, key=lambda each: abs(2 * each.iteration - log.iteration))
        is_falling = monitor.point.residual < 0.8 * halfway.residual_norm
        if is_falling and not goal.is_fixed_count:
            yield (
                "this relaxation is slow on this system. With leaf_omega adaptive, it is likely "
                "to take far fewer iterations"
            )


def on_the_shortest(cache: MatrixCache, space: Space, rank: int | None) -> Iterator[str]:
    """Rounding errors in long columns can outweigh whole short ones. Collective over the team."""
    if rank is None or rank == space.unknowns:
        return
    if (uneven := spread(space, cache.norms.columns)) > _WIDEST:
        yield (
            f"many x fit equally well, and the columns' lengths differ by a factor of "
            f"{uneven:.0e}. "
            "So rounding may have decided which of them is the shortest. Use closer units"
        )
