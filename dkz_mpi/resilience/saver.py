"""When checkpoints are written and read.

The coordinator's rank has the file. A thread there does the writing, so that a slow disk neither
holds up the solve nor trips a timeout. Each rank keeps its block of the estimate until that thread
has room for it. The interval is stretched if writing would take more than a tenth of the time.
The next run removes any unfinished file that a killed job left.
"""

from __future__ import annotations

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from time import perf_counter

import numpy as np

from dkz_mpi.comm import alerts
from dkz_mpi.comm.world import World
from dkz_mpi.io.output.atomic import remove_leftovers
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.parallel import blocks
from dkz_mpi.phrases import say
from dkz_mpi.regularise.choosing import ChosenWeight
from dkz_mpi.resilience import checkpoint
from dkz_mpi.resilience.lock import claimed
from dkz_mpi.result import Measurement, Result, Status
from dkz_mpi.solver.engine import Engine
from dkz_mpi.system import Array

_OVERHEAD = 0.1  # the greatest share of the time that periodic writes may take
_BACKLOG = 1 << 20  # bytes that may wait for the thread, beside one block
_CUT_SHORT = Status.MAX_ITERATIONS, Status.TIME_LIMIT, Status.STOPPED, Status.INTERRUPTED


def is_finished(result: Result) -> bool:
    """Whether the solve came to its own end for each right-hand side, and not to a limit."""
    return all(status not in _CUT_SHORT for status in (result.status, *result.per_column.status))


