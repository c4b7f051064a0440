"""How ``auto`` opens: with sweeps, which solve a consistent system and soon show up one that is
not."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.relaxation.rows import TALL
from dkz_mpi.result import Status
from dkz_mpi.solver.driver import Method
from dkz_mpi.solver.methods.adaptive import Adaptive
from dkz_mpi.solver.methods.cg import ConjugateGradients
from dkz_mpi.solver.methods.kaczmarz import Kaczmarz
from dkz_mpi.solver.methods.tapering import Tapering
from dkz_mpi.solver.monitor import Monitor

# An iteration of cg costs two sweeps. Plain ones win while each shortens the step this much.
_SLOWEST_SWEEP, _SLOWEST_PATIENT = 0.5, 0.95
_MOST_PROJECTED = 40
_LEVEL = 0.9  # a residual that a sweep shortens less than this has levelled off
_NEARLY = 10  # times the tolerance, from where no hand-over pays
_UNEVEN_COLUMNS, _LOOK_AT_COLUMNS = 1e3, 20  # their spread, and after how many iterations


def sweeps(
    monitor: Monitor,
    relaxation: Controller,
    patience: float,
    tall_cg: bool = True,
    reprieve: Callable[[], float] | None = None,
) -> Iterator[Method]:
    """At most ``patience`` iterations. They leave x no worse than they found it.

    ``tall_cg`` says whether ``cg`` may take over from the sweeps of a tall system. If it runs out
    of patience, ``reprieve`` tells how many more iterations it gets, up to as many again.
    """
    equations, unknowns = monitor.facts.shape
    end, start = monitor.iteration + patience, _Start(monitor)
    is_tall, mode = equations >= TALL * unknowns, relaxation.mode
    pace = _Pace(is_patient=mode in ("tune", "adaptive"))
    if mode == "tune":
        relaxation.prepare()
    if mode == "adaptive" or (mode == "auto" and is_tall):
        yield _until(end, Adaptive(monitor, relaxation, pace, relaxation.choice.rounds))
    elif mode == "tune" or (is_tall and relaxation.is_guaranteed):
        yield _until(end, Kaczmarz(monitor, relaxation, pace))
    with_cg = relaxation.suits_cg and not (is_tall and (pace.is_level or not tall_cg))
    if with_cg and monitor.iteration < end:
        if monitor.status is Status.DIVERGED:
            start.restore()
        cg = ConjugateGradients(monitor, _Plateau(monitor, equations > unknowns))
        yield _until(end, cg)
        if reprieve and monitor.status is Status.MAX_ITERATIONS and (more := reprieve()) >= 1:
            yield _until(end + min(more, patience), cg)
    start.restore()


def projected_sweeps(monitor: Monitor, relaxation: Controller) -> Iterator[Method]:
    """A few for an image within bounds. They leave x no worse than they found it."""
    start = _Start(monitor)
    yield _until(
        monitor.iteration + _MOST_PROJECTED, Tapering(monitor, relaxation, hands_over=True)
    )
    start.restore()


def last_resort(monitor: Monitor) -> Iterator[Method]:
    """``cg`` to its end, when all else has failed. It suits rows of any length."""
    start, status = _Start(monitor), monitor.status
    yield ConjugateGradients(monitor)
    if start.restore():
        monitor.route.serve(monitor.measure())
    monitor.status = status


def _until(end: float, method: Method) -> Method:
    method.last_iteration = end
    return method


class _Start:
    def __init__(self, monitor: Monitor) -> None:
        self._monitor, self._residual = monitor, monitor.residual
        self._x, self._x_norm = monitor.x.copy() if monitor.x_norm else 0, monitor.x_norm

    def restore(self) -> bool:
        """Go back to this x, if the residual has grown since."""
        monitor = self._monitor
        if monitor.residual <= self._residual:
            return False
        monitor.x[...], monitor.measured = self._x, False
        monitor.residual = monitor.whole_residual = self._residual
        monitor.x_norm = self._x_norm
        return True


class _Pace:
    """Ends sweeps when their signal falls slowly, or not at all."""

    def __init__(self, is_patient: bool) -> None:
        # Tuned and adaptive steps that the caller asked for may grow for a while.
        self._span, self._rate = (8, _SLOWEST_PATIENT) if is_patient else (1, _SLOWEST_SWEEP)
        self._signals: list[float] = []
        self.is_level = False

    def __call__(self, signal: float) -> bool:
        signals, span = self._signals, self._span
        signals.append(signal)
        self.is_level = span == 1 and len(signals) > 1 and signal > _LEVEL * signals[-2]
        is_slow = len(signals) > span and not signal <= self._rate**span * signals[-1 - span]
        return self.is_level or (is_slow and len(signals) >= 3)


class _Plateau:
    """Calls a system inconsistent when the signal of cg keeps falling and the residual does not.

    A consistent system with one tiny singular value looks the same for a while, and lsq can be a
    hundred times slower on it. So the evidence must be stronger unless the system is tall. It also
    ends cg on columns of very different lengths, which sweeps cannot even out.
    """

    def __init__(self, monitor: Monitor, tall: bool) -> None:
        self._monitor, self._began = monitor, monitor.iteration
        self._drop = 30 if tall else 1e6
        self._residual = self._signal = math.inf

    def __call__(self, signal: float) -> bool:
        monitor = self._monitor
        if monitor.unit_residual < 0.8 * self._residual:
            self._residual, self._signal = monitor.unit_residual, signal
        if signal * self._drop < self._signal:
            return True
        is_late = monitor.iteration > self._began + _LOOK_AT_COLUMNS and monitor.may_precondition
        is_far = monitor.residual > _NEARLY * monitor.tolerance
        return (
            is_late and is_far and monitor.findings.scales.spread_with_unit_rows > _UNEVEN_COLUMNS
        )
