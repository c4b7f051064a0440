"""Write and read the checkpoint of a solve. The coordinator's rank has the file."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack

import numpy as np

from dkz_mpi.comm import alerts
from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io import faults
from dkz_mpi.io.output.atomic import remove_leftovers
from dkz_mpi.parallel import blocks
from dkz_mpi.phrases import say
from dkz_mpi.regularise.choosing import ChosenWeight
from dkz_mpi.resilience import checkpoint
from dkz_mpi.resilience.lock import claimed
from dkz_mpi.resilience.schedule import Schedule
from dkz_mpi.result import Measurement, Result, Status
from dkz_mpi.solver.engine import Engine
from dkz_mpi.system import Array

_EVERY = 60.0  # seconds, unless the user says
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
        self._is_writer = engine.world.rank == engine.coordinator
        self._lock, self._has_warned = ExitStack(), False
        self.choice: ChosenWeight | None = None
        """The chosen weight that `resume` has found."""
        self.damp: float | str | None = None
        """The damping, unless x may come from a solve with another. A damped solve may scale the
        columns, which gives x a part in the null space of A that an undamped one would keep."""
        self.watcher = Schedule(self._save, alerts.SAVE, every or _EVERY).watcher

    def claim(self, may_resume: bool, damp: float | str) -> None:
        """Lock the path against other jobs. Refuse an unfinished solve, unless ``may_resume``."""
        world, path, earlier = self._engine.world, self._path, None
        with world.together():
            if self._is_writer:
                checkpoint.check_path(path)
                self._lock.enter_context(claimed(path))
                earlier = checkpoint.header_of(path)
                if earlier and not earlier.get("finished") and not may_resume:
                    raise InputError(
                        f"{path}: holds an unfinished solve, which would be lost; "
                        "pass --resume to go on with it, or delete the file to start afresh"
                    )
                remove_leftovers(path)
        has_changed = may_resume and earlier and earlier.get("damp") != damp
        self.damp = world.broadcast(None if has_changed else damp, self._engine.coordinator)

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

    def finish(self, result: Result, block: Array) -> None:
        """Save where the solve ended, unless that is no place to go on from."""
        if result.status is not Status.DIVERGED:
            world, unknowns = self._engine.world, self._engine.shape[1]
            self._save(world, unknowns, block, final_history(result), is_finished(result))

    def close(self) -> None:
        """Leave the checkpoint to other jobs."""
        self._lock.close()

    def _save(
        self,
        world: World,
        unknowns: int,
        block: Array,
        history: Sequence[Measurement],
        finished: bool = False,
    ) -> None:
        """Write the ranks' blocks of x. If that fails, the previous checkpoint stands."""
        path, engine, solve = self._path, self._engine, self._identity

        def write(x: Iterator[Array]) -> None:
            try:
                if checkpoint.holds_another(path, solve):  # as it may on a disk without locks
                    raise OSError(errno.EBUSY, "another job has written its own there")
                checkpoint.write(path, solve, x, history, finished, self.damp, engine.choice)
                self._has_warned = False
            except OSError as error:
                if not self._has_warned:
                    say("warning", f"{path}: no new checkpoint could be written: {error.strerror}")
                self._has_warned = True

        with world.timed(None):  # the other ranks must not take a slow disk for a fault
            blocks.collect(world, unknowns, block, engine.coordinator, write)
            world.any(False)
