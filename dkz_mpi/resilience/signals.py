"""SIGUSR1 asks for a checkpoint. SIGTERM and SIGINT end the solve after this iteration.

A signal to any one rank is enough: it becomes an alert, which all ranks hear of. Until the input
is loaded SIGUSR1 is ignored, SIGTERM kills the job, and Ctrl-C ends it with status 3. Ctrl-C while
MPI starts kills the ranks. Both MPIs' launchers pass SIGUSR1 on; ``scripts/containers`` does not.
"""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from dkz_mpi.comm import alerts
from dkz_mpi.comm.world import World

# A stop saves before anything else, since the launcher may allow little time.
_ALERTS: dict[int, int] = dict.fromkeys((signal.SIGTERM, signal.SIGINT), alerts.STOP | alerts.SAVE)
if hasattr(signal, "SIGUSR1"):
    _ALERTS[signal.SIGUSR1] = alerts.SAVE


class Signals:
    """Turns the signals that reach this rank into alerts, over all attempts of one job."""

    def __init__(self) -> None:
        self._stop = 0  # outlasts a world that has lost ranks

    @contextmanager
    def caught(self, world: World) -> Iterator[None]:
        """Outside this block there is nothing to save, and the signals act as they did before."""

        def alert(number: int, _frame: object) -> None:
            self._stop |= _ALERTS[number] & alerts.STOP
            world.alerts |= _ALERTS[number]

        world.alerts |= self._stop
        numbers = _ALERTS if threading.current_thread() is threading.main_thread() else ()
        before = {number: signal.signal(number, alert) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler or signal.SIG_DFL)