class Saver:
    """The checkpoint of one system. All its methods but `close` are collective."""

    def __init__(self, path: str, every: float, engine: Engine, solve: checkpoint.Identity) -> None:
        self._path, self._every, self._engine, self._identity = path, every, engine, solve
        self._is_writer = engine.world.rank == engine.coordinator
        self._claim = ExitStack()
        self._writer: _Writer | None = None
        self._unsent: tuple[World, Array, deque[int]] | None = None
        """The team, this rank's block, and the ranks whose blocks the writer still lacks."""
        self._saved: Sequence[Measurement] = ()
        self._warned = False
        self.choice: ChosenWeight | None = None
        """The chosen weight that `resume` has found."""
        self._fed = perf_counter()
        self._due = self._fed + every if self._is_writer else math.inf

    def claim(self, may_replace: bool) -> None:
        """Lock the path against other jobs. Refuse an unfinished solve, unless ``may_replace``."""
        with self._engine.world.together():
            if self._is_writer:
                checkpoint.check_path(self._path)
                self._claim.enter_context(claimed(self._path))
                if not may_replace:
                    checkpoint.check_finished(self._path)
                remove_leftovers(self._path)

    def resume(self, notes: list[str]) -> tuple[Array | None, list[Measurement]]:
        """This rank's block of the saved x, and its history. None if there is no checkpoint."""
        world, root, found = self._engine.world, self._engine.coordinator, None
        with ExitStack() as files:
            with world.together():
                if self._is_writer and os.path.exists(self._path):
                    found = files.enter_context(checkpoint.reading(self._path, self._identity))
            dtype, history, self.choice = world.broadcast(
                found[:3] if found else (None, [], None), root
            )
            if dtype is None:
                notes.append(f"there is no checkpoint {self._path} yet, so this is a fresh start")
                return None, []
            rows, columns = len(self._engine.ownership.block), self._identity.columns
            block = np.empty((rows, columns) if columns > 1 else rows, dtype)
            blocks.deal(world, self._engine.shape[1], block, root, found and found.fill)
        notes.append(f"resumed from iteration {max(history).iteration} in {self._path}")
        return block, history

    def watch(self, monitor: Monitor) -> None:
        """After an iteration: start a checkpoint if one is due, and keep the writer busy."""
        space = monitor.space
        if perf_counter() >= self._due:
            monitor.route.world.alerts |= alerts.SAVE
            self._due = math.inf
        # Also on a stop, save before anything else: the launcher may allow little time.
        if space.alerts(alerts.SAVE | alerts.STOP) and not self._unsent:
            self._begin(monitor)
        if self._unsent:
            timeout = monitor.route.world.timeout or math.inf
            self._feed(min(_OVERHEAD * (perf_counter() - self._fed), timeout / 4))
        self._fed = perf_counter()

    def _begin(self, monitor: Monitor) -> None:
        """Take a snapshot of x and start its writer, unless the last one is still at work."""
        space = monitor.space
        if space.agreed(self._writer is not None and self._writer.is_alive()):
            return
        space.dismiss(alerts.SAVE)
        if math.isfinite(monitor.look()):
            x, history = monitor.snapshot()
            block = space.ownership.to_blocks(x)
            self._unsent = space.team, block, deque(range(space.team.size))
            if self._is_writer:
                self._due = math.inf
                self._writer = _Writer(partial(self._save, history, False, perf_counter()))

    def _feed(self, seconds: float) -> None:
        """Pass blocks to the writer, waiting for room for up to so many ``seconds``."""
        assert self._unsent
        (team, block, ranks), writer, end = self._unsent, self._writer, perf_counter() + seconds
        while ranks and bool(team.broadcast(bool(writer and writer.has_room(end)), 0)):
            part = blocks.fetch(team, self._engine.shape[1], block, ranks.popleft(), 0)
            if writer:
                writer.put(part, is_last=not ranks)
        if not ranks:
            self._unsent = None

    def _save(
        self, history: Sequence[Measurement], finished: bool, began: float, x: Iterator[Array]
    ) -> None:
        """If this fails the previous checkpoint stands, and the solve goes on."""
        try:
            checkpoint.write(self._path, self._identity, x, history, finished, self._engine.choice)
            self._saved, self._warned = history[-self._identity.columns :], False
        except OSError as error:
            if not self._warned:
                reason = error.strerror
                say("warning", f"{self._path}: no new checkpoint could be written: {reason}")
            self._warned = True
        now = perf_counter()
        self._due = max(now + self._every, began + (now - began) / _OVERHEAD)

    def close(self) -> None:
        """Leave the checkpoint to other jobs."""
        with self._claim:
            self._end_write()

    def _end_write(self) -> None:
        """Wait for the write that is going on, or drop it if it still lacks blocks."""
        if self._writer is not None:
            self._writer.end()

    def finish(self, result: Result, block: Array) -> None:
        """Save where the solve ended, unless that is no place to go on from."""
        if self._unsent:
            self._feed(math.inf)
        self._end_write()
        world, root = self._engine.world, self._engine.coordinator
        history, columns = list(result.history), self._identity.columns
        if columns > 1:
            history = [Measurement(o.iterations, o.residual_norm) for o in result.per_column]
        finished = is_finished(result)
        is_new = finished or history[-columns:] != self._saved
        if world.broadcast(result.status is not Status.DIVERGED and is_new, root):
            save = partial(self._save, history, finished, perf_counter())
            blocks.collect(world, self._engine.shape[1], block, root, save)


class _AbandonedError(Exception):
    """The solve broke off before all blocks had come."""


class _Writer(threading.Thread):
    """Runs ``save`` on the blocks as they come."""

    def __init__(self, save: Callable[[Iterator[Array]], None]) -> None:
        super().__init__()
        self._save, self._changed = save, threading.Condition()
        self._waiting: deque[Array] = deque()
        self._complete = self._over = False
        self.start()

    def run(self) -> None:
        try:
            with suppress(_AbandonedError):
                self._save(self._blocks())
        finally:
            self._stop_waiting()

    def _blocks(self) -> Iterator[Array]:
        while not self._complete or self._waiting:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._over)
                if not self._waiting:
                    raise _AbandonedError
                block = self._waiting.popleft()
                self._changed.notify_all()
            yield block

    def has_room(self, end: float) -> bool:
        """Whether it can take a block, now or by the time ``end``."""
        with self._changed:
            return self._changed.wait_for(
                lambda: self._over or sum(block.nbytes for block in self._waiting) < _BACKLOG,
                None if end == math.inf else end - perf_counter(),
            )

    def put(self, block: Array, is_last: bool) -> None:
        with self._changed:
            if not self._over:
                self._waiting.append(block)
            self._complete = is_last
            self._changed.notify_all()

    def end(self) -> None:
        self._stop_waiting()
        self.join()

    def _stop_waiting(self) -> None:
        with self._changed:
            self._over = True
            self._changed.notify_all()
