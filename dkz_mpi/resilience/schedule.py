"""Take the estimate out of a running solve now and then, for a checkpoint or a copy."""

from __future__ import annotations

import math
from collections.abc import Callable
from time import perf_counter

from dkz_mpi.comm.world import World
from dkz_mpi.monitor.monitor import Monitor, Watch
from dkz_mpi.parallel.route import Route
from dkz_mpi.result import Measurement
from dkz_mpi.system import Array

_OVERHEAD = 0.05  # the greatest share of the time that one schedule may take


class Schedule:
    """Has all ranks call ``save(world, length, block, history)`` with their blocks of x.

    That is due every so many ``seconds`` on the coordinator's clock, or less often if saving is
    slow. It is also due whenever any rank raises the ``alert``.
    """

    def __init__(
        self,
        save: Callable[[World, int, Array, list[Measurement]], None],
        alert: int,
        seconds: float,
    ) -> None:
        self._save, self._alert, self._seconds = save, alert, seconds
        self._due = perf_counter() + seconds

    def watcher(self, route: Route) -> Watch:
        """Return what a solve on this route calls after each iteration. Collective."""
        ownership, space = route.network.ownership, route.space

        def save(
            history: list[Measurement], sides: tuple[int, ...], x: Array = route.nothing
        ) -> None:
            block = ownership.to_blocks(x.reshape(len(x), *sides))
            self._save(route.world, ownership.unknowns, block, history)

        save_everywhere = route.shared(save)

        def after_iteration(monitor: Monitor) -> None:
            began = perf_counter()
            if space.alerts(self._alert):
                space.dismiss(self._alert)
                if math.isfinite(monitor.look()):
                    x, history = monitor.snapshot()
                    save_everywhere(history, x.shape[1:], x=x)
                self._due = began + max(self._seconds, (perf_counter() - began) / _OVERHEAD)
            elif space.is_coordinator and began >= self._due:
                route.world.alerts |= self._alert

        return after_iteration
