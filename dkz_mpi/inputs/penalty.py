"""The penalty of a library call: a rank's own rows, or a whole one that the ranks divide."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.inputs.arrays import as_rows, as_vector, diagonal_rows, is_operator
from dkz_mpi.inputs.callers import call
from dkz_mpi.inputs.differences import Differences
from dkz_mpi.inputs.labels import NameMatcher, Names, names_of
from dkz_mpi.system import Array, share


class GivenPenalty(NamedTuple):
    """A rank's ``penalty``: ``rows`` of its own, or a ``whole`` one that all must pass alike."""

    rows: Any = None
    whole: Array | Differences | None = None
    labels: Names | None = None
    """The names of the unknowns, if it was given as a data frame or a series."""

    @classmethod
    def of(cls, given: Any) -> GivenPenalty:
        """Check what the caller passed. A vector stands for a diagonal matrix."""
        if given is None or isinstance(given, Differences):
            return cls(None, given)
        if _is_vector(given):
            return cls(None, as_vector(given, "penalty", len(given), "columns"), names_of(given, 0))
        return cls(as_rows(given, "penalty"), None, names_of(given, 1))

    @property
    def has_rows(self) -> bool:
        """Whether this rank passed any rows of its own."""
        return self.rows is not None and self.rows.shape[0] > 0

    def arranged(self, matcher: NameMatcher, unknowns: int) -> GivenPenalty:
        """Check it against the number of unknowns. Returns it with its columns in A's order."""
        rows, whole, labels = self
        if isinstance(whole, Differences):
            whole.check(unknowns)
            return self
        if whole is not None:
            whole = as_vector(whole, "penalty", unknowns, "columns")
            order = matcher.order("penalty", labels)
            return self if order is None else self._replace(whole=whole[order])
        if not self.has_rows:
            return self
        if rows.shape[1] != unknowns:
            raise InputError(f"penalty has {rows.shape[1]} columns, but A has {unknowns}")
        order = matcher.order("penalty", labels)
        return self if order is None else self._replace(rows=rows.take(order, axis=1))

    def fingerprint(self) -> float:
        """``|u^T L v|`` for fixed random u and v, which tells equal rows L in any form. Else 0."""
        if not self.has_rows:
            return 0.0
        L, random = self.rows, np.random.default_rng(0)
        u, v = random.standard_normal(L.shape[0]), random.standard_normal(L.shape[1])
        with np.errstate(all="ignore"):
            return float(abs(u @ np.ravel(call(L.matvec, v) if is_operator(L) else L @ v)))

    def share(self, givers: list[int], rank: int, unknowns: int) -> Any:
        """This rank's rows. The ``givers`` of a whole one divide it between them."""
        if self.whole is None:
            return self.rows
        part = share(unknowns, len(givers), givers.index(rank))
        if isinstance(self.whole, Differences):
            return self.whole.starting_in(part)
        return diagonal_rows(self.whole[part.start : part.stop], part.start, unknowns)


def _is_vector(given: Any) -> bool:
    if is_operator(given) or hasattr(given, "tocsr"):
        return False
    if hasattr(given, "shape"):
        return len(given.shape) == 1 and given.shape[0] > 0
    return isinstance(given, Sequence) and len(given) > 0 and np.ndim(given[0]) == 0


def equal_pair(fingerprints: Sequence[float]) -> list[int]:
    """The places of two `GivenPenalty.fingerprint` that show the same rows, if there are any."""
    found = sorted((size, at) for at, size in enumerate(fingerprints) if 0 < size < math.inf)
    for (size, at), (next_size, other) in pairwise(found):
        if math.isclose(size, next_size, rel_tol=1e-12):  # hosts may round differently
            return sorted((at, other))
    return []


def check_distinct(fingerprints: Sequence[float]) -> None:
    """Refuse the same rows on two ranks, given each rank's `GivenPenalty.fingerprint`."""
    if ranks := equal_pair(fingerprints):
        raise InputError(
            f"ranks {ranks[0]} and {ranks[1]} passed the same penalty matrix, which would count "
            "twice, since the ranks' rows are stacked; pass each row on one rank only, and None "
            "on a rank that has none"
        )
