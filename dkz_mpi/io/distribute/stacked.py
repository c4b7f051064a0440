"""A matrix whose rows lie in one file or in several, each open on some of the ranks."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.inputs.matrices import csr, stack
from dkz_mpi.io.readers.stored import Stored, finite_rows
from dkz_mpi.io.selection import Allow
from dkz_mpi.memory import require_memory
from dkz_mpi.system import Matrix, even_counts

T = TypeVar("T")
_Part = tuple[int, int, int]  # a file, and the start and the stop of some rows within it


def merged_dicts(world: World, mine: Mapping[int, T]) -> dict[int, T]:
    """All ranks' items in the order of their keys, each from the first that has it. Collective."""
    items = {key: value for some in reversed(world.allgather(mine)) for key, value in some.items()}
    return {key: items[key] for key in sorted(items)}


class Piece(NamedTuple):
    """What every rank knows of one file."""

    where: str
    shape: tuple[int, int]
    entries: int
    sparse: bool
    dtype: np.dtype[Any]


class StackedFiles:
    """Files stacked by number. ``mine`` are those this rank has open. Making one is collective.

    ``spans`` are the global rows of each file, and ``readers`` the ranks that have it open.
    ``dtype`` is the type of double precision that holds them all. The rows of the ``staying`` files
    are refused to other ranks.
    """

    def __init__(
        self, world: World, mine: dict[int, Stored], staying: Collection[int] = ()
    ) -> None:
        self._world, self.mine, self._staying = world, mine, staying
        everyones = world.gathered(
            lambda: {
                number: Piece(A.where, A.shape, A.entries_before(A.shape[0]), A.sparse, A.dtype)
                for number, A in mine.items()
            }
        )
        found: dict[int, Piece] = {}
        self.readers: dict[int, list[int]] = {}
        for rank, pieces in enumerate(everyones):
            for number, piece in pieces.items():
                found[number] = piece
                self.readers.setdefault(number, []).append(rank)
        self.numbers = sorted(found)
        self.pieces = [found[number] for number in self.numbers]
        self.dtype = np.result_type(float, *{piece.dtype for piece in self.pieces})
        self._edges = [0, *accumulate(piece.shape[0] for piece in self.pieces)]
        self.spans = [range(*self._edges[at : at + 2]) for at in range(len(found))]
        filled = [piece for piece in self.pieces if piece.shape[0]] or self.pieces[:1]
        self.shape = self._edges[-1], filled[0].shape[1] if found else 0
        for piece in filled:
            if piece.shape[1] != self.shape[1]:
                raise InputError(
                    f"{piece.where}: has {piece.shape[1]} columns, "
                    f"but {filled[0].where} has {self.shape[1]}"
                )

    def balance(self, parts: int) -> list[int]:
        """Row counts of blocks with about equal numbers of entries. Collective."""
        rows, before = self.shape[0], [0, *accumulate(piece.entries for piece in self.pieces)]
        if rows <= parts or not (before[-1] and any(piece.sparse for piece in self.pieces)):
            return even_counts(rows, parts)
        cuts = []
        with self._world.together():
            for part in range(1, parts):
                target = before[-1] * part / parts
                at = bisect_right(before, target) - 1
                if self.readers[at][part % len(self.readers[at])] == self._world.rank:
                    cuts.append(self._edges[at] + self.mine[at].nearest_row(target - before[at]))
        edges = [0]
        for cut in sorted(cut for some in self._world.allgather(cuts) for cut in some):
            edges.append(min(max(cut, edges[-1] + 1), rows - (parts - len(edges))))  # none is empty
        return [stop - start for start, stop in pairwise([*edges, rows])]

    def _parts(self, rows: range) -> Iterator[_Part]:
        """Where ``rows`` lie."""
        for at in range(bisect_right(self._edges, rows.start) - 1, len(self.spans)):
            span = self.spans[at]
            if span.start >= rows.stop or not rows:
                break
            if span:
                stop = min(rows.stop, span.stop)
                yield at, max(rows.start, span.start) - span.start, stop - span.start

    def _check_room(self, asked: Sequence[Sequence[range]]) -> None:
        """Takes the entries of a sparse file as evenly spread, each with an index of 4 bytes."""
        hosts, rank, sizes = self._world.hosts, self._world.rank, {}
        for other in (other for other, host in enumerate(hosts) if host == hosts[rank]):
            sizes[other] = 0
            for at, start, stop in (part for rows in asked[other] for part in self._parts(rows)):
                _, (height, _), entries, sparse, dtype = self.pieces[at]
                entry_bytes = dtype.itemsize + 4 if sparse else dtype.itemsize
                sizes[other] += entries * entry_bytes * (stop - start) // height
        require_memory(
            sizes.pop(rank),
            f"{self.pieces[0].where}: the rows that {hosts[rank]} is to hold",
            "spread the ranks over more machines",
            neighbours=sum(sizes.values()),
        )

    def _deliver(self, part: _Part, rank: int, allow: Allow) -> Matrix | None:
        """Read rows for a ``rank`` that cannot, and return them there. Collective."""
        world, (at, start, stop), arrays = self._world, part, list[Any]()
        reader = self.readers[at][0]
        with world.together():
            if world.rank == reader and at in self._staying:
                raise InputError(
                    f"{self.pieces[at].where}: is private, but its rows would be sent to "
                    f"{world.name(rank)}; give each site its rows of A, b and the weights, with "
                    "{rank} in their names, or pass --min-count 1 at this site if they may leave"
                )
            if world.rank == reader:
                rows: Any = finite_rows(self.mine[at], start, stop, allow)
                arrays = [rows.data, rows.indices, rows.indptr] if self.mine[at].sparse else [rows]
        layout = world.broadcast([(array.shape, array.dtype) for array in arrays], reader)
        with world.together():
            if world.rank == rank:
                arrays = [np.empty(shape, dtype) for shape, dtype in layout]
        for array in arrays:
            world.receive(array, reader) if world.rank == rank else world.send(array, rank)
        if world.rank != rank:
            return None
        return csr(arrays[0], arrays[1], arrays[2], self.shape[1]) if arrays[1:] else arrays[0]

    def fetch(self, ranges: Sequence[range], allow: Allow = Allow.FINITE) -> list[Matrix]:
        """The rows of each of this rank's ranges, checked. Collective; works once."""
        world, blocks = self._world, dict[_Part, Any]()
        asked = world.allgather(list(ranges))
        with world.together():
            self._check_room(asked)
        own: dict[int, list[_Part]] = {}
        for rank, theirs in enumerate(asked):
            for part in (part for rows in theirs for part in self._parts(rows)):
                if rank not in self.readers[part[0]]:
                    if (block := self._deliver(part, rank, allow)) is not None:
                        blocks[part] = block
                elif rank == world.rank:
                    own.setdefault(part[0], []).append(part)
        with world.together():
            while self.mine:  # lets go of each file in turn
                at, stored = self.mine.popitem()
                # A view would keep alive the rows that have gone to other ranks.
                gone = stored.shape[0] > sum(stop - start for _, start, stop in own.get(at, []))
                for part in own.get(at, []):
                    block = finite_rows(stored, *part[1:], allow)
                    blocks[part] = block.copy() if gone and not stored.sliced else block
            parts = ([blocks.pop(part) for part in self._parts(rows)] for rows in ranges)
            return [stack(some or [np.empty((0, self.shape[1]), self.dtype)]) for some in parts]
