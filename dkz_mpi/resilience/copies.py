"""Copies of split vectors, from which the ranks that are left can put them together again.

Each block is on 2 to 8 ranks, spread over the hosts; the smaller it is, the more. So no rank holds
all of a long vector. If every holder of a block dies, the solve goes back to the checkpoint
under ``--resume``, or to the start.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.comm import alerts
from dkz_mpi.comm.world import World
from dkz_mpi.monitor.monitor import Watch
from dkz_mpi.parallel.route import Route
from dkz_mpi.resilience.schedule import Schedule
from dkz_mpi.system import Array, share

# A block has as many replicas as fit in these bytes, within these limits.
_REPLICA_BYTES, _FEWEST_REPLICAS, _MOST_REPLICAS = 1 << 20, 2, 8
_SECONDS = 0.2  # between copies of the estimate, which is about what a recovery takes


class _Version(NamedTuple):
    """One version of the vector: the blocks that this rank holds, by their start and stop."""

    length: int
    label: Any
    blocks: dict[tuple[int, int], Array]


class Copies:
    """One vector. Each rank keeps its own block, and those of a few ranks on other hosts."""

    def __init__(self) -> None:
        self._versions: dict[int, _Version] = {}
        self._count = 0

    def keep(self, world: World, length: int, block: Array, label: object = None) -> None:
        """Replace the vector, with a small ``label``. Collective. ``block`` must not change."""
        block = np.ascontiguousarray(block)
        size, longest = world.size, len(share(length, world.size, 0))
        fitting = _REPLICA_BYTES // (block.itemsize * longest * math.prod(block.shape[1:]))
        holders = min(size, _MOST_REPLICAS, max(_FEWEST_REPLICAS, fitting))
        ring = sorted(range(size), key=world.hosts.__getitem__)
        me, steps = ring.index(world.rank), [k * size // holders for k in range(1, holders)]
        parts = {ring[me - step]: share(length, size, ring[me - step]) for step in steps}
        held = {r: np.empty((len(p), *block.shape[1:]), block.dtype) for r, p in parts.items()}
        world.swap({ring[(me + step) % size]: block for step in steps}, held)
        held[world.rank], parts[world.rank] = block, share(length, size, world.rank)
        self._count += 1
        new = _Version(length, label, {(p.start, p.stop): held[r] for r, p in parts.items()})
        self._versions[self._count] = new
        world.any(False)  # the old one goes only once every rank has the new
        self._versions = {self._count: new}

    def restore(self, world: World) -> tuple[Array | None, Any]:
        """This rank's block of the newest vector of which no part is lost, and its label.

        Collective. Both are None if there is none.
        """
        everyones = world.allgather({n: list(kept.blocks) for n, kept in self._versions.items()})
        numbers = sorted(set().union(*everyones), reverse=True)
        self._count = max(numbers, default=0)
        for number in numbers:
            holders = {
                part: rank for rank, held in enumerate(everyones) for part in held.get(number, ())
            }
            kept = self._versions.get(number)
            sample = kept and (kept.length, kept.label, next(iter(kept.blocks.values()))[:0])
            length, label, empty = world.broadcast(sample, max(holders.values()))
            if sum(stop - start for start, stop in holders) < length:
                continue
            # Each old block goes to all ranks, which cut their new ones from it.
            mine, pieces = share(length, world.size, world.rank), []
            for (start, stop), holder in sorted(holders.items()):
                if kept and holder == world.rank:
                    old = kept.blocks[start, stop]
                else:
                    old = np.empty((stop - start, *empty.shape[1:]), empty.dtype)
                world.broadcast_array(old, holder)
                pieces.append(old[max(mine.start - start, 0) : max(mine.stop - start, 0)].copy())
            return np.concatenate(pieces), label
        return None, None

    def watcher(self, route: Route) -> Watch:
        """Keep the estimate of a solve now and then, with its history as the label."""
        route.world.alerts |= alerts.COPY  # the first copy is due at once
        return Schedule(self.keep, alerts.COPY, _SECONDS).watcher(route)
