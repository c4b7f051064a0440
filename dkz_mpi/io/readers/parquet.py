"""Parquet. A rank reads only the row groups that it is asked for, and only the chosen columns."""

from __future__ import annotations

from functools import lru_cache, partial
from typing import Any

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import quoted, reading
from dkz_mpi.io.readers.columns import Choice, choose_columns
from dkz_mpi.io.readers.contents import Contents, Selection
from dkz_mpi.io.readers.extras import library
from dkz_mpi.io.readers.frame import Frame
from dkz_mpi.io.readers.framing import as_contents, as_frame, wanted_columns
from dkz_mpi.io.readers.gaps import DROP, marked_numbers
from dkz_mpi.io.readers.levels import level_name
from dkz_mpi.io.readers.text.cells import Dialect
from dkz_mpi.io.readers.text.labels import (
    INDEX_NAME,
    KEY_NAME,
    OLD_INDEX,
    warn_of_key,
    warn_of_text,
)
from dkz_mpi.io.readers.text.outline import Outline
from dkz_mpi.io.readers.triplets import as_triplets, doubt_dense
from dkz_mpi.memory import require_memory
from dkz_mpi.phrases import printable
from dkz_mpi.system import Array

_VALUE_BYTES = 32  # as it is decoded, as a double, and in the copies that drop rows and make A
_FIRST_SAFE = 15  # an older pyarrow may unpickle what a file holds


