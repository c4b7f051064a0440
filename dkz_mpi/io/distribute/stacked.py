"""A matrix whose rows lie in one file or in several, each open on some of the ranks."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import NamedTuple

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.inputs.matrices import stack
from dkz_mpi.io.distribute.transfer import receive_block, send_block
from dkz_mpi.io.readers.stored import Stored, finite_rows
from dkz_mpi.io.selection import Allow
from dkz_mpi.memory import require_memory
from dkz_mpi.system import Matrix, even_counts

_Part = tuple[int, int, int]  # a file, and the start and the stop of some rows within it
_Reader = Callable[[Stored, int, int], Matrix]


class Piece(NamedTuple):
    """What every rank knows of one file."""

    where: str
    shape: tuple[int, int]
    entries: int
    sparse: bool
    entry_bytes: int
    is_complex: bool


def _describe(stored: Stored) -> Piece:
    entries, size = stored.entries_before(stored.shape[0]), stored.dtype.itemsize
    if stored.sparse:
        size += 4  # its index
    is_complex = stored.dtype.kind == "c"
    return Piece(stored.where, stored.shape, entries, stored.sparse, size, is_complex)


class StackedFiles:
    """Files stacked by number. ``mine`` are those this rank has open. Making one is collective.

    ``spans`` are the global rows of each file, and ``readers`` the ranks that have it open.
    """

    def __init__(self, world: World, mine: dict[int, Stored]) -> None:
        self._world, self.mine = world, mine
        with world.together():
            described = {number: _describe(stored) for number, stored in mine.items()}
        found: dict[int, Piece] = {}
        readers: dict[int, list[int]] = {}
        for rank, pieces in enumerate(world.allgather(described)):
            for number, piece in pieces.items():
                found.setdefault(number, piece)
                readers.setdefault(number, []).append(rank)
        self.numbers = sorted(found)
        self.pieces = [found[number] for number in self.numbers]
        self.readers = [readers[number] for number in self.numbers]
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
            if span.start >= rows.stop:
                break
            if span:
                stop = min(rows.stop, span.stop)
                yield at, max(rows.start, span.start) - span.start, stop - span.start

    def _bytes(self, ranges: Sequence[range]) -> int:
        """The size of some rows, taking the entries of a sparse file as evenly spread."""
        return sum(
            piece.entries * piece.entry_bytes * (stop - start) // piece.shape[0]
            for rows in ranges
            for at, start, stop in self._parts(rows)
            for piece in [self.pieces[at]]
        )

    def _check_room(self, asked: Sequence[Sequence[range]]) -> None:
        hosts, rank = self._world.hosts, self._world.rank
        here = [ranges for host, ranges in zip(hosts, asked, strict=True) if host == hosts[rank]]
        own = self._bytes(asked[rank])
        require_memory(
            own,
            f"{self.pieces[0].where}: the rows that {hosts[rank]} is to hold",
            "spread the ranks over more machines",
            neighbours=sum(map(self._bytes, here)) - own,
        )

    def _exchange(self, asked: Sequence[Sequence[range]], read: _Reader) -> dict[_Part, Matrix]:
        """Send rows to the ranks that cannot read them. All go through one list, in its order."""
        world, received = self._world, {}
        failure: Exception | None = None
        readers = list(map(set, self.readers))
        for rank, ranges in enumerate(asked):
            for part in (part for rows in ranges for part in self._parts(rows)):
                at, start, stop = part
                reader, block = self.readers[at][0], None
                if world.rank not in (reader, rank) or rank in readers[at]:
                    continue
                if world.rank == reader:
                    try:
                        block = None if failure else read(self.mine[at], start, stop)
                    except Exception as error:  # the others wait for their turn, so carry on
                        failure = error
                    send_block(world, block, rank)
                    continue
                try:
                    if (block := receive_block(world, reader)) is not None:
                        received[part] = block
                except MemoryError:
                    failure = InputError(f"{self.pieces[at].where}: no memory for this rank's rows")
        world.agree(failure)
        return received

    def _read_own(self, ranges: Sequence[range], read: _Reader) -> dict[_Part, Matrix]:
        """Take this rank's rows from the files it has open, and let go of those."""
        parts: dict[int, list[_Part]] = {}
        for part in (part for rows in ranges for part in self._parts(rows)):
            parts.setdefault(part[0], []).append(part)
        blocks = {}
        while self.mine:
            at, stored = self.mine.popitem()
            own = parts.get(at, [])
            # A view would keep alive the rows that have gone to other ranks.
            gone = stored.shape[0] > sum(stop - start for _, start, stop in own)
            for part in own:
                block = read(stored, *part[1:])
                blocks[part] = block.copy() if gone and not stored.sliced else block
        return blocks

    def fetch(self, ranges: Sequence[range], allow: Allow = Allow.FINITE) -> list[Matrix]:
        """The rows of each of this rank's non-empty ranges, checked. Collective; works once."""
        read = partial(finite_rows, allow=allow)
        asked = self._world.allgather(list(ranges))
        with self._world.together():
            self._check_room(asked)
        blocks = self._exchange(asked, read)
        with self._world.together():
            blocks |= self._read_own(ranges, read)
            return [stack([blocks.pop(part) for part in self._parts(rows)]) for rows in ranges]
