"""How ``auto`` opens: with sweeps, which solve a consistent system and soon show up one that is
not."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.relaxation.rows import SMALL, TALL
from dkz_mpi.result import Status
from dkz_mpi.solver.methods.adaptive import Adaptive
from dkz_mpi.solver.methods.cg import ConjugateGradients
from dkz_mpi.solver.methods.driver import Driver, Method, Turn
from dkz_mpi.solver.methods.kaczmarz import Kaczmarz
from dkz_mpi.solver.methods.tapering import Tapering
from dkz_mpi.solver.state.monitor import Monitor
from dkz_mpi.solver.state.point import Point

# An iteration of cg costs two sweeps. Plain ones win while each shortens the step this much.
_SLOWEST_SWEEP, _SLOWEST_PATIENT = 0.5, 0.95
_MOST_PROJECTED = 40
_LEVEL = 0.9  # a residual that a sweep shortens less than this has levelled off
_NEARLY = 10  # times the tolerance, from where no hand-over pays
_UNEVEN_COLUMNS, _LOOK_AT_COLUMNS = 1e3, 20  # their spread, and after how many iterations


def sweeps(
    driver: Driver, relaxation: Controller, has_scales: bool, is_over: Callable[[], bool]
) -> Iterator[Method]:
    """They leave x no worse than they found it. After one, it asks whether all ``is_over``.

    They also end on uneven columns, if what follows ``has_scales`` for those.
    """
    monitor = driver.monitor
    (equations, unknowns), start = monitor.findings.facts.shape, _Start(monitor.point)
    is_tall, mode = equations >= TALL * unknowns, relaxation.mode
    pace = _Pace(mode in ("tune", "adaptive"), unknowns <= SMALL)
    if mode == "tune":
        relaxation.prepare()
    # Adaptive steps magnify noise, and a small system has little time to gain from them.
    if mode == "adaptive" or (mode == "auto" and is_tall and unknowns > SMALL):
        yield Adaptive(monitor, relaxation, pace, relaxation.choice.rounds)
    elif mode == "tune" or (is_tall and relaxation.is_guaranteed):
        yield Kaczmarz(monitor, relaxation, pace)
    with_cg = relaxation.suits_cg and not (is_tall and pace.is_level)
    if with_cg and not is_over():
        if driver.status is Status.DIVERGED:
            start.restore()
        yield ConjugateGradients(monitor, _Plateau(monitor, equations > unknowns, has_scales))
    start.restore()


def projected_sweeps(monitor: Monitor, relaxation: Controller) -> Iterator[Turn]:
    """A few for an image within bounds. They leave x no worse than they found it."""
    start, end = _Start(monitor.point), monitor.log.iteration + _MOST_PROJECTED
    tapering = Tapering(monitor, relaxation, hands_over=True)
    yield Turn(tapering, lambda _step: monitor.log.iteration >= end)
    start.restore()


def last_resort(driver: Driver) -> Iterator[Turn]:
    """``cg`` to its end, when all else has failed. It suits rows of any length."""
    monitor, status = driver.monitor, driver.status
    monitor.route.serve(monitor.measure())  # a probe may have overwritten the kept residual
    start = _Start(monitor.point)
    yield Turn(ConjugateGradients(monitor))
    if start.restore():
        monitor.route.serve(monitor.measure())
    driver.take_back(status)


class _Start:
    def __init__(self, point: Point) -> None:
        self._point, self._residual, self._norm = point, point.residual, point.norm
        self._x = point.x.copy() if point.norm else 0.0

    def restore(self) -> bool:
        """Go back to this x, if the residual has grown since."""
        if has_grown := not self._point.residual <= self._residual:
            self._point.go_back(self._x, self._norm, self._residual)
        return has_grown


class _Pace:
    """Ends sweeps when their signal falls slowly, or not at all."""

    def __init__(self, is_patient: bool, is_small: bool) -> None:
        # A third sweep tells slow from level. A small system gets its factor either way.
        self._fewest = 2 if is_small else 3
        # Tuned and adaptive steps that the caller asked for may grow for a while.
        self._span, self._rate = (8, _SLOWEST_PATIENT) if is_patient else (1, _SLOWEST_SWEEP)
        self._signals: list[float] = []
        self.is_level = False

    def __call__(self, signal: float) -> bool:
        signals, span = self._signals, self._span
        signals.append(signal)
        self.is_level = span == 1 and len(signals) > 1 and signal > _LEVEL * signals[-2]
        is_slow = len(signals) > span and not signal <= self._rate**span * signals[-1 - span]
        return self.is_level or (is_slow and len(signals) >= self._fewest)


class _Plateau:
    """Calls a system inconsistent when the signal of cg keeps falling and the residual does not.

    A consistent system with one tiny singular value looks the same for a while, and lsq can be a
    hundred times slower on it. So the evidence must be stronger unless the system is tall. It also
    ends cg on columns of very different lengths, which sweeps cannot even out.
    """

    def __init__(self, monitor: Monitor, tall: bool, has_scales: bool) -> None:
        self._has_scales = has_scales
        self._monitor, self._began = monitor, monitor.log.iteration
        self._drop = 30 if tall else 1e6
        self._residual = self._signal = math.inf

    def __call__(self, signal: float) -> bool:
        monitor = self._monitor
        if monitor.point.unit_residual < 0.8 * self._residual:
            self._residual, self._signal = monitor.point.unit_residual, signal
        if signal * self._drop < self._signal:
            return True
        is_late = monitor.log.iteration > self._began + _LOOK_AT_COLUMNS and self._has_scales
        is_far = monitor.point.residual > _NEARLY * monitor.tolerance.residual
        return (
            is_late and is_far and monitor.findings.scales.spread_with_unit_rows > _UNEVEN_COLUMNS
        )
