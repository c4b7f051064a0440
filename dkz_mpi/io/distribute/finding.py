"""Decide which rank reads which file, and make sure that no part of the system is left out."""

from __future__ import annotations

import os
from collections.abc import Collection
from itertools import islice

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.copies import check_copies
from dkz_mpi.io.distribute.sites import Sites, as_runs, listed, site_path
from dkz_mpi.io.distribute.views import assign, find_views
from dkz_mpi.io.readers.detect import split_name
from dkz_mpi.io.readers.shard_format import ShardLabel, read_label
from dkz_mpi.phrases import plural


def find_file(world: World, spec: str, sites: Sites) -> list[int]:
    """The ranks that can see a file which is not one a site. Collective."""
    path, _ = split_name(spec)
    with world.together():
        if (label := read_label(path)) and label.shards > 1:
            raise InputError(
                f"{path}: is only shard {label.index} of {label.shards}; "
                "write {rank} in place of its number"
            )
    ranks = [rank for rank, sees in enumerate(world.allgather(os.path.exists(path))) if sees]
    if not ranks:
        lost = listed(as_runs(set(range(sites.total)) - set(sites.living)))
        hint = f" on the ranks that are left (lost: {lost})" if lost else ""
        raise InputError(f"{path}: no such file{hint}")
    check_copies(world, [path])
    return ranks


def _label(spec: str, number: int) -> ShardLabel | None:
    return read_label(split_name(site_path(spec, number))[0])


def _check_label(spec: str, number: int, first: ShardLabel | None) -> None:
    """Refuse a file that does not belong with the first, if either is a shard."""
    path, label = site_path(spec, number), _label(spec, number)
    if (label and label._replace(index=0)) != (first and first._replace(index=0)):
        raise InputError(
            f"{path}: is not from the same split as {site_path(spec, 0)}; "
            "copy all the shards of one split"
        )
    if label and label.index != number:
        raise InputError(f"{path}: holds shard {label.index}, not shard {number}")


def find_site_files(
    world: World, spec: str, sites: Sites, count: int | None
) -> tuple[list[int], Collection[int], bool]:
    """The files that this rank is to read, the private ones, and if all are shards. Collective.

    Shards say how many they are. Of other files there must be ``count``. Without that, all that are
    to be seen are used, and the caller must know how many rows they should have.
    """
    views, listed_here = find_views(world, spec)
    seen = frozenset[int]().union(*views)
    lowest, highest = min(seen, default=0), max(seen, default=0) + 1
    seer = min((ranks[0] for numbers, ranks in views.items() if lowest in numbers), default=0)
    first = world.gathered(lambda: _label(spec, lowest) if world.rank == seer else None)[seer]
    count = first.shards if first else count or highest
    if missing := [*islice((number for number in range(count) if number not in seen), 1000)]:
        raise InputError(
            f"{spec}: no rank can see {'shard' if first else 'the file of site'} "
            f"{listed(as_runs(missing))} of the {count} (such as {site_path(spec, missing[0])}), "
            "so rows are missing"
        )
    if highest > count and not first:
        raise InputError(
            f"{spec}: stands for {plural(count, 'file')}, but there is also "
            f"{site_path(spec, highest - 1)}; so that none goes missing unseen, pass --files with "
            "the number that there should be"
        )
    if not first:  # the label of a shard tells it from others
        check_copies(world, [split_name(site_path(spec, number))[0] for number in listed_here])
    mine = [number for number, rank in enumerate(assign(views, count, sites)) if rank == world.rank]
    with world.together():
        for number in mine:
            _check_label(spec, number, first)
    private = {number for number in mine if not all(number in numbers for numbers in views)}
    return mine, private, first is not None
