"""What a reader finds in a file."""

from __future__ import annotations

from dataclasses import dataclass, field

from dkz_mpi.io.readers.stored import Stored
from dkz_mpi.system import Array


@dataclass
class Contents:
    """The matrix or vector that was selected, and what came with it.

    ``origins`` are the numbers that its rows have in the table, or had in the file that was split.
    Unless rows were dropped or moved, it is just the first.
    """

    A: Stored
    b: Stored | None = None
    notes: list[str] = field(default_factory=list)
    columns: list[str] | None = None  # the names of those of ``A``, fit to be printed
    side_names: list[str] | None = None  # the same for ``b``
    weights: Stored | None = None  # the column of a table that the weights name
    origins: Array | int = 0
    first_index: int | None = None  # 0 or 1, if the highest index is all that gives the width
