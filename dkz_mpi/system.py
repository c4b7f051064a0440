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


class RowNumbering(NamedTuple):
    """Where a rank's rows stand in the user's files, stacked in order. Dropped rows count.

    Shards count as the one file that was split.
    """

    places: Array  # of this rank's rows, from 0
    starts: Sequence[int]  # the place at which each file begins, and then the number of all
    own: Sequence[int] = ()  # the numbers of the files that this rank reads, if one is a site's
    is_private: bool = False  # whether any site's A, b or weights are in a private file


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

    @property
    def weights(self) -> list[Array] | None:
        """After `load`: a finite weight for each row of each of its blocks, if there are any."""

    @property
    def clusters(self) -> Array | None:
        """After `load`: a hash of the cluster of each of its rows, if there are clusters."""

    @property
    def numbering(self) -> RowNumbering:
        """After `load`: where its rows stand in the files."""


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
