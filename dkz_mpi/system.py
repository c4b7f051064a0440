"""Rows of a system, and the sources that hand them to ranks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = "Array | csr_array[Any, tuple[int, int]]"


class Rows(NamedTuple):
    """Consecutive equations of a system. ``start`` is the global number of the first.

    ``b`` is flat, or has a column for each of several right-hand sides.
    """

    start: int
    A: Matrix
    b: Array


class Source(Protocol):
    """A system that no rank has loaded yet. Its attributes are the same on every rank."""

    @property
    def shape(self) -> tuple[int, int]:
        """Equations and unknowns of the whole system."""

    @property
    def notes(self) -> Sequence[str]:
        """What the user should be told: lines skipped, rows dropped."""

    @property
    def held(self) -> Sequence[Sequence[range]] | None:
        """The rows of each rank, where they cannot move. None if any rank can load any row."""

    def balance(self, parts: int) -> Sequence[int]:
        """Row counts of ``parts`` consecutive blocks of about equal work. Collective."""

    def load(self, ranges: Sequence[range]) -> list[Rows]:
        """This rank's rows, one entry for each of its non-empty ranges. Collective; works once."""


class FileSource(Source, Protocol):
    """A system in files. The names have escapes in place of control characters."""

    @property
    def sides(self) -> int:
        """The number of right-hand sides."""

    @property
    def side_names(self) -> Sequence[str] | None:
        """The name of each right-hand side, if a table's header gave them."""

    @property
    def column_names(self) -> Sequence[str] | None:
        """The name of each column of A, if a table has a header, an intercept or dummies."""

    def load_weights(self, spec: str, ranges: Sequence[range]) -> list[Array]:
        """A finite entry for each row that `load` gives. Collective; may add to the notes."""

    def rows_in_files(self, rows: Array) -> Array:
        """Where some rows of the system stand among those of their file, from 0. Collective.

        Rows that were dropped for their gaps count. For shards it is the file that was split.
        """


def even_counts(total: int, parts: int) -> list[int]:
    """Split ``total`` rows into ``parts`` counts, the larger ones first."""
    size, extra = divmod(total, parts)
    return [size + 1 if part < extra else size for part in range(parts)]


def share(total: int, parts: int, part: int) -> range:
    """One of the consecutive ranges that have the `even_counts`."""
    size, extra = divmod(total, parts)
    return range(size * part + min(part, extra), size * (part + 1) + min(part + 1, extra))


def row_sums(A: Matrix) -> Array:
    """``A @ ones`` in double precision, each entry independent of the rows around it."""
    dtype = np.result_type(A.dtype, np.float64)
    if isinstance(A, np.ndarray):
        return np.asarray(A.sum(axis=1, dtype=dtype))
    ones = type(A)((A.data, np.zeros_like(A.indices), A.indptr), (A.shape[0], 1))
    return np.asarray(ones @ np.ones(1, dtype))


def scramble(words: Array) -> Array:
    """Spread each bit of 64-bit words over all of it (the finaliser of SplitMix64)."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(words ^ (words >> np.uint64(31)))
