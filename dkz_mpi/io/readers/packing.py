"""The attributes by which netCDF's conventions pack numbers and mark missing ones.

They are those of the netCDF User's Guide, "Attribute Conventions", with one exception. A number
beyond the fill value is data, as it is for netCDF's Python library.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.phrases import plural
from dkz_mpi.system import Array

# What netCDF stores for a masked or unwritten entry, by type. Every value of a byte is valid.
DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
PACKING = {"scale_factor", "add_offset", "_Unsigned", "_FillValue", "missing_value"}
PACKING |= {"valid_range", "valid_min", "valid_max"}


def _numbers(attributes: Mapping[str, Any], key: str, count: int, where: str) -> list[Any]:
    """An attribute's ``count`` numbers, or any number of them for 0. Text is a remark."""
    value = np.ravel(attributes.get(key, ""))
    if value.dtype.kind not in "iuf":
        return []
    if count and value.size != count:
        raise InputError(f"{where}: its attribute {key} is not {plural(count, 'number')}")
    return list(value)


def scaling(attributes: Mapping[str, Any], where: str) -> tuple[float, float]:
    """A stored number means ``stored * scale + offset``. Returns the two."""
    found = []
    for key, default in (("scale_factor", 1), ("add_offset", 0)):
        value = np.ravel(attributes.get(key, default))
        if value.size != 1 or value.dtype.kind not in "iuf" or not np.isfinite(value[0]):
            raise InputError(f"{where}: its attribute {key} is not one finite number")
        found.append(float(value[0]))
    return found[0], found[1]


def unpack(attributes: Mapping[str, Any], where: str, stored: Array) -> Array:
    """The values that ``stored`` numbers stand for, with NaN for the missing."""
    scale, offset = scaling(attributes, where)
    is_scaled, dtype = (scale, offset) != (1, 0), stored.dtype
    both = _numbers(attributes, "valid_range", 2, where)
    lows = both[:1] or _numbers(attributes, "valid_min", 1, where)
    highs = both[1:] or _numbers(attributes, "valid_max", 1, where)
    # Against the conventions, some writers give the range of packed integers as unpacked floats.
    kinds = {limit.dtype.kind for limit in lows + highs}
    is_range_scaled = is_scaled and dtype.kind != "f" and kinds == {"f"}
    is_unsigned = "true" in str(attributes.get("_Unsigned", "")).lower()
    if dtype == np.int8 and lows and highs and not is_range_scaled:
        is_unsigned |= lows[0] >= 0 and highs[0] > 127  # the older way to say so

    def as_meant(number: Any) -> Any:
        """A stored number, or an attribute as the data would hold it, so that the two compare."""
        if is_unsigned and number.dtype.str[1:] == dtype.str[1:]:
            return number.view(number.dtype.str.replace("i", "u"))
        return number.astype(dtype) if dtype.kind == "f" else number

    values = packed = as_meant(stored)
    if is_scaled:
        values = packed * np.ones(1) * scale + offset  # in double precision
    missing = np.zeros(stored.shape, bool)
    for key in ("_FillValue", "missing_value"):
        for mark in _numbers(attributes, key, 0, where):
            missing |= packed == as_meant(mark)
    for limits, is_beyond in ((lows, np.less), (highs, np.greater)):
        for limit in limits:
            judged = values.astype(limit.dtype) if is_range_scaled else packed
            missing |= is_beyond(judged, as_meant(limit))
    return np.where(missing, np.nan, values)
