"""Progress on standard error: a bar on a terminal, and elsewhere a line at growing intervals."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from time import perf_counter

from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.parallel.route import Route
from dkz_mpi.phrases import say, tell

_WIDEST_BAR, _NARROWEST_BAR = 24, 8
_FIRST_BAR, _BAR_EVERY = 0.5, 0.1
_FIRST_LINE, _LONGEST_GAP = 2.0, 60.0
_CLEAR_LINE = "\r\x1b[K"


class ProgressMeter:
    """Shows how one solve goes. ``dense_history`` measures often enough for a smooth plot."""

    def __init__(self, dense_history: bool, is_quiet: bool = False) -> None:
        self._dense_history, self._is_quiet = dense_history, is_quiet
        self._on_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._drawn = False

    def watcher(self, route: Route) -> Callable[[Monitor], None]:
        """Starts the clock."""
        self._began = perf_counter()
        self._due = self._began + (_FIRST_BAR if self._on_terminal else _FIRST_LINE)
        if self._is_quiet or route.world.rank != route.network.coordinator:
            self._due = math.inf
        return self._after_iteration

    def _after_iteration(self, monitor: Monitor) -> None:
        if self._dense_history and monitor.log.iteration > 1.03 * monitor.log.history[-1].iteration:
            monitor.look()
        if perf_counter() < self._due:
            return
        spent = perf_counter() - self._began
        rhs_norm = math.hypot(monitor.tolerance.rhs_norm, monitor.side.withheld)
        residual = monitor.predicted / (rhs_norm or 1)
        count = monitor.log.iteration
        side = "" if monitor.side.column is None else f"right-hand side {monitor.side.column}, "
        text = f"{side}iteration {count}, {spent:.0f} s, relative residual {residual:.1e}"
        brief = f"it {count}, {spent:.0f} s, {residual:.1e}"
        self._show(monitor.log.methods[-1], _share_done(monitor, spent), text, brief)

    def count_errors(self, done: int, total: int, iterations: float) -> None:
        """Shows the solves that standard errors take where there is no factor."""
        if perf_counter() >= self._due:
            brief = f"{done:,} of {total:,} solves"
            self._show(
                "standard errors", done / total, f"{brief}, {iterations:.0f} iterations each", brief
            )

    def _show(self, kind: str, done: float, text: str, brief: str) -> None:
        now = perf_counter()
        if self._on_terminal:
            tell(_CLEAR_LINE + _bar(done, text, brief))
            self._drawn, self._due = True, now + _BAR_EVERY
        else:
            say(kind, text)
            self._due = now + min(now - self._began, _LONGEST_GAP)

    def close(self) -> None:
        """Take the bar away."""
        if self._drawn:
            tell(_CLEAR_LINE)


def _bar(done: float, text: str, brief: str) -> str:
    """The fullest form that fits the terminal. A line that wraps cannot be drawn over."""
    room = 79
    with suppress(OSError):
        room = (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1
    for words in (text, brief):
        width = min(room - len(f"[] {words}"), _WIDEST_BAR)
        if width >= _NARROWEST_BAR:
            return f"[{'#' * round(width * done):.<{width}}] {words}"
    return brief[:room]


def _share_done(monitor: Monitor, spent: float) -> float:
    """How far the run is towards whichever end it is nearest."""
    goal, first = monitor.goal, monitor.log.history[0].residual_norm
    shares = [
        monitor.log.iteration / (goal.maxiter or math.inf),
        spent / (goal.time_limit or math.inf),
    ]
    target = max(monitor.tolerance.asked, goal.noise or 0)
    if 0 < target < first and 0 < monitor.predicted < first:
        shares.append(math.log(first / monitor.predicted) / math.log(first / target))
    return min(max(shares), 1.0)
