"""The names of a data frame's columns, which go with the unknowns."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Sequence
from typing import Any

from dkz_mpi.inputs.warn import warn

Names = tuple[str, ...] | None


def column_names(A: Any) -> Names:
    """Those of pandas, Polars or Arrow. Columns that are only numbered have none."""
    columns = getattr(A, "column_names", None) or getattr(A, "columns", None)
    if columns is None or callable(columns) or not hasattr(columns, "__len__"):
        return None
    names = tuple(map(str, columns))
    return None if names == tuple(map(str, range(len(names)))) else names


def mark(names: Names) -> int | None:
    """A checksum, for the ranks to compare."""
    return zlib.crc32(repr(names).encode(errors="replace")) if names else None


def common_names(
    names: Names, marks: Sequence[int | None], broadcast: Callable[[Names, int], Names]
) -> Names:
    """Those of the first rank that has any, given each rank's `mark`. Collective."""
    if len(set(marks)) == 1:
        return names
    first, *others = (k for k, found in enumerate(marks) if found is not None)
    common = broadcast(names, first)
    if odd := [k for k in others if marks[k] != marks[first]]:
        warn(
            f"the columns of A have other names on rank {odd[0]} than on rank {first}, or another "
            "order; they are matched by position"
        )
    return common
