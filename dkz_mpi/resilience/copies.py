"""Copies of a split vector, from which the ranks that outlive a death get it back.

A few ranks, spread over the hosts, each hold the whole vector. If they all die at once, the solve
goes back to the checkpoint under ``--resume``, or else to the start.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dkz_mpi.comm import alerts
from dkz_mpi.comm.world import World
from dkz_mpi.monitor.monitor import Watch
from dkz_mpi.parallel import blocks
from dkz_mpi.parallel.route import Route
from dkz_mpi.resilience.schedule import Schedule
from dkz_mpi.system import Array, share

_HOLDERS = 3  # so that any two ranks may die together
_SECONDS = 0.2  # between copies of the estimate, which is about what a recovery takes


class Copies:
    """One vector, with a small label. All methods are collective."""

    def __init__(self) -> None:
        self._whole: Array | None = None
        self._label: Any = None
        self._version = self._count = 0
        """The number of the copy that this rank holds, and of the last that any rank may hold."""

    def keep(self, world: World, length: int, block: Array, label: object = None) -> None:
        """Replace the vector by the one of which each rank has a ``block``."""
        by_host = sorted(range(world.size), key=world.hosts.__getitem__)
        holders = {by_host[k * world.size // _HOLDERS] for k in range(_HOLDERS)}
        outgoing = dict.fromkeys(holders, np.ascontiguousarray(block))
        self._count += 1
        if world.rank in holders:
            whole = np.empty((length, *block.shape[1:]), block.dtype)
            world.swap(outgoing, blocks.cut(whole, world.size))
            self._whole, self._label, self._version = whole, label, self._count
        else:
            world.swap(outgoing, {})

    def restore(self, world: World) -> tuple[Array | None, Any]:
        """This rank's block of the newest copy that is left, and its label; or None for both."""
        versions, counts = zip(*world.allgather((self._version, self._count)), strict=True)
        self._count, holder, whole = max(counts), int(np.argmax(versions)), self._whole
        mine = None if whole is None else (whole.shape, whole.dtype, self._label)
        if (found := world.broadcast(mine, holder)) is None:
            return None, None
        (length, *sides), dtype, label = found
        block = np.empty((len(share(length, world.size, world.rank)), *sides), dtype)
        return blocks.scatter(world, length, block, holder, whole), label

    def watcher(self, route: Route) -> Watch:
        """Keep the estimate of a solve now and then, with its history as the label."""
        route.world.alerts |= alerts.COPY  # the first copy is due at once
        return Schedule(self.keep, alerts.COPY, _SECONDS).watcher(route)
