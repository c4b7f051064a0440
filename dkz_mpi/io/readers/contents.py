"""What a reader finds in a file."""

from __future__ import annotations

from dataclasses import dataclass, field

from dkz_mpi.io.readers.stored import Stored


@dataclass
class Contents:
    """The matrix or vector that was selected, and what came with it.

    ``carried`` has further columns with an entry for each row: the "weights", the hashes of the
    "clusters", and the "origins" of rows that may have been dropped or moved, counted from 0.
    """

    A: Stored
    b: Stored | None = None
    notes: list[str] = field(default_factory=list)
    columns: list[str] | None = None  # the names of those of ``A``, fit to be printed
    side_names: list[str] | None = None  # the same for ``b``
    carried: dict[str, Stored] = field(default_factory=dict)
    first_index: int | None = None  # 0 or 1, if the highest index is all that gives the width
