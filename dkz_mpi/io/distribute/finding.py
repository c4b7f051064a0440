"""Decide which rank reads which file, and make sure that no part of the system is left out."""

from __future__ import annotations

import os
import re
from collections.abc import Collection
from contextlib import suppress
from itertools import islice

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.copies import check_copies
from dkz_mpi.io.distribute.sites import FIELD, Sites, as_runs, listed, number_pattern, site_path
from dkz_mpi.io.readers.detect import split_name
from dkz_mpi.io.readers.shard_format import ShardLabel, read_label
from dkz_mpi.phrases import plural

# The numbers of some files, and the ranks that see just those.
Views = dict[frozenset[int], list[int]]


def list_files(spec: str) -> tuple[range, ...]:
    """The numbers for which this process can see a file, as rising runs."""
    start = FIELD.split(spec)[0].rfind("/") + 1
    folder, name, entries = spec[:start] or ".", spec[start:].partition("/")[0], list[str]()
    with suppress(OSError, ValueError):
        entries = os.listdir(folder)
    numbers: set[int] = set()
    # Any colon but that of {rank:03} may begin the name of an array.
    for form in {name, *(name[: colon.start()] for colon in re.finditer(r":(?!0\dd?\})", name))}:
        pattern = number_pattern(form)
        matches = filter(None, map(pattern.fullmatch, entries if pattern.groups else []))
        numbers.update(int(match[1]) for match in matches)
    return as_runs(n for n in numbers if os.path.exists(split_name(site_path(spec, n))[0]))


def _find_views(world: World, spec: str) -> tuple[Views, list[int]]:
    """What the ranks can see of the files that ``spec`` names, and what this one listed.

    Collective. Of the ranks with one host and one working folder, only the first looks.
    """
    places = world.allgather((world.hosts[world.rank], os.stat(".").st_ino, os.stat(".").st_dev))
    firsts = {place: rank for rank, place in reversed([*enumerate(places)])}
    is_first = firsts[places[world.rank]] == world.rank
    listings = world.gathered(lambda: list_files(spec) if is_first else ())
    numbers = {runs: frozenset(n for run in runs for n in run) for runs in set(listings)}
    views: Views = {}
    for rank, place in enumerate(places):
        views.setdefault(numbers[listings[firsts[place]]], []).append(rank)
    return views, sorted(numbers[listings[world.rank]])


def assign(views: Views, count: int, sites: Sites) -> list[int]:
    """The reader of each of ``count`` files, all of which are in some view.

    It is the rank at the file's own site if that can see it, else the one with the fewest files.
    """
    homes = [number * sites.total // max(count, sites.total) for number in range(count)]
    rank_at = {site: rank for rank, site in enumerate(sites.living)}
    seen = {rank: numbers for numbers, ranks in views.items() for rank in ranks}
    readers, loads = [0] * count, [0] * len(sites.living)
    # Files with a living site come first, so that the orphans go to the ranks with least to do.
    for number in sorted(range(count), key=lambda number: homes[number] not in rank_at):
        rank = rank_at.get(home := homes[number], -1)
        if number not in seen.get(rank, ()):
            seers = (
                rank for numbers, ranks in views.items() if number in numbers for rank in ranks
            )
            *_, rank = min((loads[rank], abs(sites.living[rank] - home), rank) for rank in seers)
        readers[number] = rank
        loads[rank] += 1
    return readers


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
    views, listed_here = _find_views(world, spec)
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
