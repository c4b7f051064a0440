"""Open the files that a path stands for, each on the ranks that are to read it."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import NamedTuple

from dkz_mpi.comm.world import World
from dkz_mpi.io.distribute.agreement import OpenFiles, agree_on_files
from dkz_mpi.io.distribute.finding import find_file, find_site_files
from dkz_mpi.io.distribute.privacy import Privacy
from dkz_mpi.io.distribute.sites import Sites, is_per_site, site_path
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.selection import NO_FLAGS, TableFlags
from dkz_mpi.io.tables.table import Table

Opener = Callable[[str, int], Contents | Table]  # from the path and the number of a file


class Loading(NamedTuple):
    """What all the files of one run share. Opening them adds to the ``notes`` of all ranks."""

    world: World
    sites: Sites
    flags: TableFlags
    notes: list[str]

    @classmethod
    def of(cls, world: World, flags: TableFlags = NO_FLAGS) -> Loading:
        """For ranks of which none has died."""
        return cls(world, Sites(range(world.size), world.size), flags, [])


def _is_sliced(found: Contents | Table) -> bool:
    """Whether each rank can read its own rows. Of one sparse row, each would have to read all."""
    if isinstance(found, Table):
        return found.grid.sliced
    return found.A.sliced and not (found.A.sparse and found.A.shape[0] == 1)


def open_files(loading: Loading, spec: str, opener: Opener, count: int | None = None) -> OpenFiles:
    """Open and check this rank's share of the files that ``spec`` names. Collective.

    ``{rank}`` must stand for ``count`` files, if that is given.
    """
    world, files = loading.world, dict[int, Contents | Table]()

    def open_each(numbers: Collection[int]) -> None:
        with world.together():
            for number in numbers:
                with privacy.withholding(number):
                    files[number] = opener(site_path(spec, number), number)

    if is_per_site(spec):
        numbers, private, are_shards = find_site_files(world, spec, loading.sites, count)
        privacy = Privacy(spec, private, world.any(bool(private)), loading.flags.min_count)
        open_each(numbers)
    else:  # the first rank that sees the file opens it, and the others only if it can be sliced
        ranks = find_file(world, spec, loading.sites)
        private = range(len(ranks) if len(ranks) < world.size else 0)
        privacy = Privacy(spec, private, False, loading.flags.min_count)
        open_each([0] if world.rank == ranks[0] else [])
        if world.broadcast(any(map(_is_sliced, files.values())), ranks[0]):
            open_each([0] if world.rank in ranks[1:] else [])
            if isinstance(table := files.get(0), Table):
                table.grid.share(len(ranks), part := ranks.index(world.rank))
                files = {part: table}
    found = agree_on_files(world, files, privacy, loading.flags, loading.notes)
    if not is_per_site(spec) or are_shards:  # the user knows their rows as those of one file
        return found._replace(starts=[0, found.starts[-1]], own=[])
    return found
