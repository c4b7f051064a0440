"""Find the entries that a caller's array marks as missing: masked ones, and pandas' NA."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from dkz_mpi.system import Array


def split(given: Any) -> tuple[Array, Array | None]:
    """An array with 0 for each missing entry, and where those are, if there are any."""
    absent = None
    if "numpy.ma" in sys.modules:  # else nothing can be masked
        given, absent = _unmasked(given)
    array = np.asarray(given)
    if array.dtype == object and array.ndim and (pandas := sys.modules.get("pandas")):
        marked = np.frompyfunc(lambda entry: entry is pandas.NA, 1, 1)(array).astype(bool)
        absent = marked if absent is None else absent | marked
    if absent is None or not absent.any() or array.dtype.kind not in "biufcO":
        return array, None
    return np.where(absent, np.zeros((), array.dtype), array), absent


def _unmasked(given: Any) -> tuple[Any, Array | None]:
    """Return the data and the mask, also of a list of masked rows, whose masks NumPy drops."""
    ma = np.ma
    if isinstance(given, ma.MaskedArray):
        return given.data, None if given.dtype.names else np.asarray(ma.getmask(given))
    if isinstance(given, list | tuple) and any(
        issubclass(kind, ma.MaskedArray) for kind in set(map(type, given))
    ):
        return [*map(ma.getdata, given)], np.array([*map(ma.getmaskarray, given)])
    return given, None
