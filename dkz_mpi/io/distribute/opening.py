"""Open files on the ranks that are to read them, and gather what there is to say about them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.inputs.matrices import csr
from dkz_mpi.io.distribute.sites import site_path
from dkz_mpi.io.distribute.stacked import StackedFiles
from dkz_mpi.io.faults import listing
from dkz_mpi.io.notes import Routine, renamed
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.operands import as_column, is_one_vector
from dkz_mpi.io.readers.stored import InMemory
from dkz_mpi.phrases import say

Opener = Callable[[str, int], Contents]  # from the path and the number of a file
Files = dict[int, Contents]  # those that this rank has open, by number


class Remarks:
    """The notes on the files of all ranks. Rank 0 says each warning once, unless ``quiet``."""

    def __init__(self, world: World, *, quiet: bool = False) -> None:
        self.notes: list[str] = []
        self._speaks = world.rank == 0 and not quiet
        self._said: set[str] = set()

    def add(self, notes: Sequence[str] = (), warnings: Sequence[str] = ()) -> None:
        """All ranks must add the same."""
        self.notes[:] = dict.fromkeys([*self.notes, *notes])
        for warning in warnings:
            if self._speaks and warning not in self._said:
                say("warning", warning)
            self._said.add(warning)


def open_site_files(
    world: World, spec: str, numbers: Sequence[int], opener: Opener, remarks: Remarks
) -> Files:
    """Open this rank's ``numbers`` of the files that ``spec`` names. Collective."""
    paths = {number: site_path(spec, number) for number in numbers}
    with world.together():
        mine = {number: opener(path, number) for number, path in paths.items()}
    # What is true of many sites' files is said once.
    notes = {renamed(note, paths[n], spec): None for n in mine for note in mine[n].notes}
    warnings = {text.replace(paths[n], spec): None for n in mine for text in mine[n].warnings}
    everyones = world.allgather(([*notes], [*warnings]))
    remarks.add(*([text for some in everyones for text in some[kind]] for kind in (0, 1)))
    return mine


def open_one_file(
    world: World, spec: str, ranks: Sequence[int], opener: Opener, remarks: Remarks
) -> Files:
    """Open a file on the first of ``ranks``, and on the others if it can be sliced. Collective."""
    first, *others = ranks
    with world.together():
        mine = {0: opener(spec, 0)} if world.rank == first else {}
    told = None
    for found in mine.values():
        is_sparse_row = found.A.sparse and found.A.shape[0] == 1  # each would have to read it all
        told = found.A.sliced and not is_sparse_row, found.notes, found.warnings
    sliced, notes, warnings = world.broadcast(told, first)
    remarks.add(notes, warnings)
    with world.together():
        if sliced and world.rank in others:
            mine[0] = opener(spec, 0)
    if sliced and mine:
        mine[0].reader = len(ranks), ranks.index(world.rank)
    return mine


def columns_note(spec: str, names: Sequence[str] | None) -> list[str]:
    """The note, if any is due, that names the columns of A."""
    return [Routine(f"{spec}: the columns of A are {listing(names)}")] if names else []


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


def shapes_of(world: World, files: Files) -> list[tuple[int, int]]:
    """The shape of each file that any rank has open. Collective."""
    mine = {number: found.A.shape for number, found in files.items()}
    return [*{n: shape for some in world.allgather(mine) for n, shape in some.items()}.values()]


def stack_vectors(world: World, files: Files, length: int, *, several: bool) -> StackedFiles:
    """The files as one column or, if ``several`` may, as columns of ``length``. Collective."""
    if not several or is_one_vector(shapes_of(world, files), length):
        with world.together():
            files.update({number: as_column(found) for number, found in files.items()})
    return StackedFiles(world, {number: found.A for number, found in files.items()})


def common_names(
    world: World, spec: str, names: Mapping[int, list[str] | None], remarks: Remarks
) -> list[str] | None:
    """The names in the first of the files that has any, with a warning if others differ.

    Collective. ``names`` has those of this rank's files.
    """
    mine = {tuple(some): n for n, some in sorted(names.items(), reverse=True) if some}
    kinds = sorted((n, some) for kinds in world.allgather(mine) for some, n in kinds.items())
    for number, other in kinds:
        if other != kinds[0][1]:
            warning = (
                f"{site_path(spec, number)}: has the columns {listing(other)}, but "
                f"{site_path(spec, kinds[0][0])} has {listing(kinds[0][1])}; they are matched "
                "by position, unless --columns names them"
            )
            remarks.add(warnings=[warning])
            break
    return list(kinds[0][1]) if kinds else None
