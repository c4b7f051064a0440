"""Outputs with ``{rank}`` in their name, of which each rank writes a file of its own."""

from __future__ import annotations

import os
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

from dkz_mpi.comm.world import World
from dkz_mpi.io.distribute.sites import merged, site_path
from dkz_mpi.io.distribute.views import list_files


class OtherFiles(NamedTuple):
    """The files that fit an output's name, and that no rank of this run writes."""

    stale: list[str]
    """Those numbered on from 0 without a gap, as an earlier run on more ranks leaves them."""
    strays: list[str]
    """The rest, which may be anything."""


def is_first_in_folder(world: World) -> bool:
    """Whether this is the first of the ranks with its host and its working folder. Collective."""
    place = [world.hosts[world.rank]]
    with suppress(OSError):
        place.append(os.getcwd())
    return world.allgather(place).index(place) == world.rank


def other_files(world: World, pattern: str, written: Collection[int]) -> OtherFiles:
    """The files of ``pattern`` whose numbers are not ``written``. Collective.

    Each is returned on the first rank of a folder, and the other ranks get none.
    """
    mine = list_files(pattern) if is_first_in_folder(world) else ()
    seen = (run for runs in world.allgather(mine) for run in runs)
    unbroken = merged([range(max(written) + 1), *seen])[0]
    others = sorted({number for run in mine for number in run} - set(written))
    return OtherFiles(
        [site_path(pattern, number) for number in others if number in unbroken],
        [site_path(pattern, number) for number in others if number not in unbroken],
    )
