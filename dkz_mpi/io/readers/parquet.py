"""Parquet. A rank reads only its share of the row groups, and only the chosen columns."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import library, quoted, reading
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.triplets import read_triplets
from dkz_mpi.io.selection import Selection
from dkz_mpi.io.tables.cells import marked_numbers
from dkz_mpi.io.tables.grid import TOP, Grid, TextColumn
from dkz_mpi.io.tables.table import Table
from dkz_mpi.memory import require_memory
from dkz_mpi.system import Array, share

_VALUE_BYTES = 32  # as it is decoded, as a double, and in the copies that drop rows and make A
_FIRST_SAFE = 15  # an older pyarrow may unpickle what a file holds


def _as_text(value: object) -> str:
    return "" if value is None or value != value else str(value).strip()


class _ParquetGrid(Grid):
    """Columns are numbered as in the frame's CSV, with those of its index first."""

    is_typed = True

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
        self._edges = np.cumsum([0, *(max(group.num_rows, 0) for group in groups)]).tolist()
        self._sizes = [group.total_byte_size for group in groups]
        self.length = rows = self._edges[-1]
        for found in (entry for entry in index if isinstance(entry, dict)):
            span = range(found["start"], found["stop"], found["step"])
            self.index = span if len(span) == rows else None
        if not selection.vector or selection.length == rows - selection.flags.skip_footer:
            self.length = max(rows - selection.flags.skip_footer, 0)
        self.sliced = rows > TOP  # a short table is judged as a whole, by one rank
        self.share(1, 0)

    def share(self, parts: int, part: int) -> None:
        self._groups = groups = share(len(self._sizes), parts, part)
        self.rows = range(self.length)[self._edges[groups.start] : self._edges[groups.stop]]

    def _is_a(self, column: int, *kinds: str) -> bool:
        """Whether a column has one of these kinds of type, by Arrow's names for them."""
        types, kind = self._arrow.types, self._fields[column].type
        kind = kind.value_type if types.is_dictionary(kind) else kind
        return any(getattr(types, f"is_{name}")(kind) for name in kinds)

    def check_columns(self, table: Table) -> None:
        """Refuse columns that cannot play their roles."""
        wanted, names = [*table.numeric, *table.grouping], self.header or []
        numeric = set(table.numeric)
        for at in wanted:
            where, kind = f"{self.path}: {self.called(at)}", quoted(str(self._fields[at].type))
            if names.count(names[at]) > 1:
                raise InputError(f"{where} has the name of another; rename one of them")
            if self._is_a(at, "nested"):
                raise InputError(f"{where} holds {kind}; --drop-columns leaves a column out")
            is_numeric = self._is_a(at, "integer", "floating", "boolean", "decimal", "null")
            if at in numeric and not is_numeric:
                advice = "; --drop-columns leaves a column out, --categories makes dummies of it"
                is_of_a = at in table.kept and not table.selection.vector
                raise InputError(f"{where} holds {kind}, not numbers{advice if is_of_a else ''}")

    def _arrays(self, groups: range, columns: Sequence[int]) -> Iterator[Any]:
        """Some row groups of each column. Text stays a dictionary, so that it does not swell."""
        names = [self._fields[column].name for column in columns]
        rows = self._edges[groups.stop] - self._edges[groups.start]
        size = _VALUE_BYTES * rows + sum(self._sizes[at] for at in groups) // len(self._fields)
        advice = "spread it over more ranks, with a row_group_size that gives each some"
        require_memory(len(names) * size, f"{self.path}: this rank's row groups", advice)
        with open(self.path, "rb") as source:
            file = self._parquet.ParquetFile(
                source,
                metadata=self._metadata,
                read_dictionary=names,
                pre_buffer=False,
                page_checksum_verification=True,
            )
            for name in names:
                column = file.read_row_groups(groups, [name], use_threads=False)[name]
                if len(column) != rows:
                    raise ValueError("a row group has another length than it states")
                yield column.combine_chunks()

    def top(self, column: int) -> list[str]:
        if self._is_a(column, "nested"):
            return []
        groups = range(bisect_left(self._edges, min(TOP, self.length)))
        with reading(self.path, "Parquet"):
            (array,) = self._arrays(groups, [column])
            return [*map(_as_text, array[: min(TOP, self.length)].to_pylist())]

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

    def read(self, numbers: Sequence[int], texts: Sequence[int]) -> tuple[Array, list[TextColumn]]:
        rows, columns = len(self.rows), list[Any]()
        with reading(self.path, "Parquet"):
            for slot, array in enumerate(self._arrays(self._groups, [*numbers, *texts])):
                convert = self._numbers if slot < len(numbers) else self._texts
                columns.append(convert(array[:rows]))
            values = np.column_stack([np.empty((rows, 0)), *columns[: len(numbers)]])
        return values, columns[len(numbers) :]


def read(selection: Selection) -> Contents | Table:
    """Open a Parquet file. Its rows are read when they are asked for."""
    path, flags = selection.path, selection.flags
    if not selection.vector and (flags.skip_rows or flags.header is False):
        flag = "--skip-rows" if flags.skip_rows else "--header no"
        raise InputError(f"{path}: is Parquet, which has names and no other lines, so drop {flag}")
    with reading(path, "Parquet"):
        grid = _ParquetGrid(selection)
        if not grid.columns:
            raise InputError(f"{path}: has no columns")
        grid.check_columns(table := Table(selection, grid))
    return read_triplets(table) if flags.triplets else table
