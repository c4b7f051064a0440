"""When checkpoints are written and read.

The coordinator's rank has the file. A thread there does the writing, so that a slow disk neither
holds up the solve nor trips a timeout. The interval is stretched if writing would take more than a
tenth of the time. The next run removes any unfinished file that a killed job left.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack
from queue import Queue
from time import perf_counter

import numpy as np

from dkz_mpi.comm import alerts
from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io import faults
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

_EVERY = 60.0  # seconds, unless the user says
_OVERHEAD = 0.1  # the greatest share of the time that periodic writes may take
_BACKLOG = 1 << 28  # bytes of x that may wait for the thread; beyond that, the solve waits
_CUT_SHORT = Status.MAX_ITERATIONS, Status.TIME_LIMIT, Status.STOPPED, Status.INTERRUPTED


def is_finished(result: Result) -> bool:
    """Whether the solve came to its own end for each right-hand side, and not to a limit."""
    return all(status not in _CUT_SHORT for status in (result.status, *result.per_column.status))


def final_history(result: Result) -> list[Measurement]:
    """The history from which a solve goes on: with several right-hand sides, the last of each."""
    if len(result.per_column) > 1:
        return [Measurement(each.iterations, each.residual_norm) for each in result.per_column]
    return list(result.history)


class Saver:
    """The checkpoint of one system. All its methods but `close` are collective."""

    def __init__(
        self, path: str, every: float | None, engine: Engine, solve: checkpoint.Identity
    ) -> None:
        self._path, self._engine, self._identity = path, engine, solve
        self._every = every or _EVERY
        self._is_writer = engine.world.rank == engine.coordinator
        self._claim, self._thread = ExitStack(), ThreadPoolExecutor(1)
        self._writing: Future[None] | None = None
        self._warned = False
        self.choice: ChosenWeight | None = None
        """The chosen weight that `resume` has found."""
        self._due = perf_counter() + self._every if self._is_writer else math.inf

    def claim(self, may_replace: bool) -> None:
        """Lock the path against other jobs. Refuse an unfinished solve, unless ``may_replace``."""
        with self._engine.world.together():
            if self._is_writer:
                checkpoint.check_path(self._path)
                self._claim.enter_context(claimed(self._path))
                checkpoint.check_replaceable(self._path, even_unfinished=may_replace)
                remove_leftovers(self._path)

    def resume(self, notes: list[str]) -> tuple[Array | None, list[Measurement]]:
        """This rank's block of the saved x, and its history. None if there is no checkpoint."""
        world, root, path = self._engine.world, self._engine.coordinator, self._path

        def fill(block: Array) -> None:
            with faults.reading(path):
                if file.readinto(block.reshape(-1).view(np.uint8).data) != block.nbytes:
                    raise InputError(f"{path}: the checkpoint is damaged: x is too short")

        with ExitStack() as files:
            with world.together(), faults.reading(path):
                found = None
                if self._is_writer and os.path.exists(path):
                    file = files.enter_context(open(path, "rb"))
                    found = checkpoint.read_header(path, file, self._identity)
            dtype, history, self.choice = world.broadcast(found or (None, [], None), root)
            if dtype is None:
                notes.append(f"there is no checkpoint {self._path} yet, so this is a fresh start")
                return None, []
            rows, columns = len(self._engine.ownership.block), self._identity.columns
            block = np.empty((rows, columns) if columns > 1 else rows, dtype)
            blocks.deal(world, self._engine.shape[1], block, root, fill)
        notes.append(f"resumed from iteration {max(history).iteration} in {self._path}")
        return block, history

    def watch(self, monitor: Monitor) -> None:
        """After an iteration: start a checkpoint if one is due, and the last one is written."""
        space = monitor.space
        if perf_counter() >= self._due:
            monitor.route.world.alerts |= alerts.SAVE
            self._due = math.inf
        # Also on a stop, save before anything else: the launcher may allow little time.
        if not space.alerts(alerts.SAVE | alerts.STOP):
            return
        if space.agreed(self._writing is not None and not self._writing.done()):
            return
        space.dismiss(alerts.SAVE)
        if math.isfinite(monitor.look()):
            x, history = monitor.snapshot()
            self._start(space.team, 0, space.ownership.to_blocks(x), history, finished=False)

    def finish(self, result: Result, block: Array) -> None:
        """Save where the solve ended, unless that is no place to go on from."""
        self._await_write()
        if result.status is not Status.DIVERGED:
            engine, history = self._engine, final_history(result)
            self._start(engine.world, engine.coordinator, block, history, is_finished(result))
            self._await_write()

    def close(self) -> None:
        """Leave the checkpoint to other jobs, once any write has ended."""
        with self._claim:
            self._thread.shutdown()

    def _await_write(self) -> None:
        if self._writing is not None:
            self._writing.result()

    def _start(
        self, world: World, root: int, block: Array, history: Sequence[Measurement], finished: bool
    ) -> None:
        """Bring each rank's block of x to the thread on ``root``, which writes them in order."""
        unknowns = self._engine.shape[1]
        nbytes = unknowns * self._identity.columns * block.itemsize

        def hand_over(parts: Iterator[Array]) -> None:
            queue: Queue[Array | None] = Queue(math.ceil(_BACKLOG * world.size / nbytes))
            x, self._due = _received(queue, world.size), math.inf
            self._writing = self._thread.submit(self._write, x, history, finished)
            try:
                for part in parts:
                    queue.put(part)
            except BaseException:
                queue.put(None)
                raise

        # Ranks that may have to wait for the disk must not take that for a fault.
        with world.timed(None if nbytes > _BACKLOG else world.timeout):
            blocks.collect(world, unknowns, block, root, hand_over)
            world.any(False)

    def _write(self, x: Iterator[Array], history: Sequence[Measurement], finished: bool) -> None:
        """Runs in the thread. If it fails the previous checkpoint stands, and the solve goes on."""
        began = perf_counter()
        try:
            checkpoint.write(self._path, self._identity, x, history, finished, self._engine.choice)
            self._warned = False
        except OSError as error:
            if not self._warned:
                reason = error.strerror
                say("warning", f"{self._path}: no new checkpoint could be written: {reason}")
            self._warned = True
        finally:
            for _ in x:  # or the solve would wait for room in the queue
                pass
        now = perf_counter()
        self._due = max(now + self._every, began + (now - began) / _OVERHEAD)


def _received(queue: Queue[Array | None], count: int) -> Iterator[Array]:
    """So many blocks from the queue. None there says that the solve broke off before the last."""
    for _ in range(count):
        if (block := queue.get()) is None:
            raise CancelledError
        yield block
