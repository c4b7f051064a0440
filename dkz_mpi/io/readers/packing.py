"""The attributes by which netCDF's conventions pack numbers and mark missing ones.

They are those of the netCDF User's Guide, "Attribute Conventions", with one exception. A number
beyond the fill value is data, as it is for netCDF's Python library.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.phrases import plural
from dkz_mpi.system import Array

# What netCDF stores for a masked or unwritten entry, by type. Every value of a byte is valid.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


@dataclass(frozen=True)
class Packing:
    """A stored number means ``stored * scale + offset``, unless it is missing.

    It is missing if it is one of the ``marks``, or outside the ``valid`` range. That range is of
    the stored numbers, unless it ``is_range_scaled``.
    """

    scale: float
    offset: float
    marks: Array
    unsigned: bool
    valid: tuple[Any, Any]
    is_range_scaled: bool

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def unpack(self, stored: Array) -> Array:
        """The values, with NaN for the missing."""
        values = packed = _as_unsigned(stored) if self.unsigned else stored
        if self.is_scaled:
            values = values * np.ones(1) * self.scale + self.offset  # in double precision
        missing = np.isin(stored, self.marks)
        for limit, is_beyond in zip(self.valid, (np.less, np.greater), strict=True):
            if limit is not None:
                judged = values.astype(limit.dtype) if self.is_range_scaled else packed
                missing |= is_beyond(judged, limit)
        return np.where(missing, np.nan, values)


def _as_unsigned(values: Array) -> Array:
    return values.view(values.dtype.str.replace("i", "u"))


def _number(attributes: Mapping[str, Any], key: str, default: float, where: str) -> float:
    value = np.ravel(attributes.get(key, default))
    if value.size != 1 or value.dtype.kind not in "iuf" or not np.isfinite(value[0]):
        raise InputError(f"{where}: its attribute {key} is not one finite number")
    return float(value[0])


def _limits(attributes: Mapping[str, Any], where: str) -> list[Array | None]:
    """The least and the greatest valid value, each as an array of one entry, if it is given."""

    def given(key: str, count: int) -> list[Array | None]:
        value = np.ravel(attributes.get(key, ""))
        if value.dtype.kind not in "iuf":  # text is a remark
            return [None] * count
        if value.size != count:
            raise InputError(f"{where}: its attribute {key} is not {plural(count, 'number')}")
        return list(value.reshape(count, 1))

    both = given("valid_range", 2)
    return given("valid_min", 1) + given("valid_max", 1) if both[0] is None else both


def _marks(attributes: Mapping[str, Any], dtype: np.dtype[Any]) -> Array:
    marks = np.empty(0, dtype)
    for key in ("_FillValue", "missing_value"):
        if (given := np.ravel(attributes.get(key, []))).dtype.kind in "iuf":
            given = given[np.isfinite(given)]
            if given.size:
                marks = np.append(marks, _like(given, dtype, False))
    return marks


def _like(value: Array, dtype: np.dtype[Any], unsigned: bool) -> Array:
    """An attribute as the data would store it, so that the two compare."""
    if unsigned and value.dtype.str[1:] == dtype.str[1:]:
        return _as_unsigned(value)
    with np.errstate(over="ignore"):
        return value.astype(dtype) if dtype.kind == "f" else value


def default_fill(dtype: np.dtype[Any]) -> Array:
    """netCDF's own mark of a missing entry in this type, as an array of one entry or none."""
    fill = _DEFAULT_FILLS.get(dtype.str[1:])
    return np.array([] if fill is None else [fill], dtype)


def read_packing(
    attributes: Mapping[str, Any], dtype: np.dtype[Any], where: str, *, is_netcdf: bool
) -> Packing | None:
    """What a dataset's attributes say of its numbers, or None if those are as they seem."""
    scale = _number(attributes, "scale_factor", 1, where)
    offset = _number(attributes, "add_offset", 0, where)
    is_scaled = (scale, offset) != (1, 0)
    if dtype.names:
        if is_scaled:
            raise InputError(f"{where}: holds records, which scale_factor cannot be applied to")
        return None
    marks = _marks(attributes, dtype)
    if is_netcdf and "_FillValue" not in attributes:
        marks = np.append(marks, default_fill(dtype))
    low, high = _limits(attributes, where) if dtype.kind in "iuf" else (None, None)
    kinds = {limit.dtype.kind for limit in (low, high) if limit is not None}
    # Against the conventions, some writers give the range of packed integers as unpacked floats.
    is_range_scaled = is_scaled and dtype.kind != "f" and kinds == {"f"}
    unsigned = dtype.kind == "i" and "true" in str(attributes.get("_Unsigned", "")).lower()
    if dtype == np.int8 and low is not None and high is not None and not is_range_scaled:
        unsigned |= bool(low[0] >= 0 and high[0] > 127)  # the older way to say so
    low, high = (limit if limit is None else _like(limit, dtype, unsigned) for limit in (low, high))
    if not (is_scaled or unsigned or marks.size or kinds):
        return None
    return Packing(scale, offset, marks, unsigned, (low, high), is_range_scaled)
