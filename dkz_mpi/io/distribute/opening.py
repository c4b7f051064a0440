"""Open the files that a path stands for, each on the ranks that are to read it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.inputs.matrices import csr
from dkz_mpi.io.distribute.agreement import Files, OpenFiles, agree_on_files
from dkz_mpi.io.distribute.finding import find_file, find_site_files
from dkz_mpi.io.distribute.privacy import withholding
from dkz_mpi.io.distribute.sites import Sites, is_per_site, site_path
from dkz_mpi.io.distribute.stacked import StackedFiles
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.operands import as_column, is_one_vector
from dkz_mpi.io.readers.stored import InMemory
from dkz_mpi.io.selection import NO_FLAGS, TableFlags
from dkz_mpi.io.tables.marks import Convention

Opener = Callable[[str, int], Contents]  # from the path and the number of a file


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


def _open(opener: Opener, path: str, number: int, is_private: bool) -> Contents:
    with withholding(path, is_private):
        contents = opener(path, number)
    contents.is_private = is_private
    return contents


def _open_site_files(loading: Loading, spec: str, opener: Opener, count: int | None) -> Files:
    world = loading.world
    privacy = find_site_files(world, spec, loading.sites, count)
    with world.together():
        mine = {n: _open(opener, site_path(spec, n), n, hidden) for n, hidden in privacy.items()}
    # What is true of many sites' files is said once.
    found = ((site_path(spec, n), note) for n in mine for note in mine[n].notes)
    notes = dict.fromkeys(type(note)(note.replace(path, spec)) for path, note in found)
    loading.notes.extend(note for some in world.allgather([*notes]) for note in some)
    return mine


def _open_one_file(loading: Loading, spec: str, opener: Opener) -> Files:
    """Open a file on the first rank that sees it, and on the others if it can be sliced."""
    world = loading.world
    first, *others = ranks = find_file(world, spec, loading.sites)
    is_private, told = len(ranks) < world.size, None
    with world.together():
        mine = {0: _open(opener, spec, 0, is_private)} if world.rank == first else {}
    for found in mine.values():
        is_sparse_row = found.A.sparse and found.A.shape[0] == 1  # each would have to read it all
        told = found.A.sliced and not is_sparse_row, found.notes
    sliced, notes = world.broadcast(told, first)
    loading.notes.extend(notes)
    with world.together():
        if sliced and world.rank in others:
            mine[0] = _open(opener, spec, 0, is_private)
    if sliced and mine:
        mine[0].reader = len(ranks), ranks.index(world.rank)
    return mine


def open_files(
    loading: Loading,
    spec: str,
    opener: Opener,
    count: int | None = None,
    of_a: Collection[Convention] = (),
) -> OpenFiles:
    """Open and check this rank's share of the files that ``spec`` names. Collective.

    ``{rank}`` must stand for ``count`` files, if that is given. See `agree_on_files` for ``of_a``.
    """
    if is_per_site(spec):
        files = _open_site_files(loading, spec, opener, count)
    else:
        files = _open_one_file(loading, spec, opener)
    return agree_on_files(loading.world, spec, files, loading.flags, loading.notes, of_a)


def align_widths(world: World, files: Files) -> None:
    """Widen the files that end at their highest index to the widest of them. Collective."""
    mine = {n: found for n, found in files.items() if found.first_index is not None}
    widest = max((found.A.shape[1] for found in mine.values()), default=0)
    everyones = world.allgather((widest, {f.first_index: f.A.where for f in mine.values()}))
    firsts = {first: where for _, some in everyones for first, where in some.items()}
    if len(firsts) > 1:
        raise InputError(
            f"{firsts[1]}: has no index 0, though {firsts[0]} has; if both count from 0, "
            "give it an entry with the index 0 and the value 0"
        )
    widest = max(width for width, _ in everyones)
    with world.together():
        for found in mine.values():
            if found.A.shape[1] < widest:
                rows: Any = found.A.whole()
                found.A = InMemory(found.A.where, csr(rows.data, rows.indices, rows.indptr, widest))


def shapes_of(world: World, files: Files) -> Sequence[tuple[int, int]]:
    """The shape of each file that any rank has open. Collective."""
    mine = {number: found.A.shape for number, found in files.items()}
    return [*{n: shape for some in world.allgather(mine) for n, shape in some.items()}.values()]


def stack_vectors(world: World, files: Files, length: int, *, several: bool) -> StackedFiles:
    """The files as one column or, if ``several`` may, as columns of ``length``. Collective.

    Empties ``files``, so that fetching the rows lets go of them.
    """
    if not several or is_one_vector(shapes_of(world, files), length):
        with world.together():
            files.update({number: as_column(found) for number, found in files.items()})
    return StackedFiles(world, {number: files.pop(number).A for number in [*files]})
