"""Call the user's callback after each iteration, on every rank that gave one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dkz_mpi.monitor.monitor import Monitor, Watch, Watcher
from dkz_mpi.options import Goal
from dkz_mpi.parallel.route import Route
from dkz_mpi.result import Progress, Status
from dkz_mpi.system import Array


def watcher(goal: Goal, has_callback: Sequence[bool]) -> Watcher:
    """Return what calls ``goal.callback``. ``has_callback`` says which ranks passed one."""
    callers_errstate = np.geterr()

    def attach(route: Route) -> Watch:
        world, network = route.world, route.network

        def asks_to_stop(progress: Progress) -> bool:
            if goal.callback is None or world.is_interrupted:  # which would wait for it to end
                return False
            with np.errstate(**callers_errstate):
                answer = goal.callback(progress)
            # Only True counts, so that `lambda p: file.write(...)` does not end the solve.
            return isinstance(answer, bool | np.bool_) and bool(answer)

        def call(progress: Progress, x: Array = route.nothing) -> bool:
            copy = network.ownership.whole(x.copy()) if goal.gather else x.copy()
            with world.together():
                stop = asks_to_stop(replace(progress, x=copy))
            return world.any(stop)

        call_everywhere = route.shared(call)
        # A rank that runs the method alone, and alone has a callback, need tell nobody.
        private = (
            route.space.team.size == 1 and sum(has_callback) == has_callback[network.coordinator]
        )

        def after_iteration(monitor: Monitor) -> Status | None:
            figures = monitor.log.iteration, monitor.look(), route.nothing
            progress = Progress(*figures, monitor.side.column, monitor.digits_left)
            if private:
                stop = asks_to_stop(replace(progress, x=monitor.point.x.copy()))
            else:
                stop = call_everywhere(progress, x=monitor.point.x)
            return Status.STOPPED if stop else None

        return after_iteration

    return attach
