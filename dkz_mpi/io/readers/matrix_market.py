"""Matrix Market: every object, format, field and symmetry, read a block of lines at a time."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.inputs.matrices import index_dtype
from dkz_mpi.io.faults import quoted
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.stored import InMemory, check_width
from dkz_mpi.io.readers.triangles import Entries, Mirror, assemble, checked_indices
from dkz_mpi.io.selection import Allow, Selection
from dkz_mpi.io.text.decode import Text
from dkz_mpi.io.text.number_lines import data_lines, parse_lines
from dkz_mpi.memory import require_memory
from dkz_mpi.phrases import plural
from dkz_mpi.system import Array

BANNER = re.compile(r"^[ \t]*%+[ \t]*MatrixMarket[ \t]+((?:matrix|vector)\b.*)", re.I | re.M)
_EXAMPLE = "%%MatrixMarket matrix coordinate real general"
_VALUES = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")


class MatrixMarket:
    """An open file whose header has been read. `entries` reads the rest."""

    def __init__(self, text: Text, allow: Allow = Allow.FINITE) -> None:
        self.path, self._allow = text.path, allow
        self.notes: list[str] = []
        rest = text.blocks()
        _, block = next(rest, (1, ""))
        banner = BANNER.search(block)
        if banner is None:
            raise InputError(f"{self.path}, line 1: lacks a banner such as '{_EXAMPLE}'")
        line = block.count("\n", 0, banner.start()) + 1
        if block[: banner.start()].strip():
            self.notes.append(
                f"{self.path}: skipped the {plural(line - 1, 'line')} above the banner"
            )
        self._read_banner(banner[1].lower().split(), f"{self.path}, line {line}")
        self._blocks = itertools.chain([(line, block[banner.end() :])], rest)
        self._read_size()

    def _read_banner(self, words: list[str], where: str) -> None:
        if len(words) == 3:
            words.append("general")
        if len(words) != 4:
            raise InputError(f"{where}: the banner must have five words, as in '{_EXAMPLE}'")
        for word, known in zip(
            words[1:], [("coordinate", "array"), _VALUES, _SYMMETRIES], strict=True
        ):
            if word not in known:
                raise InputError(f"{where}: {quoted(word)} is not one of {', '.join(known)}")
        self.flat, self.sparse = words[0] == "vector", words[1] == "coordinate"
        self._values, self.symmetry = _VALUES[words[2]], words[3]
        self.dtype = np.dtype(complex if self._values == 2 else float)
        if not (self.sparse or self._values):
            raise InputError(f"{where}: a pattern file must have the coordinate format")

    def _read_size(self) -> None:
        for first, block in self._blocks:
            if found := next(data_lines(block, first), None):
                break
        else:
            raise InputError(f"{self.path}: is truncated: it ends before the line with the sizes")
        line, words = found
        where = f"{self.path}, line {line}"
        names = ["length"] if self.flat else ["rows", "columns"]
        if self.sparse:
            names.append("entries")
        if len(words) != len(names) or not all(re.fullmatch(r"\+?[0-9]{1,30}", w) for w in words):
            raise InputError(
                f"{where}: expected the sizes ({', '.join(names)}), not {quoted(' '.join(words))}"
            )
        sizes = [int(word) for word in words]
        self.shape = m, n = sizes[0], 1 if self.flat else sizes[1]
        self._mirror = Mirror(self.symmetry, self.shape, where)
        self._skip = 1 if self.symmetry == "skew-symmetric" else 0  # diagonals that are not stored
        dense = m * n if self.symmetry == "general" else n * (n + 1) // 2 - n * self._skip
        self.count = sizes[-1] if self.sparse else dense
        self.most = self.count * (1 if self.symmetry == "general" else 2)  # with mirror images
        self.announced = f"{where}: {m} x {n} with {plural(self.count, 'entry', 'entries')}"
        check_width(n, where)
        if not self.sparse:  # a row is as long as x
            require_memory(8 * n, f"{self.announced}: the unknowns alone")
        body = "".join(block.split("\n", line - first + 1)[line - first + 1 :])
        self._blocks = itertools.chain([(line + 1, body)], self._blocks)

    def _place(self, block: str, first: int, entry: int) -> str:
        line, _ = next(itertools.islice(data_lines(block, first), entry, None))
        return f"{self.path}, line {line}"

    def _array_positions(self, done: int, count: int) -> list[Array]:
        """Rows and columns of consecutive values of the array format, which runs down columns."""
        at, (m, n) = np.arange(done, done + count), self.shape
        if self.symmetry == "general":
            return [at % max(m, 1), at // max(m, 1)]
        starts = np.concatenate([[0], np.arange(n - self._skip, 0, -1).cumsum()])
        columns = np.searchsorted(starts, at, "right") - 1
        return [at - starts[columns] + columns + self._skip, columns]

    def _parse(self, block: str, first: int, done: int) -> Entries:
        indices = (1 if self.flat else 2) if self.sparse else 0
        table = parse_lines(block, first, self.path, indices, self._values)
        count, place = len(table[0]), partial(self._place, block, first)
        if done + count > self.count:
            raise InputError(
                f"{place(self.count - done)}: more entries than the {self.count} announced"
            )
        values = np.ones(count, self.dtype)
        for part, column in zip((values.real, values.imag), table[indices:], strict=False):
            part[:] = column
        bad = self._allow.refuses(values)
        if bad.any():
            kind = "NaN" if np.isnan(values[bad][0]) else "infinite"
            raise InputError(f"{place(int(bad.argmax()))}: the value is {kind}")
        if self.sparse:
            given = [*table[:indices], np.ones(count)][:2]
            rows, columns = checked_indices(given, self.shape, 1, place)
        else:
            rows, columns = self._array_positions(done, count)
        self._done = done + count
        return self._mirror.complete(Entries(rows, columns, values), place)

    def entries(self) -> Iterator[Entries]:
        """The checked entries of both triangles, a block of the file at a time."""
        self._done = line = 0
        for first, block in self._blocks:
            yield self._parse(block, first, self._done)
            line = first + block.count("\n", 0, -1)
        if self._done < self.count:
            raise InputError(
                f"{self.path}, line {line}: the file is truncated: it ends after {self._done} "
                f"of the {self.count} entries announced"
            )


def read(selection: Selection, text: Text) -> Contents:
    """Read a Matrix Market file to its end."""
    file = MatrixMarket(text, selection.allow)
    (m, n), size = file.shape, file.dtype.itemsize
    advice = "if that is right, cut it into shards with python -m dkz_mpi.split"
    if file.sparse:
        require_memory(file.most * (2 * size + 12) + 16 * m, file.announced, advice)
        index = index_dtype(m, n)
        found, filled = Entries(*(np.empty(file.most, t) for t in (index, index, file.dtype))), 0
        for entries in file.entries():
            for whole, part in zip(found, entries, strict=True):
                whole[filled : filled + len(part)] = part
            filled += len(entries.values)
        matrix, notes = assemble(file.path, file.shape, Entries(*(a[:filled] for a in found)))
    else:
        require_memory(m * max(n, 1) * size, file.announced, advice)
        dense = np.zeros(file.shape, file.dtype)
        for rows, columns, values in file.entries():
            dense[rows, columns] = values
        matrix, notes = InMemory(file.path, dense), []
    matrix.flat = file.flat
    return Contents(matrix, notes=file.notes + notes)
