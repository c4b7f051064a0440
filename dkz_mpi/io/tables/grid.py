"""The cells of a table, as each format hands them over."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dkz_mpi.io.faults import quoted
from dkz_mpi.io.tables.marks import MarkEvidence
from dkz_mpi.system import Array

TOP = 1000  # rows that suggest what a column holds; all rows must then bear it out


class TextColumn(NamedTuple):
    """A column of text, of which row i has ``texts[codes[i]]``."""

    codes: Array
    texts: list[str]

    def find(self, pattern: re.Pattern[str], rows: Array) -> tuple[int, str] | None:
        """The first row that has a matching text, among those marked in ``rows``, and that text."""
        matching = [code for code, text in enumerate(self.texts) if pattern.fullmatch(text)]
        found = np.flatnonzero(np.isin(self.codes, matching) & rows)
        return (int(found[0]), self.texts[self.codes[found[0]]]) if len(found) else None


class Grid(ABC):
    """Cells in ``columns``, under a ``header`` or none, in ``length`` rows.

    This rank reads the ``rows``, and counts them from 0.
    """

    path: str
    header: list[str] | None
    columns: range
    length: int
    rows: range
    notes: list[str]
    sliced = False  # whether each rank can read its own rows, after `share`
    is_typed = False  # whether the format itself tells a gap from the text NA
    index_columns = 0  # the first columns, if the format says that they are a frame's index
    index: range | None = None  # a frame's index, if the format keeps it in no column
    ends_in_separator = False  # whether the rows go on, with empty cells, past the columns
    evidence: MarkEvidence | None = None  # of the decimal mark, in text
    decimal = "."

    @abstractmethod
    def top(self, column: int) -> list[str]:
        """The cells of a column's first rows, as text."""

    @abstractmethod
    def read(self, numbers: Sequence[int], texts: Sequence[int]) -> tuple[Array, list[TextColumn]]:
        """Some columns as numbers, with NaN for a gap, and some as text."""

    def share(self, parts: int, part: int) -> None:  # noqa: B027
        """Narrow the ``rows`` to one of so many parts, if the grid is ``sliced``."""

    def release(self) -> None:  # noqa: B027
        """Free what was kept for `read`, which has been called."""

    def placed_notes(self) -> list[str]:
        """The notes, each with the name of the file."""
        return [type(note)(f"{self.path}: {note}") for note in self.notes]

    def place(self, row: int) -> str:
        """The file and a row, counted from 0, as messages name them."""
        return f"{self.path}, row {self.rows.start + row + 1}"

    def gap(self, row: int, column: int) -> str:
        """What a message says of a cell that has no value."""
        return "the value is missing"

    def called(self, column: int) -> str:
        """A column, as messages name it."""
        name = self.header and self.header[column]
        return f"column {column + 1} ({quoted(name)})" if name else f"column {column + 1}"
