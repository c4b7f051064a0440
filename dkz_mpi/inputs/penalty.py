"""The penalty of a library call: a rank's own rows, or a whole one that the ranks divide."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.inputs.arrays import as_rows, as_vector, diagonal_rows, is_operator
from dkz_mpi.inputs.differences import Differences
from dkz_mpi.system import Array, share


class Penalty(NamedTuple):
    """Ranks that pass a ``whole`` one must pass the same."""

    rows: Any = None
    whole: Array | Differences | None = None

    @classmethod
    def of(cls, given: Any) -> Penalty:
        if given is None or isinstance(given, Differences):
            return cls(None, given)
        if is_operator(given) or hasattr(given, "tocsr") or len(getattr(given, "shape", ())) == 2:
            return cls(as_rows(given, "penalty"))
        try:
            is_flat = len(given) > 0 and np.ndim(given[0]) == 0
        except (TypeError, KeyError):
            is_flat = False
        if is_flat:
            return cls(None, as_vector(given, "penalty", len(given), "columns"))
        return cls(as_rows(given, "penalty"))

    def share(self, givers: list[int], rank: int, unknowns: int) -> Any:
        """This rank's rows. The ``givers`` of a whole one divide it between them."""
        rows, whole = self
        if whole is None:
            if rows is not None and rows.shape[0] and rows.shape[1] != unknowns:
                raise InputError(f"penalty has {rows.shape[1]} columns, but A has {unknowns}")
            return rows
        part = share(unknowns, len(givers), givers.index(rank))
        if isinstance(whole, Differences):
            whole.check(unknowns)
            return whole.starting_in(part)
        values = as_vector(whole, "penalty", unknowns, "columns")[part.start : part.stop]
        return diagonal_rows(values, part.start, unknowns)
