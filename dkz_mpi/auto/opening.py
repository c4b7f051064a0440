"""The sweeps with which ``auto`` opens, and the signs on which they give up."""

from __future__ import annotations

import math

from dkz_mpi.auto.constants import CONSTANTS
from dkz_mpi.iterations.adaptive import adaptive_sweeps
from dkz_mpi.iterations.sweeps import GivesUp, stationary
from dkz_mpi.iterations.tapering import POWER, tapered_sweeps
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.relaxation.row_order import SMALL
from dkz_mpi.result import Status


def is_chosen(relaxation: Controller) -> bool:
    """Whether the caller has asked for a kind of sweeps, or has cut A into blocks for them.

    They then get more time.
    """
    return relaxation.mode in ("tune", "adaptive") or relaxation.choice.operators > 1


def is_adaptive(relaxation: Controller, unknowns: int) -> bool:
    """Adaptive steps magnify noise, and a small system has little time to gain from them."""
    return relaxation.mode == "adaptive" or (relaxation.mode == "auto" and unknowns > SMALL)


def sweeps(monitor: Monitor, relaxation: Controller) -> Status:
    """The paper's iteration, until it is slow. If it levels off, it ends as ``fixed_point``."""
    if monitor.point.bounds is not None:
        return tapered_sweeps(monitor, relaxation, ends_when_level=True)
    gives_up = _SlowSweeps(is_chosen(relaxation))
    if relaxation.choice.operators and relaxation.mode == "auto":
        return adaptive_sweeps(monitor, relaxation, UntilNoisy(gives_up))
    if is_adaptive(relaxation, monitor.space.unknowns):
        return adaptive_sweeps(monitor, relaxation, gives_up, relaxation.choice.rounds)
    if relaxation.mode == "tune":
        relaxation.prepare()
    return stationary(monitor, relaxation, gives_up)


class UntilNoisy:
    """Ends adaptive sweeps as ``fixed_point`` once their residual levels off, as it does on noise.

    They would magnify that. Until then it asks ``gives_up``.
    """

    def __init__(self, gives_up: GivesUp = lambda _signal: None) -> None:
        self._gives_up, self._signals = gives_up, list[float]()

    def __call__(self, signal: float) -> Status | None:
        self._signals.append(signal)
        count, half = len(self._signals), (len(self._signals) + 1) // 2
        is_level = signal > self._signals[half - 1] * (half / count) ** POWER
        return Status.FIXED_POINT if is_level else self._gives_up(signal)


class _SlowSweeps:
    """Ends sweeps when their signal falls slowly, or not at all."""

    def __init__(self, is_patient: bool) -> None:
        self._is_patient, self._signals = is_patient, list[float]()

    def __call__(self, signal: float) -> Status | None:
        signals = self._signals
        signals.append(signal)
        if self._is_patient:  # tuned and adaptive steps may grow for a while
            span, rate = 8, CONSTANTS.slow_chosen_sweep
        elif len(signals) > 1 and signal > CONSTANTS.level_sweep * signals[-2]:
            return Status.FIXED_POINT
        else:
            span, rate = 1, CONSTANTS.slow_sweep
        # It takes a third sweep to tell a slow fall from one that levels off.
        is_slow = len(signals) > max(span, 2) and not signal <= rate**span * signals[-1 - span]
        return Status.STALLED if is_slow else None


class Plateau:
    """Ends cg when its signal keeps falling and the residual does not: the system is noisy.

    A consistent system with one tiny singular value looks the same for a while, and LSQR can be a
    hundred times slower on it. So the evidence must be stronger unless the system is tall. If what
    follows ``may_scale`` the columns, it also ends cg on very uneven ones, which slow any sweep.
    """

    def __init__(self, monitor: Monitor, may_scale: bool) -> None:
        self._monitor = monitor
        self._is_uneven = may_scale and monitor.cache.column_spread > CONSTANTS.uneven_columns
        equations, unknowns = monitor.cache.traits.shape
        self._drop = 30 if equations > unknowns else 1e6
        self._residual = self._signal = math.inf

    def __call__(self, signal: float) -> Status | None:
        monitor, point = self._monitor, self._monitor.point
        if point.unit_residual < 0.8 * self._residual:
            self._residual, self._signal = point.unit_residual, signal
        if signal * self._drop < self._signal:
            return Status.FIXED_POINT
        if not (self._is_uneven and point.residual > 10 * monitor.tolerance.asked):
            return None
        # The spread may be due to a few long rows, which sweeps do not mind.
        is_uneven = monitor.cache.norms.column_spread_with_unit_rows > CONSTANTS.uneven_columns
        return Status.STALLED if is_uneven else None
