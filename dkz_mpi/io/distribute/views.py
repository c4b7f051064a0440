"""Learn which numbered files each rank can see, and give each to one of those ranks."""

from __future__ import annotations

import os
import re
from contextlib import suppress

from dkz_mpi.comm.world import World
from dkz_mpi.io.distribute.sites import FIELD, Sites, as_runs, number_pattern, site_path
from dkz_mpi.io.readers.detect import split_name

Views = dict[
    frozenset[int], list[int]
]  # the numbers of some files, and the ranks that see just those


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


def find_views(world: World, spec: str) -> tuple[Views, list[int]]:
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
