"""The frame of the least-squares methods: judge x by its true residual, run, and judge again."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.state import Step
from dkz_mpi.result import Status


def restarted(
    monitor: Monitor, judge: Callable[[], Status | None], run: Callable[[], Iterator[Step]]
) -> Status:
    """``judge`` measures x, and may end there. ``run`` goes on from it, and yields each step.

    An answer overrides any limit that was reached with it.
    """
    while not (status := judge() or monitor.stop):
        for step in run():
            status = monitor.count(step)
            if status and not (step.ends_run and status is monitor.stop):
                return status
            if step.ends_run:
                break
    return status
