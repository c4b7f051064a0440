"""Read what goes with the unknowns, such as x0 or a penalty. Each rank gets only its own part."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.inputs.matrices import csr
from dkz_mpi.io.distribute.agreement import Files
from dkz_mpi.io.distribute.opening import Loading, open_files, shapes_of, stack_vectors
from dkz_mpi.io.distribute.sites import is_per_site
from dkz_mpi.io.distribute.stacked import StackedFiles
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.detect import open_file, split_name
from dkz_mpi.io.readers.operands import dense_columns, open_vectors
from dkz_mpi.io.readers.stored import Stored
from dkz_mpi.io.selection import Allow, Selection
from dkz_mpi.io.tables.cells import name_key
from dkz_mpi.phrases import plural
from dkz_mpi.system import Array, Matrix


class PenaltyPart(NamedTuple):
    """This rank's part of a penalty: rows from ``start`` on, or a flat block of a diagonal."""

    values: Matrix
    start: int
    rows: int  # of the whole


def _check_names(contents: Contents, unknowns: Sequence[str] | None) -> Contents:
    """Refuse a table whose header or row labels name the unknowns, but not in their order."""
    if not (unknowns and (table := contents.table)):
        return contents
    wanted, given = [*map(name_key, unknowns)], [contents.columns or []]
    given += [table.grid.top(column) for column in table.labels]
    for names in ([*map(name_key, some)] for some in given):
        is_whole = len(names) > 1 and len(wanted) in (len(names), contents.A.shape[0])
        if is_whole and set(names) & set(wanted) and names != wanted[: len(names)]:
            raise InputError(
                f"{contents.A.where}: names the unknowns, but not as A does; put them in the order "
                "that --coefficients writes"
            )
    return contents


def _dtype(files: StackedFiles) -> type[np.complex128] | type[np.float64]:
    return np.complex128 if any(piece.is_complex for piece in files.pieces) else np.float64


def _fetch_block(world: World, vectors: StackedFiles, block: range, allow: Allow) -> Array:
    parts = vectors.fetch([block] if block else [], allow)
    with world.together():
        part = parts[0] if parts else np.empty((0, vectors.shape[1]))
        return dense_columns(part, vectors.pieces[0].where).astype(_dtype(vectors), copy=False)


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
    world, flags = loading.world, loading.flags.for_unknowns()
    allow = Allow.INFINITE if allow_infinite else Allow.FINITE

    def opener(path: str, _: int) -> Contents:
        whole = None if is_per_site(spec) else length
        how = {"length": whole, "width": columns, "allow": allow, "flags": flags}
        return _check_names(open_vectors(path, ("x0", "x"), **how), names)

    files = open_files(loading._replace(flags=flags), spec, opener).files
    vectors = stack_vectors(world, files, length, several=columns > 1)
    rows, width = vectors.shape
    if not rows:
        raise InputError(f"{vectors.pieces[0].where}: has no entries")
    if width > 1 and (rows, width) != (length, columns):
        raise InputError(
            f"{spec}: {name} is {rows} x {width}, but A has {plural(length, 'column')} and "
            f"there are {columns} right-hand sides"
        )
    if rows != length:
        raise InputError(f"{spec}: {name} has {rows} entries, but A has {length} {of}s")
    return _fetch_block(world, vectors, block, allow)


def _fetch_share(world: World, matrix: StackedFiles) -> PenaltyPart:
    counts, (rows, columns) = matrix.balance(world.size), matrix.shape
    start = sum(counts[: world.rank])
    own = range(start, start + counts[world.rank])
    if parts := matrix.fetch([own] if own else []):
        return PenaltyPart(parts[0], start, rows)
    if any(piece.sparse for piece in matrix.pieces):
        nothing = csr(np.empty(0, _dtype(matrix)), np.empty(0, int), np.zeros(1, int), columns)
        return PenaltyPart(nothing, start, rows)
    return PenaltyPart(np.empty((0, columns), _dtype(matrix)), start, rows)


def _checksum(stored: Stored) -> bytes | None:
    """Of a matrix's nonzeros, whatever its format. None if it has none."""
    from scipy.sparse import coo_array

    entries = coo_array(stored.whole())
    filled = entries.data != 0
    parts = (np.asarray(part[filled], complex) for part in (entries.row, entries.col, entries.data))
    return hashlib.sha256(b"".join(map(bytes, parts))).digest() if filled.any() else None


def _check_shares(loading: Loading, spec: str, matrices: dict[int, Stored]) -> None:
    """Refuse files of penalty rows of which one may be missing, or of which two are the same."""
    world, sites = loading.world, loading.sites
    everyones = world.gathered(lambda: {n: _checksum(rows) for n, rows in matrices.items()})
    checksums = [checksum for some in everyones for checksum in some.values()]
    if len(checksums) not in (sites.files, sites.total):
        raise InputError(
            f"{spec}: has {plural(len(checksums), 'file')} for {plural(sites.total, 'rank')}, "
            "so a missing last one would go unseen; give one a rank, or as many as --files says"
        )
    filled = [*filter(None, checksums)]
    if len(set(filled)) < len(filled):
        raise InputError(
            f"{spec}: several of these files hold the same rows, and would be stacked into a "
            "heavier penalty; name one file, without {rank}, or give each site its own rows"
        )


def _is_diagonal(world: World, files: Files, unknowns: int) -> bool:
    """Whether the files stack to one column of ``unknowns`` entries. Collective."""
    shapes = [shape for shape in shapes_of(world, files) if min(shape)]
    return all(width == 1 for _, width in shapes) and sum(rows for rows, _ in shapes) == unknowns


def read_penalty(
    loading: Loading, spec: str, unknowns: int, block: range, names: Sequence[str] | None = None
) -> PenaltyPart:
    """This rank's share of the rows of a penalty matrix, or its ``block`` of a diagonal one.

    Collective; raises `InputError` on all ranks. A flat array or a column of ``unknowns`` entries
    is a diagonal. The shares have about equal numbers of entries, and some may have no rows.
    """
    world, flags = loading.world, loading.flags.for_unknowns()

    def opener(path: str, _: int) -> Contents:
        usual = "L", "penalty", "A"
        selection = Selection(*split_name(path), True, usual, width=unknowns, flags=flags)
        return _check_names(open_file(selection), names)

    files = open_files(loading._replace(flags=flags), spec, opener).files
    if _is_diagonal(world, files, unknowns):
        diagonal = stack_vectors(world, files, unknowns, several=False)
        return PenaltyPart(
            _fetch_block(world, diagonal, block, Allow.FINITE), block.start, unknowns
        )
    with world.together():  # as in A, a site's flat array is one row
        mine = {number: files.pop(number).A for number in [*files]}
        mine = {n: A.flipped() if A.flat and A.shape[0] > 1 else A for n, A in mine.items()}
    matrix = StackedFiles(world, mine)
    if matrix.shape[1] != unknowns or not matrix.shape[0]:
        raise InputError(
            f"{spec}: the penalty is {matrix.shape[0]} x {matrix.shape[1]}, but it must be a "
            f"matrix with A's {plural(unknowns, 'column')}, or a vector of that length"
        )
    if is_per_site(spec):
        _check_shares(loading, spec, mine)
    return _fetch_share(world, matrix)
