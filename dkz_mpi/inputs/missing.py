"""Turn the entries that a caller's array marks as missing into NaN: masked ones, and pandas' NA."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from dkz_mpi.system import Array


def with_nan(given: Any) -> Array:
    """An array, with NaN for each missing entry."""
    if "numpy.ma" in sys.modules:  # else nothing can be masked
        kinds = set(map(type, given)) if isinstance(given, list | tuple) else ()
        if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):  # NumPy drops their masks
            given = [*map(with_nan, given)]
        elif np.ma.isMaskedArray(given) and given.dtype.kind in "biufcO" and given.mask.any():
            given = np.where(given.mask, np.nan, given.data)
    array = np.asarray(given)
    if array.dtype == object and array.ndim and (pandas := sys.modules.get("pandas")):
        return np.asarray(np.frompyfunc(lambda v: np.nan if v is pandas.NA else v, 1, 1)(array))
    return array
