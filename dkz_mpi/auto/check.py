"""Bound the error of an x that has passed on its residual, where no factor is at hand.

Such an x can still be far off along a direction that A hardly sees. The damping or a probe gives
the least singular value, and that bounds the error. All is collective over the team.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dkz_mpi.accuracy.error_bound import ErrorBound, SigmaMin
from dkz_mpi.accuracy.objective import Objective
from dkz_mpi.accuracy.probe import Limits, Pace, Probe
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.norms import EVEN_ROWS
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.stalls import Stall
from dkz_mpi.precondition.base import Preconditioner
from dkz_mpi.result import Status
from dkz_mpi.system import Array


class Checked(NamedTuple):
    status: Status
    """It is an answer only if x has passed the check."""
    sigma_min: SigmaMin | None = None
    is_limited_by_rounding: bool = False


def sigma_min_from(cache: MatrixCache, probe: Probe, M: Preconditioner | None) -> SigmaMin | None:
    """The better bound of the damping's and that of a ``probe`` which ran with M, if any."""
    by_damping = cache.sigma_min_by_damping
    if cache.is_well_damped:
        return SigmaMin(by_damping)
    if probe.has_ended and not probe.is_blind and probe.lower_bound > by_damping:
        return SigmaMin(probe.lower_bound, M, probe.rests_on_light_rows)
    return SigmaMin(by_damping, None, probe.rests_on_light_rows) if by_damping else None


def check(
    monitor: Monitor, passed: Status, is_strict: bool, M: Preconditioner | None, pace: Pace
) -> Checked:
    """x has the status ``passed`` by its residual. M is the caller's own preconditioner.

    Unless the check ``is_strict``, it asks only whether long rows drown what short ones say of x.
    """
    cache, point = monitor.cache, monitor.point
    if is_strict:
        is_needless = not point.stacked_residual + cache.damp
    else:
        is_fit = passed is Status.LEAST_SQUARES and not cache.is_well_damped
        is_needless = not (is_fit and cache.norms.scaled_row_spread > EVEN_ROWS)
    if is_needless:
        return Checked(passed)

    objective, probe = Objective(monitor), cache.kept(Probe)
    descent = objective.descent()
    objective.test(point.projected(descent), False)
    if not (cache.is_well_damped or probe.has_ended):
        if point.bounds is not None:
            probe, M = _probe_of_face(monitor, objective, descent, passed), None
        _run(monitor, probe, is_strict, M, pace)
    if not (is_strict or probe.rests_on_light_rows):
        return Checked(passed)

    sigma_min = sigma_min_from(cache, probe, M)
    if sigma_min is None:
        is_cut_short = monitor.goal.maxiter is not None and not probe.is_stuck
        return Checked(Status.MAX_ITERATIONS if is_cut_short else monitor.stalled(Stall.UNCHECKED))
    bound = ErrorBound(monitor, objective, sigma_min)
    bound.look()
    if not bound.is_limited_by_rounding and bound.holds(point.projected(descent)):
        return Checked(monitor.verdict() or passed, sigma_min)
    return Checked(monitor.stalled(Stall.CONDITION), sigma_min, bound.is_limited_by_rounding)


def _run(
    monitor: Monitor, probe: Probe, is_strict: bool, M: Preconditioner | None, pace: Pace
) -> None:
    """The probe may take several times as long as the solve did, or as ``maxiter`` would."""
    patience = 5 * monitor.passes + 1000 if is_strict else 0.0
    if not probe.has_given_up(patience):
        iterations = monitor.log.iteration if monitor.stop else monitor.goal.maxiter
        most_steps = math.inf if iterations is None else 10 * iterations + 200
        probe.run(Limits(monitor.goal.rtol, most_steps, patience, pace), M)


def _probe_of_face(monitor: Monitor, objective: Objective, descent: Array, passed: Status) -> Probe:
    """For the unknowns whose push against a bound is so slight that an error could undo it."""
    blocked = descent - monitor.point.projected(descent)
    pushes = np.abs(blocked) * objective.unit_scales / objective.factor
    slight = max(10 * objective.rtol * objective.residual, objective.rounding())
    return Probe(monitor.cache, (pushes <= slight) | (passed is Status.CONVERGED))