class _File:
    """The schema of a file. Columns are numbered as in the frame's CSV, with its index first."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._arrow = library("pyarrow", "tables", path, "Parquet")
        if int(self._arrow.__version__.partition(".")[0]) < _FIRST_SAFE:
            raise InputError(f"{path}: this pyarrow is too old; pip install -U 'dkz_mpi[tables]'")
        self._parquet = library("pyarrow.parquet", "tables", path, "Parquet")
        with open(path, "rb") as source:
            file = self._parquet.ParquetFile(source)
            self._metadata, schema = file.metadata, file.schema_arrow
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        self.fields = sorted(schema, key=lambda field: field.name not in index)
        self.indices = sum(field.name in index for field in self.fields)
        # Never ask a group for its `column`: where that record is damaged, pyarrow aborts.
        groups = [self._metadata.row_group(at) for at in range(self._metadata.num_row_groups)]
        self.counts = [max(group.num_rows, 0) for group in groups]
        self._sizes = [group.total_byte_size for group in groups]

    def _type(self, column: int) -> Any:
        kind = self.fields[column].type
        return kind.value_type if self._arrow.types.is_dictionary(kind) else kind

    def is_a(self, column: int, *kinds: str) -> bool:
        """Whether a column has one of these kinds of type, by Arrow's names for them."""
        return any(getattr(self._arrow.types, f"is_{kind}")(self._type(column)) for kind in kinds)

    def is_numeric(self, column: int) -> bool:
        return self.is_a(column, "integer", "floating", "boolean", "decimal", "null")

    def counts_rows(self, column: int) -> bool:
        """Whether the first and last row groups fit a column of 0, 1, 2... or 1, 2, 3..."""
        if not (filled := [group for group, count in enumerate(self.counts) if count]):
            return False
        self.check_room([column])
        first, last = (self.numbers(self.read(filled[k], [column])[column], []) for k in (0, -1))
        end = first[0] + sum(self.counts)
        is_run = (np.diff(first) == 1).all() and (np.diff(last) == 1).all()
        return bool(first[0] in (0, 1) and is_run and last[-1] + 1 == end)

    def check_room(self, columns: list[int]) -> None:
        """Refuse a row group that could not be read whole. Its columns count as equally large."""
        sizes = [
            len(columns) * (_VALUE_BYTES * count + size // len(self.fields))
            for count, size in zip(self.counts, self._sizes, strict=True)
        ]
        advice = "write it with a smaller row_group_size"
        require_memory(max(sizes, default=0), f"{self.path}: its largest row group", advice)

    def read(self, group: int, columns: list[int]) -> dict[int, Any]:
        """Some columns of one row group. Text stays a dictionary, so that it does not swell."""
        names = [self.fields[column].name for column in columns]
        with open(self.path, "rb") as source:
            file = self._parquet.ParquetFile(
                source,
                metadata=self._metadata,
                read_dictionary=names,
                pre_buffer=False,
                page_checksum_verification=True,
            )
            table = file.read_row_group(group, names, use_threads=False)
        if names and table.num_rows != self.counts[group]:
            raise ValueError("a row group has another length than it states")
        return {at: table[name].combine_chunks() for at, name in zip(columns, names, strict=True)}

    def numbers(self, array: Any, marks: list[float]) -> Array:
        """The values of a column, with NaN for its gaps."""
        values = np.array(array.cast("float64", safe=False).to_numpy(zero_copy_only=False))
        if marks:
            with np.errstate(over="ignore"):
                codes = np.array(marks, "f" if array.type == self._arrow.float32() else "d")
            values[np.isin(values, codes)] = np.nan
        return values

    def levels(self, array: Any, marks: tuple[str, ...]) -> tuple[Array, list[str]]:
        """The number of each row's level, with NaN for a gap, and the names of the levels."""
        coded, names = array.dictionary_encode(), dict[str, int]()
        gaps = {"", *marks, *map(level_name, marked_numbers(marks))}
        numbers = [
            np.nan
            if value is None or value != value or (name := level_name(value)) in gaps
            else names.setdefault(name, len(names))
            for value in coded.dictionary.to_pylist()
        ]
        places = self.numbers(coded.indices, [])
        places[np.isnan(places)] = len(numbers)
        return np.array([*numbers, np.nan])[places.astype(np.intp)], list(names)


def _labels(file: _File, selection: Selection, found: Outline, settled: set[int]) -> set[int]:
    """The columns to skip, told from their types and names, so that few rows need be read."""
    labels = set()
    for at, name in enumerate(found.header or []):
        if at in settled:
            continue
        is_whole = file.is_a(at, "integer")
        is_count = at == 0 and is_whole and INDEX_NAME.fullmatch(name) and file.counts_rows(at)
        if at < file.indices or OLD_INDEX.fullmatch(name) or (is_count and found.width > 1):
            labels.add(at)
            found.notes.append(f"skipped {found.called(at)}, which labels the rows")
        elif not file.is_numeric(at):
            labels.add(at)
            found.notes.append(f"skipped {found.called(at)}, which holds no numbers")
            warn_of_text(selection, found, at)
        elif is_whole and KEY_NAME.fullmatch(name) and found.width > 1:
            warn_of_key(selection, found, at, name)
    return labels


def _check_types(file: _File, selection: Selection, found: Outline, choice: Choice) -> None:
    names = found.header or []
    for at in wanted_columns(selection, choice):
        where, kind = f"{file.path}: {found.called(at)}", printable(str(file.fields[at].type))
        if names.count(names[at]) > 1:
            raise InputError(f"{where} has the name of another; rename one of them")
        if file.is_a(at, "nested"):
            raise InputError(f"{where} holds {quoted(kind)}; --drop-columns leaves a column out")
        if not (at in choice.categories or file.is_numeric(at)):
            advice = "; --categories makes dummies of it" * (at in choice.kept)
            raise InputError(f"{where} holds {kind}, not numbers{advice * (not selection.vector)}")


def _frame(file: _File, selection: Selection, found: Outline, choice: Choice, group: int) -> Frame:
    wanted, marks, levels = wanted_columns(selection, choice), selection.flags.missing, {}
    with reading(file.path, "Parquet"):
        arrays = file.read(group, list(wanted))
        values = np.empty((file.counts[group], len(wanted)))
        for place, (at, allow) in enumerate(wanted.items()):
            if at in choice.categories:
                column, levels[at] = file.levels(arrays.pop(at), marks)
            else:
                column = file.numbers(arrays.pop(at), marked_numbers(marks))
            if (bad := allow.refuses(column)).any():
                row, fault = int(bad.argmax()), "missing" + f"; {DROP}" * (not selection.vector)
                raise InputError(
                    f"{file.path}, {found.place(sum(file.counts[:group]) + row)}, "
                    f"{found.called(at)}: the value is "
                    + (fault if np.isnan(column[row]) else "infinite")
                )
            values[:, place] = column
        return as_frame(selection, found, choice, values, levels)


def read(selection: Selection) -> Contents:
    """Open a Parquet file. Its rows are read when they are asked for."""
    path, flags = selection.path, selection.flags
    if not selection.vector and (flags.skip_rows or flags.header is False):
        flag = "--skip-rows" if flags.skip_rows else "--header no"
        raise InputError(f"{path}: is Parquet, which has names and no other lines, so drop {flag}")
    with reading(path, "Parquet"):
        file = _File(path)
        if not (names := [field.name for field in file.fields]):
            raise InputError(f"{path}: has no columns")
        rows = sum(file.counts)
        require_memory(selection.row_bytes * rows, f"{path}: the vectors for {rows:,} equations")
        found = Outline(Dialect(None), [], len(names), range(len(names)), names)
        choice = choose_columns(selection, found, partial(_labels, file))
        _check_types(file, selection, found, choice)
        file.check_room(list(wanted_columns(selection, choice)))
    doubt_dense(selection, found, choice, np.empty((0, 0)))
    frames = lru_cache(1)(partial(_frame, file, selection, found, choice))
    contents = as_contents(
        selection, found, choice, file.counts, frames, np.dtype(float), sliced=True
    )
    if flags.triplets:
        as_triplets(contents, selection, found)
    return contents
