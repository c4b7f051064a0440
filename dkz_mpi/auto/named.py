"""Run the method that the option ``method`` names, for a plain least-squares problem."""

from __future__ import annotations

from functools import partial

from dkz_mpi.auto.opening import UntilNoisy
from dkz_mpi.auto.stages import Precedent, Stages
from dkz_mpi.iterations.adaptive import adaptive_sweeps
from dkz_mpi.iterations.damped import damped_kaczmarz
from dkz_mpi.iterations.least_squares import least_squares
from dkz_mpi.iterations.sweeps import stationary
from dkz_mpi.iterations.symmetric_sweeps import symmetric_cg
from dkz_mpi.iterations.tapering import tapered_sweeps
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.options import Setup
from dkz_mpi.precondition.diagonal import unscaled
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.result import Status


def solve(monitor: Monitor, setup: Setup, relaxation: Controller) -> Status:
    """Take the monitor's x to its end, and return the status. Collective over the team."""
    first = monitor.begin()
    if setup.method in ("auto", "lsq"):
        monitor.keeps_residual = setup.method == "lsq" and not monitor.cache.traits.is_stored
        precedent = monitor.cache.ranks.kept_for_pattern(Precedent)
        return monitor.finish(Stages(monitor, setup, relaxation, precedent=precedent).run(first))
    if status := first or monitor.stop:
        return status
    if setup.method == "cg":
        return monitor.run("cg", partial(symmetric_cg, monitor))
    # The rows' own unknowns of damped Kaczmarz would have to match any x but x0.
    if monitor.cache.damp and (monitor.log.iteration or monitor.point.is_arbitrary):
        return least_squares(monitor, unscaled(monitor.cache))
    if monitor.cache.damp:
        return monitor.run("kaczmarz", partial(damped_kaczmarz, monitor))
    if relaxation.mode == "adaptive":
        return monitor.run("kaczmarz", partial(adaptive_sweeps, monitor, relaxation))
    if relaxation.choice.tapers and relaxation.choice.operators and not monitor.point.bounds:
        # Nothing tells beforehand whether an operator's rows are noisy.
        sweeps = partial(adaptive_sweeps, monitor, relaxation, UntilNoisy())
        status = monitor.run("kaczmarz", sweeps)
        if status not in (Status.FIXED_POINT, Status.STALLED) or monitor.stop:
            return status
    if relaxation.choice.tapers:
        return monitor.run("kaczmarz", partial(tapered_sweeps, monitor, relaxation))
    relaxation.prepare()
    return monitor.run("kaczmarz", partial(stationary, monitor, relaxation))
