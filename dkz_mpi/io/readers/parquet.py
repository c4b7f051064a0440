"""Parquet. A rank reads only the row groups that it is asked for, and only the chosen columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import library, quoted, reading
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.table_rows import table_contents
from dkz_mpi.io.readers.triplets import read_triplets, refuse_triplet_header
from dkz_mpi.io.selection import Selection
from dkz_mpi.io.tables.cells import marked_numbers
from dkz_mpi.io.tables.grid import TOP, Grid, TextColumn
from dkz_mpi.io.tables.table import Table
from dkz_mpi.memory import require_memory
from dkz_mpi.system import Array

_VALUE_BYTES = 32  # as it is decoded, as a double, and in the copies that drop rows and make A
_FIRST_SAFE = 15  # an older pyarrow may unpickle what a file holds


def _as_text(value: object) -> str:
    return "" if value is None or value != value else str(value).strip()


class _ParquetGrid(Grid):
    """Columns are numbered as in the frame's CSV, with those of its index first."""

    sliced = is_typed = True

    def __init__(self, selection: Selection) -> None:
        self.path, self.notes = selection.path, []
        self._marks = marked_numbers(selection.flags.missing)
        self._arrow = library("pyarrow", "tables", self.path, "Parquet")
        if int(self._arrow.__version__.partition(".")[0]) < _FIRST_SAFE:
            raise InputError(f"{self.path}: this pyarrow is too old; pip install -U pyarrow")
        self._parquet = library("pyarrow.parquet", "tables", self.path, "Parquet")
        with open(self.path, "rb") as source:
            file = self._parquet.ParquetFile(source)
            self._metadata, schema = file.metadata, file.schema_arrow
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        self._fields = sorted(schema, key=lambda field: field.name not in index)
        self.header = [field.name for field in self._fields]
        self.columns = range(len(self._fields))
        self.index_columns = sum(field.name in index for field in self._fields)
        # Never ask a group for its `column`: where that record is damaged, pyarrow aborts.
        groups = [self._metadata.row_group(at) for at in range(self._metadata.num_row_groups)]
        self._stated = [max(group.num_rows, 0) for group in groups]
        self._sizes = [group.total_byte_size for group in groups]
        rows = sum(self._stated)
        for found in (entry for entry in index if isinstance(entry, dict)):
            span = range(found["start"], found["stop"], found["step"])
            self.index = span if len(span) == rows else None
        if not selection.vector or selection.length == rows - selection.flags.skip_footer:
            rows = max(rows - selection.flags.skip_footer, 0)
        self.counts = np.diff(np.cumsum([0, *self._stated]).clip(max=rows)).tolist()

    def _is_a(self, column: int, *kinds: str) -> bool:
        """Whether a column has one of these kinds of type, by Arrow's names for them."""
        types, kind = self._arrow.types, self._fields[column].type
        kind = kind.value_type if types.is_dictionary(kind) else kind
        return any(getattr(types, f"is_{name}")(kind) for name in kinds)

    def check_columns(self, table: Table) -> None:
        """Refuse columns that cannot play their roles, or could not be read a group at a time."""
        wanted, names = [*table.numeric, *table.categories], self.header or []
        for at in wanted:
            where, kind = f"{self.path}: {self.called(at)}", quoted(str(self._fields[at].type))
            if names.count(names[at]) > 1:
                raise InputError(f"{where} has the name of another; rename one of them")
            if self._is_a(at, "nested"):
                raise InputError(f"{where} holds {kind}; --drop-columns leaves a column out")
            is_numeric = self._is_a(at, "integer", "floating", "boolean", "decimal", "null")
            if not (is_numeric or at in table.categories):
                advice = "; --drop-columns leaves a column out, --categories makes dummies of it"
                is_of_a = at in table.kept and not table.selection.vector
                raise InputError(f"{where} holds {kind}, not numbers{advice if is_of_a else ''}")
        self._check_room(len(wanted) + len(table.labels))

    def _check_room(self, columns: int) -> None:
        """Columns count as equally large."""
        sizes = [
            columns * (_VALUE_BYTES * count + size // len(self._fields))
            for count, size in zip(self._stated, self._sizes, strict=True)
        ]
        advice = "write it with a smaller row_group_size"
        require_memory(max(sizes, default=0), f"{self.path}: its largest row group", advice)

    def _arrays(self, group: int, columns: Sequence[int]) -> list[Any]:
        """Some columns of one row group. Text stays a dictionary, so that it does not swell."""
        names = [self._fields[column].name for column in columns]
        with open(self.path, "rb") as source:
            file = self._parquet.ParquetFile(
                source,
                metadata=self._metadata,
                read_dictionary=names,
                pre_buffer=False,
                page_checksum_verification=True,
            )
            table = file.read_row_group(group, names, use_threads=False)
        if names and table.num_rows != self._stated[group]:
            raise ValueError("a row group has another length than it states")
        return [table[name].combine_chunks()[: self.counts[group]] for name in names]

    def top(self, column: int) -> list[str]:
        cells: list[str] = []
        if not self._is_a(column, "nested"):
            self._check_room(1)
            for group in range(len(self.counts)):
                if len(cells) < TOP:
                    with reading(self.path, "Parquet"):
                        values = self._arrays(group, [column])[0][: TOP - len(cells)]
                        cells += map(_as_text, values.to_pylist())
        return cells

    def _numbers(self, array: Any) -> Array:
        if self._arrow.types.is_decimal(array.type):  # a direct cast is not rounded correctly
            array = array.cast("string")
        values = np.array(array.cast("float64", safe=False).to_numpy(zero_copy_only=False))
        if self._marks:
            width = {"halffloat": np.float16, "float": np.float32}.get(str(array.type), np.float64)
            with np.errstate(over="ignore"):
                values[np.isin(values, np.array(self._marks, width))] = np.nan
        return values

    def _texts(self, array: Any) -> TextColumn:
        coded = array.dictionary_encode()
        texts = [*map(_as_text, coded.dictionary.to_pylist())]
        codes = coded.indices.cast("int64").fill_null(len(texts)).to_numpy()
        return TextColumn(codes, [*texts, ""] if coded.null_count else texts)

    def read(
        self, group: int, numbers: Sequence[int], texts: Sequence[int]
    ) -> tuple[Array, list[TextColumn]]:
        with reading(self.path, "Parquet"):
            arrays = self._arrays(group, [*numbers, *texts])
            values = np.empty((self.counts[group], len(numbers)))
            for slot in range(len(numbers)):
                values[:, slot] = self._numbers(arrays.pop(0))
            return values, [*map(self._texts, arrays)]


def read(selection: Selection) -> Contents:
    """Open a Parquet file. Its rows are read when they are asked for."""
    path, flags = selection.path, selection.flags
    if not selection.vector and (flags.skip_rows or flags.header is False):
        flag = "--skip-rows" if flags.skip_rows else "--header no"
        raise InputError(f"{path}: is Parquet, which has names and no other lines, so drop {flag}")
    with reading(path, "Parquet"):
        grid = _ParquetGrid(selection)
        if not grid.columns:
            raise InputError(f"{path}: has no columns")
        rows = sum(grid.counts)
        require_memory(selection.row_bytes * rows, f"{path}: the vectors for {rows:,} equations")
        refuse_triplet_header(selection, grid.header)
        grid.check_columns(table := Table(selection, grid))
    return read_triplets(table) if flags.triplets else table_contents(table)
