"""Long work on all ranks that a signal, the time limit or a lack of memory can end."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np

from dkz_mpi import memory
from dkz_mpi.comm import alerts
from dkz_mpi.comm.world import World
from dkz_mpi.errors import RankLostError
from dkz_mpi.parallel.space import Space

if TYPE_CHECKING:
    from mpi4py import MPI

_BUSY, _INTERRUPTED, _OUT_OF_MEMORY, _FAILED = range(4)  # the flags in a rank's state
_BUSY_ONLY = np.array([1, 0, 0, 0], np.int32)
_QUIET = 0.02  # seconds of work before the first heartbeat
_SMALL = 1 << 24  # bytes, for which asking the system would take longer than the work
_SHARE = 0.8  # of the free memory that may be taken


class Interruption(Exception):
    """The solve is to end. It is raised on all ranks."""


class MemoryShortage(Exception):
    """There is too little memory. It is raised on all ranks."""


def check_interrupt(space: Space) -> None:
    """Raise `Interruption` if any rank has a reason to end. Collective over the team."""
    space.sums(0.0)  # for the alerts
    if space.alerts(alerts.ENDING):
        raise Interruption


class Cancellable:
    """Runs work that all ranks give up together, on an alert in ``space``. Collective."""

    def __init__(self, world: World, space: Callable[[], Space]) -> None:
        self.world, self._space = world, space

    def seconds_left(self) -> float:
        """Return the time until the limit, as this rank sees it. Not collective."""
        return self._space().deadline - perf_counter()

    def room(self, wanted: float) -> float:
        """Return as many of the bytes ``wanted`` as this rank may take. Not collective."""
        if wanted < _SMALL:
            return wanted
        free = min(memory.free_on_machine() / self.world.ranks_here, memory.free_in_process())
        return min(_SHARE * free, wanted)

    def reserve(self, nbytes: float) -> None:
        """Raise `MemoryShortage` unless each rank can take so many more bytes."""
        world = self.world
        needs = world.allgather(nbytes)
        if max(needs) < _SMALL:
            return
        host = world.hosts[world.rank]
        here = sum(need for need, where in zip(needs, world.hosts, strict=True) if where == host)
        shortages = [
            f"it would take {memory.in_words(need)} of memory, and {memory.in_words(free)} are free"
            for need, free in ((here, memory.free_on_machine()), (nbytes, memory.free_in_process()))
            if need > _SHARE * free
        ]
        for reasons in filter(None, world.allgather(shortages)):
            raise MemoryShortage(reasons[0])

    @contextmanager
    def working(self) -> Iterator[Callable[[], None]]:
        """Run a block with no collective in it, which calls the pause it is given now and then.

        In its pauses a rank also shows that it lives, so those that wait for it do not time out.
        """
        heartbeat, error = _Heartbeat(self.world, self._space()), None
        self.world.in_flight.append(heartbeat)
        try:
            yield heartbeat.pause
        except RankLostError:
            raise
        except Interruption:
            heartbeat.mine[_INTERRUPTED] = 1
        except MemoryError:
            heartbeat.mine[_OUT_OF_MEMORY] = 1
        except (Exception, SystemExit) as caught:
            heartbeat.mine[_FAILED], error = 1, caught
        totals = heartbeat.finish()
        self.world.in_flight.remove(heartbeat)
        if totals[_FAILED]:
            self.world.agree(error)
        if totals[_OUT_OF_MEMORY]:
            raise MemoryShortage("memory ran out")
        if totals[_INTERRUPTED]:
            raise Interruption


class _Heartbeat:
    """Sums the ranks' states again and again, until none is busy. ``mine`` is this rank's."""

    def __init__(self, world: World, space: Space) -> None:
        self._world, self._space = world, space
        self.mine, self._sum = np.zeros((2, 4), np.int32)
        self._request: MPI.Request | None = None
        self._due = perf_counter() + _QUIET

    def pause(self) -> None:
        """Raise `Interruption` if any rank has given up. Else start a sum, if the last is done."""
        if self._space.must_stop():
            raise Interruption
        if perf_counter() < self._due:
            return
        world = self._world
        try:
            if world.size == 1 or (self._request is not None and not self._request.Test()):
                return
        except RuntimeError as error:  # MPI.Exception
            raise RankLostError(f"lost contact with a rank: {error}") from error
        if self._sum[_INTERRUPTED:].any():
            self._request = None
            raise Interruption
        self._request = world.comm.Iallreduce(_BUSY_ONLY, self._sum)

    def finish(self) -> list[int]:
        """Wait until no rank is busy. Returns how many ranks have raised each flag."""
        if self._request is not None:
            self._world.wait(self._request)
        while True:
            state = self.mine
            state[_INTERRUPTED] |= self._space.must_stop()
            if self._world.size > 1:
                self._world.wait(self._world.comm.Iallreduce(state, self._sum))
            else:
                self._sum[...] = state
            if not self._sum[_BUSY]:
                return list(self._sum)
