"""A system in files, as a `Source` from which each rank loads its own rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.inputs.matrices import csr, stack
from dkz_mpi.io.distribute.opening import Loading, open_files
from dkz_mpi.io.distribute.privacy import Privacy, check_holders
from dkz_mpi.io.distribute.sites import Sites, is_per_site, site_path
from dkz_mpi.io.distribute.stacked import StackedFiles
from dkz_mpi.io.distribute.vectors import open_vectors, stack_vectors
from dkz_mpi.io.faults import Routine, listing
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.detect import open_file
from dkz_mpi.io.readers.operands import as_matrix, check_length, dense_columns, select_matrix
from dkz_mpi.io.readers.stored import InMemory
from dkz_mpi.io.selection import NO_FLAGS, RIGHT_SIDES, Allow, Selection, TableFlags
from dkz_mpi.io.tables.labels import agree
from dkz_mpi.io.tables.table import Table
from dkz_mpi.memory import require_memory
from dkz_mpi.system import Array, FileSource, Matrix, RowNumbering, Rows, row_sums

SOLVE_BYTES = 48  # about the least that a solve needs for each unknown, and for each equation
_WEIGHTS = "w", "weights", "row_weights"  # the names that their array may have


def _align_widths(world: World, files: dict[int, Contents]) -> None:
    """Widen the files that end at their highest index to the widest of them. Collective."""
    mine = [found for found in files.values() if found.first_index is not None]
    everyones = world.allgather([(f.A.shape[1], f.first_index, f.A.where) for f in mine])
    firsts = {first: where for some in everyones for _, first, where in some}
    if len(firsts) > 1:
        raise InputError(
            f"{firsts[1]}: has no index 0, though {firsts[0]} has; if both count from 0, "
            "give it an entry with the index 0 and the value 0"
        )
    widest = max((width for some in everyones for width, _, _ in some), default=0)
    for found in mine:
        rows: Any = found.A.whole()
        found.A = InMemory(found.A.where, csr(rows.data, rows.indices, rows.indptr, widest))


class SystemInFiles:
    """A `FileSource`, whose A is opened by ``read``. Making one is collective.

    ``how`` has further fields of A's `Selection`. The attribute ``b`` is None if the files have no
    right-hand side, and `load` then gives A·1. ``carried`` is as in `Contents`, for all files.
    """

    weights: list[Array] | None
    clusters: Array | None
    numbering: RowNumbering

    def __init__(
        self,
        loading: Loading,
        a: str,
        b: str | None,
        weights: str | None = None,
        read: Callable[[Selection], Contents | Table] = open_file,
        **how: Any,
    ) -> None:
        world, sites = loading.world, loading.sites
        self._loading, self._world, self._a, self._b = loading, world, a, b
        self._allow = how.get("allow", Allow.FINITE)
        if b is not None and (column := how.get("b_column")) is not None:
            raise InputError(
                f"both {b} and --b-column give b; drop one, or write {b}:{column} for a column of B"
            )

        def opener(path: str, number: int) -> Contents | Table:
            others = (spec and site_path(spec, number) for spec in (b, weights))
            found = read(selection := select_matrix(path, *others, flags=loading.flags, **how))
            if isinstance(found, Table):
                return found
            return as_matrix(found, selection, partial=is_per_site(a))

        self._found = found = open_files(loading, a, opener, sites.files or sites.total)
        files, self._labels = found.files, {a: found.row_labels}
        _align_widths(world, files)
        self.A = StackedFiles(world, {n: own.A for n, own in files.items()}, found.privacy.staying)
        self._inputs: list[tuple[StackedFiles, Privacy]] = [(self.A, found.privacy)]
        self.shape, self.column_names, self.side_names = self.A.shape, found.columns, found.sides
        if not min(self.shape):
            raise InputError(
                f"{a}: A is {self.shape[0]} x {self.shape[1]}, so there is no system to solve"
            )
        if self.column_names:
            loading.notes.append(Routine(f"{a}: the columns of A are {listing(self.column_names)}"))
        self.carried: dict[str, StackedFiles] = {}
        for role in ("origins", "clusters", "weights"):
            own = {n: f.carried[role] for n, f in files.items() if role in f.carried}
            if (column := StackedFiles(world, own)).numbers == self.A.numbers:
                self.carried[role] = column
        self.b = self._right_sides()
        if weights is not None and "weights" not in self.carried:
            self.carried["weights"], _ = self._beside(weights, "the vector of weights")
        files.clear()  # so that fetching the rows lets go of the files

    @property
    def notes(self) -> list[str]:
        return [*dict.fromkeys(self._loading.notes)]

    @property
    def sides(self) -> int:
        return self.b.shape[1] if self.b else 1

    @property
    def held(self) -> list[list[range]] | None:
        """Rows stay with the sites' files, and rather with private ones."""
        per_site = [pair for pair in self._inputs if is_per_site(pair[1].spec)]
        if not per_site:
            return None
        fixed, _ = max(per_site, key=lambda pair: pair[1].has_private_sites)
        held: list[list[range]] = [[] for _ in range(self._world.size)]
        for number, span in enumerate(fixed.spans):
            held[fixed.readers[number][0]] += [span] if span else []
        return held

    def _beside(self, spec: str, name: str) -> tuple[StackedFiles, list[str] | None]:
        """Open b or the weights, with an entry for each row of A. Returns them with their names."""
        a, pieces, rows, is_b = self._a, self.A.pieces, self.shape[0], name == "b"
        loading = self._loading._replace(flags=self._loading.flags.for_vectors())
        is_paired = is_per_site(spec) and is_per_site(a)
        # A file for each shard can follow its rows, but one for all cannot be meant to.
        if "origins" in self.carried and not is_paired:
            raise InputError(
                f"{spec}: does not fit the shards, whose rows --partition has moved or "
                "--drop-missing has thinned; give a file for each shard, made as "
                "v[numpy.load(shard)['row']], or give B to the split command"
            )
        mine, found = open_vectors(
            loading,
            spec,
            RIGHT_SIDES if is_b else _WEIGHTS,
            [piece.shape[0] for piece in pieces] if is_paired else rows,
            width=None if is_b else 1,
            allow=self._allow if is_b else Allow.FINITE,
            conventions=self._found.conventions,
        )
        vectors = stack_vectors(self._world, mine, rows, is_b, found.privacy.staying)
        self._inputs.append((vectors, found.privacy))
        for own, of_a in zip(vectors.pieces, pieces, strict=False) if is_paired else []:
            check_length(own.where, own.shape, of_a.where, of_a.shape, name)
        check_length(spec, vectors.shape, a, self.shape, name)
        with self._world.together():
            for other, labels in self._labels.items() if not loading.flags.as_written else ():
                is_by_file = is_per_site(spec) and is_per_site(other)
                if not agree(labels, found.row_labels, is_by_file):
                    raise InputError(
                        f"{spec}: its row labels differ from those of {other}, or are in another "
                        "order; sort both alike, or pass --as-written to pair them as they stand"
                    )
        self._labels[spec] = found.row_labels
        return vectors, found.columns if len(found.columns or ()) == vectors.shape[1] else None

    def _right_sides(self) -> StackedFiles | None:
        """Those of B, or else those that A's files carry."""
        b = StackedFiles(self._world, {n: f.b for n, f in self._found.files.items() if f.b})
        if self._b is not None and b.numbers != self.A.numbers:  # else B is a column of A's table
            b, self.side_names = self._beside(self._b, "b")
        elif b.pieces and b.numbers != self.A.numbers:
            lacking = self.A.pieces[min(set(self.A.numbers) - set(b.numbers))].where
            raise InputError(f"{lacking}: has no right-hand side, though {b.pieces[0].where} has")
        unsure = [
            s.where for f in (self.A, b) for s in f.mine.values() if s.unsure_axes is not None
        ]
        if b.shape == self.shape and min(b.shape) > 1 and self._world.any(bool(unsure)):
            raise InputError(
                f"{self._a}: A and B have one shape, so both may be stored as their transposes; "
                "add :row-major or :column-major to the name of each that is in HDF5"
            )
        if b.shape[1] > 1:
            self._loading.notes.append(f"{self._b or self._a}: has {b.shape[1]} right-hand sides")
        return b if b.pieces else None

    def balance(self, parts: int) -> Sequence[int]:
        return self.A.balance(parts)

    def _right_side(self, block: Matrix) -> Array:
        b = dense_columns(block, self._b or self._a)
        return np.where(np.isinf(b), np.nan, b) if self._allow is Allow.MISSING else b

    def _check_private(self, loaded: Sequence[Rows], clusters: Sequence[Array]) -> None:
        """Apply ``--min-count`` to the rows of each private file, but for those of weight 0."""
        flags, names = self._loading.flags, self.column_names
        names = names and [*names, *(self.side_names or ["b"] * self.sides)]
        staying = [(f.spans[n], p, n) for f, p in self._inputs for n in p.staying if n in f.readers]
        checked = set[range]()
        for span, privacy, number in staying if names or flags.min_count else ():
            from scipy import sparse

            blocks, labels = [], [np.empty(0)]
            for at, (start, A, b) in enumerate(loaded if span not in checked else ()):
                rows = np.flatnonzero(self.weights[at]) if self.weights else np.arange(len(b))
                if len(rows := rows[(start + rows >= span.start) & (start + rows < span.stop)]):
                    pair = A[rows], b[rows].reshape(-1, self.sides)
                    blocks.append(sparse.hstack([*map(sparse.csr_array, pair)], "csr"))
                    labels += [clusters[at][rows]] if clusters else []
            checked.add(span)
            if blocks:
                with privacy.withholding(number):
                    where, least = site_path(privacy.spec, number), flags.fewest_holders
                    check_holders(where, stack(blocks), names, np.concatenate(labels), least)

    def load(self, ranges: Sequence[range]) -> list[Rows]:
        ranges, found = [rows for rows in ranges if rows], self._found
        blocks = self.A.fetch(ranges)
        columns = self.b.fetch(ranges, self._allow) if self.b else None
        fetched = {role: column.fetch(ranges) for role, column in self.carried.items()}
        with self._world.together():
            sides = map(row_sums, blocks) if columns is None else map(self._right_side, columns)
            loaded = [Rows(r.start, A, b) for r, A, b in zip(ranges, blocks, sides, strict=True)]
            own = {
                role: [dense_columns(v, self._a) for v in some] for role, some in fetched.items()
            }
            self.weights = own.get("weights")
            self._check_private(loaded, own.get("clusters", []))
        self.clusters = _whole_numbers(own["clusters"]) if "clusters" in own else None
        places = _whole_numbers(own.get("origins") or [np.arange(r.start, r.stop) for r in ranges])
        # Shards do not say how many rows the file had that was split.
        end = max(found.starts[-1], *self._world.allgather(int(places.max(initial=0)) + 1))
        is_private = any(privacy.has_private_sites for _, privacy in self._inputs)
        starts = [*found.starts[:-1], end]
        self.numbering = RowNumbering(places, starts, found.own, is_private)
        return loaded


