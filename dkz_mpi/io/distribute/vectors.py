"""Read vectors, and a penalty. Each rank gets only its own part."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.inputs.penalty import GivenPenalty, equal_pair
from dkz_mpi.io.distribute.agreement import OpenFiles
from dkz_mpi.io.distribute.opening import Loading, open_files
from dkz_mpi.io.distribute.sites import is_per_site
from dkz_mpi.io.distribute.stacked import StackedFiles, merged_dicts
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.detect import open_file, split_name
from dkz_mpi.io.readers.operands import as_column, dense_columns, is_one_vector
from dkz_mpi.io.readers.stored import Stored
from dkz_mpi.io.selection import Allow, Selection
from dkz_mpi.io.tables.table import Table
from dkz_mpi.phrases import plural
from dkz_mpi.system import Array, Matrix


class PenaltyPart(NamedTuple):
    """This rank's part of a penalty: rows from ``start`` on, or a flat block of a diagonal."""

    values: Matrix
    start: int
    rows: int  # of the whole


def open_vectors(
    loading: Loading, spec: str, usual: tuple[str, ...], length: list[int] | int | None, **how: Any
) -> tuple[dict[int, Stored], OpenFiles]:
    """This rank's files of vectors, each as it lies in its file. Collective.

    ``length`` is that of the whole, or of each file. ``usual`` and ``how`` are fields of a
    `Selection`. A file that holds a system gives its b, unless A is among the ``usual`` names.
    """

    def opener(path: str, number: int) -> Contents | Table:
        own = length[number] if isinstance(length, list) else length
        return open_file(Selection(*split_name(path), True, usual, own, flags=loading.flags, **how))

    count = len(length) if isinstance(length, list) else length and loading.sites.files
    found = open_files(loading, spec, opener, count)
    files = {number: found.files.pop(number) for number in [*found.files]}
    return {n: f.A if "A" in usual else f.b or f.A for n, f in files.items()}, found


def stack_vectors(
    world: World, mine: dict[int, Stored], rows: int, several: bool, staying: Collection[int] = ()
) -> StackedFiles:
    """The files as one column or, if ``several`` may, as columns of ``rows``. Collective."""
    shapes = merged_dicts(world, {number: A.shape for number, A in mine.items()})
    if not several or is_one_vector(shapes.values(), rows):
        with world.together():
            mine.update({number: as_column(A) for number, A in mine.items()})
    return StackedFiles(world, mine, staying)


def _fetch_block(world: World, vectors: StackedFiles, block: range, allow: Allow) -> Array:
    (part,) = vectors.fetch([block], allow)
    with world.together():
        return dense_columns(part, vectors.pieces[0].where).astype(vectors.dtype, copy=False)


def read_block(
    loading: Loading,
    spec: str,
    length: int,
    block: range,
    *,
    name: str,
    allow_infinite: bool = False,
    columns: int = 1,
    of: str = "column",
    names: Sequence[str] | None = None,
) -> Array:
    """This rank's ``block`` of a vector with an entry for each ``of`` A's ``length`` columns.

    Collective; raises `InputError` on all ranks. The block is in double precision, and its type is
    the same on all ranks. With ``{rank}`` in ``spec``, any number of files are stacked. ``name`` is
    what messages call the vector, and ``names`` are those of its entries. The file may also hold
    ``columns`` vectors side by side, and then so does the block.
    """
    allow = Allow.INFINITE if allow_infinite else Allow.FINITE
    loading = loading._replace(flags=loading.flags.for_unknowns())
    how = {"width": columns, "allow": allow, "unknowns": names or ()}
    mine, _ = open_vectors(loading, spec, ("x0", "x"), None if is_per_site(spec) else length, **how)
    vectors = stack_vectors(loading.world, mine, length, columns > 1)
    rows, width = vectors.shape
    if width > 1 and (rows, width) != (length, columns):
        raise InputError(
            f"{spec}: {name} is {rows} x {width}, but A has {plural(length, 'column')} and "
            f"there are {columns} right-hand sides"
        )
    if rows != length:
        raise InputError(f"{spec}: {name} has {rows} entries, but A has {length} {of}s")
    return _fetch_block(loading.world, vectors, block, allow)


def _check_shares(loading: Loading, spec: str, penalty: StackedFiles) -> None:
    """Refuse files of penalty rows of which one may be missing, or of which two are the same."""
    world, sites, count = loading.world, loading.sites, len(penalty.pieces)
    if count not in (sites.files, sites.total):
        raise InputError(
            f"{spec}: has {plural(count, 'file')} for {plural(sites.total, 'rank')}, "
            "so a missing last one would go unseen; give one a rank, or as many as --files says"
        )
    own = penalty.mine.values()
    everyones = world.gathered(lambda: [GivenPenalty(L.whole()).fingerprint() for L in own])
    if equal_pair([fingerprint for some in everyones for fingerprint in some]):
        raise InputError(
            f"{spec}: several of these files hold the same rows, and would be stacked into a "
            "heavier penalty; name one file, without {rank}, or give each site its own rows"
        )


def read_penalty(
    loading: Loading, spec: str, unknowns: int, block: range, names: Sequence[str] | None = None
) -> PenaltyPart:
    """This rank's share of the rows of a penalty matrix, or its ``block`` of a diagonal one.

    Collective; raises `InputError` on all ranks. A flat array or a column of ``unknowns`` entries
    is a diagonal. The shares have about equal numbers of entries, and some may have no rows.
    """
    world, loading = loading.world, loading._replace(flags=loading.flags.for_unknowns())
    how = {"width": unknowns, "unknowns": names or ()}
    mine, _ = open_vectors(loading, spec, ("L", "penalty", "A"), None, **how)
    shapes = merged_dicts(world, {n: L.shape for n, L in mine.items() if min(L.shape)}).values()
    if all(width == 1 for _, width in shapes) and sum(rows for rows, _ in shapes) == unknowns:
        diagonal = _fetch_block(world, StackedFiles(world, mine), block, Allow.FINITE)
        return PenaltyPart(diagonal, block.start, unknowns)
    with world.together():  # as in A, a site's flat array is one row
        mine = {n: L.flipped() if L.flat and L.shape[0] > 1 else L for n, L in mine.items()}
    penalty = StackedFiles(world, mine)
    rows, columns = penalty.shape
    if columns != unknowns or not rows:
        raise InputError(
            f"{spec}: the penalty is {rows} x {columns}, but it must be a "
            f"matrix with A's {plural(unknowns, 'column')}, or a vector of that length"
        )
    if is_per_site(spec):
        _check_shares(loading, spec, penalty)
    edges = [0, *accumulate(penalty.balance(world.size))]
    own = range(edges[world.rank], edges[world.rank + 1])
    return PenaltyPart(penalty.fetch([own])[0], own.start, rows)
