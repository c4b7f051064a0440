"""The labels of data frames and series. Where two inputs have them, they decide, not positions.

Rows are never moved, so the indexes of A, b and the weights must be equal. Columns are matched by
name: between the ranks, and with whatever has an entry for each unknown.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.system import Array

Names = tuple[str, ...]


def index_of(given: Any, axis: int = 0) -> Any:
    """The pandas index along an axis of a frame, a series or an xarray, or else None."""
    if not hasattr(given, "ndim") or not axis < given.ndim:
        return None
    if hasattr(type(given), "iloc"):
        return given.axes[axis]
    if hasattr(type(given), "indexes") and hasattr(given, "dims"):
        return given.indexes.get(given.dims[axis])
    return None


def vector_axis(given: Any, length: int) -> int:
    """The axis along which a vector runs: 1 if it was given as one row, and else 0."""
    shape = tuple(getattr(given, "shape", ()))
    return 1 if length > 1 and shape == (1, length) else 0


def names_of(given: Any, axis: int) -> Names | None:
    """The labels along an axis, as text. Frames of Polars and Arrow label only their columns."""
    labels = index_of(given, axis)
    if labels is None and axis == 1:
        labels = getattr(given, "column_names", None) or getattr(given, "columns", None)
    if labels is None or callable(labels) or not hasattr(labels, "__len__"):
        return None
    return tuple(map(str, labels))


def is_numbering(names: Names) -> bool:
    """Whether the names are just 0, 1, 2 and so on, which pandas gives where there are none."""
    return all(name == str(position) for position, name in enumerate(names))


def check_same_rows(indexes: Mapping[str, Any]) -> None:
    """Refuse inputs whose indexes differ. One without an index is None.

    The message shows no label, since other ranks get it too.
    """
    labelled = [(what, index) for what, index in indexes.items() if index is not None]
    for what, index in labelled[1:]:
        first, expected = labelled[0]
        if not index.equals(expected):
            raise InputError(
                f"{what} and {first} have different indexes, so their rows may not belong "
                f"together; align them, as in {what}.loc[{first}.index], or pass "
                f"{what}.to_numpy() to pair the rows by position"
            )


def order_by_name(labels: Names, names: Names, what: str, other: str) -> Array | None:
    """The position of each of ``names`` among ``labels``, or None if the two are the same.

    ``what`` has the labels and ``other`` the names, in the message of a mismatch.
    """
    if labels == names:
        return None
    positions = {label: position for position, label in enumerate(labels)}
    wanted = set(names)
    if absent := [name for name in names if name not in positions]:
        cause = f"{absent[0]!r} is missing"
    elif extra := [label for label in labels if label not in wanted]:
        cause = f"{extra[0]!r} is not among those"
    elif len(positions) < max(len(labels), len(names)):
        cause = "a name occurs twice"
    else:
        return np.array([positions[name] for name in names])
    raise InputError(
        f"{what} cannot be matched by name with {other}: {cause}; give them the same names, or "
        "pass .to_numpy() to match them by position"
    )


class CommonColumns(NamedTuple):
    """The columns of A or of b, in the order of the first rank that names them and has rows."""

    names: Names | None
    reordered: frozenset[int]
    """The ranks whose own columns have other names or another order."""

    @classmethod
    def of(cls, what: str, everyones: Sequence[Names | None], rows: Sequence[int]) -> CommonColumns:
        """Find the common order, from each rank's names and its number of ``rows``."""
        named = [rank for rank, names in enumerate(everyones) if names]
        filled = [rank for rank in named if rows[rank]]
        first = (filled or named or [0])[0]
        reordered = [rank for rank in filled if everyones[rank] != everyones[first]]
        bare = [rank for rank, names in enumerate(everyones) if rows[rank] and not names]
        if reordered and bare:
            raise InputError(
                f"the columns of {what} differ in their names or order on ranks {first} and "
                f"{reordered[0]}, and have no names on rank {bare[0]}; "
                "name them on every rank"
            )
        return cls(everyones[first], frozenset(reordered))

    def arrange(self, what: str, array: Array, mine: Names | None) -> Array:
        """A reordered rank's matrix, whose columns are named ``mine``, in the common order."""
        assert mine is not None and self.names is not None
        order = order_by_name(mine, self.names, f"the columns of {what}", "the first rank's")
        return array if order is None else array.take(order, axis=1)

    def check_unlabelled(self, what: str, ranks: Sequence[int]) -> None:
        """Refuse values without labels that come only from reordered ``ranks``."""
        if ranks and self.reordered.issuperset(ranks):
            raise InputError(
                f"rank {ranks[0]} has its columns in another order than the first rank, so the "
                f"order of its {what} is unclear; label it, or give all ranks one order"
            )


class NameMatcher:
    """Puts labelled inputs, which have an entry for each column of ``owner``, into its order.

    If those columns have no ``names``, nothing is moved, and the inputs must agree with each other.
    """

    def __init__(self, names: Names | None, owner: str) -> None:
        self._names, self._owner = names, owner
        self._first: tuple[str, Names] | None = None

    def copy(self) -> NameMatcher:
        """Return a matcher that knows the inputs so far, and keeps later ones to itself."""
        return copy.copy(self)

    def order(self, what: str, labels: Names | None, part: Array | None = None) -> Array | None:
        """The positions to take from an input, or None if it is in order.

        With fewer labels than columns, it may hold just the columns whose numbers are ``part``.
        """
        names = self._names
        if labels is None:
            return None
        if names is not None and part is not None and len(labels) == len(part):
            names = tuple(names[k] for k in part)
        if is_numbering(labels) and set(labels) != set(names or ()):
            return None
        if names is not None and (not is_numbering(names) or set(labels) == set(names)):
            return order_by_name(labels, names, what, f"the columns of {self._owner}")
        first, expected = self._first = self._first or (what, labels)
        if len(labels) == len(expected) and labels != expected:
            raise InputError(
                f"{what} and {first} differ in their labels or their order, and the columns of "
                f"{self._owner} have no names to match them with"
            )
        return None

    def arrange(self, what: str, given: Any, axis: int, part: Array | None = None) -> Any:
        """Return the input ``given``, with its entries along an ``axis`` in the columns' order."""
        order = self.order(what, names_of(given, axis), part)
        if order is None:
            return given
        # xarray and pandas keep the labels of the other axis.
        if hasattr(type(given), "isel"):
            return given.isel({given.dims[axis]: order})
        return (given if hasattr(given, "iloc") else np.asarray(given)).take(order, axis=axis)
