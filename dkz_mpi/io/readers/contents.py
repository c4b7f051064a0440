"""What a reader finds in a file."""

from __future__ import annotations

from dataclasses import dataclass, field

from dkz_mpi.io.readers.stored import Stored
from dkz_mpi.io.tables.table import Table


@dataclass
class Contents:
    """The matrix or vector that was selected, and what came with it."""

    A: Stored
    b: Stored | None = None
    notes: list[str] = field(default_factory=list)
    columns: list[str] | None = None  # the names of those of ``A``, fit to be printed
    side_names: list[str] | None = None  # the same for ``b``
    table: Table | None = None  # if so, its rows are not to be used until it has been checked
    weights: Stored | None = None  # the column of that table that the weights name
    reader: tuple[int, int] = (1, 0)  # how many ranks have the file open, and which this is
    first_index: int | None = None  # 0 or 1, if the highest index is all that gives the width
    is_private: bool = False  # whether some rank cannot see the file
