"""Run the method that the option ``method`` names, for a plain least-squares problem."""

from __future__ import annotations

from functools import partial

from dkz_mpi.auto.stages import Stages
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
        return monitor.finish(Stages(monitor, setup, relaxation).run(first))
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
    if relaxation.choice.tapers:
        return monitor.run("kaczmarz", partial(tapered_sweeps, monitor, relaxation))
    relaxation.prepare()
    return monitor.run("kaczmarz", partial(stationary, monitor, relaxation))
