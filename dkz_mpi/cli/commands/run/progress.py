"""The progress of a solve, as lines on standard error at growing intervals."""

from __future__ import annotations

import math
from collections.abc import Callable
from time import perf_counter

from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.parallel.route import Route
from dkz_mpi.phrases import say

_FIRST_LINE, _LONGEST_GAP = 2.0, 60.0  # seconds


class ProgressMeter:
    """Shows how one solve goes. ``dense_history`` measures often enough for a smooth plot."""

    def __init__(self, dense_history: bool, is_quiet: bool = False) -> None:
        self._dense_history, self._is_quiet = dense_history, is_quiet

    def watcher(self, route: Route) -> Callable[[Monitor], None]:
        """Start the clock, and return the function that is called after each iteration."""
        self._began = perf_counter()
        self._due = self._began + _FIRST_LINE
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
        if (digits := monitor.digits_left) is not None:
            text += f", {digits:.1f} digits to go"
        self._show(monitor.log.methods[-1], text)

    def count_errors(self, done: int, total: int, iterations: float) -> None:
        """Shows the solves that standard errors take where there is no factor."""
        if perf_counter() >= self._due:
            text = f"{done:,} of {total:,} solves, {iterations:.0f} iterations each"
            self._show("standard errors", text)

    def _show(self, kind: str, text: str) -> None:
        say(kind, text)
        now = perf_counter()
        self._due = now + min(now - self._began, _LONGEST_GAP)
