"""From an answer that began at the caller's ``start`` to the one that is nearest x0.

No iteration changes the part of x - x0 in the null space of A. From x0 that part is 0, but from
another start it must be taken out.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dkz_mpi.accuracy.probe import MOST_NULL_VECTORS, Limits, Probe
from dkz_mpi.auto.candidates import Candidates
from dkz_mpi.matrix.null_space import NullSpace
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.options import Setup
from dkz_mpi.result import Status


def nearest_to_x0(monitor: Monitor, setup: Setup, solve: Callable[[], Status]) -> Status:
    """``solve`` takes the monitor's x to a minimum. Collective over the team."""
    cache, point, goal = monitor.cache, monitor.point, monitor.goal
    if not point.is_arbitrary or not (goal.min_norm or cache.damp):
        return solve()
    x0 = point.x0 if point.bounds is None else np.clip(point.x0, *point.bounds)
    np.copyto(point.x, x0, where=cache.norms.columns == 0)
    status = solve()
    # Within bounds and with l1, none of several minimisers is promised.
    is_settled = cache.is_well_damped or point.bounds is not None or goal.l1
    if is_settled or status not in (Status.CONVERGED, Status.LEAST_SQUARES):
        return status
    null_space = _null_space(monitor, setup)
    if null_space and not null_space.dimension:
        return status
    if null_space is None and (stop := monitor.stop or monitor.limit()):
        return stop
    # Projecting on a null space that is too large to find would cost as much as solving from x0.
    point.move_to(x0 + null_space.project(point.x - x0) if null_space else x0)
    point.is_arbitrary = False
    if monitor.best:
        monitor.best.forget()
    return solve()


def _null_space(monitor: Monitor, setup: Setup) -> NullSpace | None:
    """From a preconditioner that has been made, or else by a probe. None if that is too long."""
    cache, goal = monitor.cache, monitor.goal
    if known := cache.kept(Candidates).null_space():
        return known
    (equations, unknowns), probe = cache.traits.shape, cache.kept(Probe)
    # The caller's own preconditioner is in the probe's estimates, so unit columns must stay out.
    if isinstance(setup.precondition, str) and unknowns - equations <= MOST_NULL_VECTORS:
        most_steps = math.inf if goal.maxiter is None else 10 * goal.maxiter + 200
        probe.find_null_space(Limits(goal.rtol, most_steps))
    return probe.null_space if probe.is_complete else None