def _whole_numbers(blocks: Sequence[Array]) -> Array:
    return np.concatenate([[], *blocks]).astype(np.int64)


def open_system(
    world: World,
    a: str,
    b: str | None = None,
    *,
    b_column: str | None = None,
    b_ones: bool | None = False,
    flags: TableFlags = NO_FLAGS,
    row_weights: str | None = None,
    allow_nan_b: bool = False,
    sites: Sites | None = None,
) -> FileSource:
    """Open the system in the files ``a`` and ``b``. Collective; raises `InputError` on all ranks.

    ``{rank}`` in a path stands for a site's number, and ``file:name`` picks an array of a file.
    Without ``b``, the right-hand side is the ``b_column`` of A (a name, or ``last``), or else the
    one that A's file carries. With ``b_ones`` it is A·1, and with None that is so for a matrix
    that has neither a b nor names. A column of A's table that ``b`` or ``row_weights`` names is no
    part of A. With ``allow_nan_b``, whatever is missing or not finite in b is NaN.
    """
    allow, here = Allow.MISSING if allow_nan_b else Allow.FINITE, world.ranks_here
    loading = Loading(world, sites or Loading.of(world).sites, flags, [])
    source = SystemInFiles(loading, a, b, row_weights, b_column=b_column, allow=allow)
    with world.together():  # even shares of the vectors of a solve must fit on this host
        for count, noun in ((source.shape[1], "unknowns"), (source.shape[0], "equations")):
            share, what = SOLVE_BYTES * -(-count // world.size), f"the vectors for {count:,} {noun}"
            if world.size > 1:
                what = f"this host's share of {what}"
            require_memory(share, f"{a}: {what}", neighbours=share * (here - 1))
    if b_ones or (b_ones is None and not (source.b or source.column_names)):
        source.b = source.side_names = None
        loading.notes.append("b = A·1, which x = (1, ..., 1) solves")
    elif source.b is None:
        raise InputError(
            f"{a}: comes with no right-hand side; give a file B, such as FILE:NAME for an array of "
            "an archive, or pass --b-column for a column of A, or --b-ones for A·1"
        )
    return source
