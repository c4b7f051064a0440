"""The methods that the caller can name, other than ``lsq``."""

from __future__ import annotations

from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.solver.auto.scalings import plain
from dkz_mpi.solver.methods.adaptive import Adaptive
from dkz_mpi.solver.methods.cg import ConjugateGradients
from dkz_mpi.solver.methods.damped import DampedKaczmarz
from dkz_mpi.solver.methods.driver import Method
from dkz_mpi.solver.methods.kaczmarz import Kaczmarz
from dkz_mpi.solver.methods.least_squares import LeastSquares
from dkz_mpi.solver.methods.tapering import Tapering
from dkz_mpi.solver.state.monitor import Monitor


def method(name: str, monitor: Monitor, relaxation: Controller) -> Method:
    """``kaczmarz`` or ``cg``. Collective over the team."""
    if name == "cg":
        return ConjugateGradients(monitor)
    if monitor.findings.damp and monitor.log.iteration:  # a checkpoint holds only x
        return LeastSquares(monitor, plain(monitor.findings), False)
    if monitor.findings.damp:
        return DampedKaczmarz(monitor)
    if relaxation.mode == "adaptive":
        return Adaptive(monitor, relaxation)
    if relaxation.choice.tapers:
        return Tapering(monitor, relaxation)
    relaxation.prepare()
    return Kaczmarz(monitor, relaxation)
