"""Refuse a code for a gap, such as -9999, that is far from the rest of its column."""

from __future__ import annotations

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.tables.table import Table
from dkz_mpi.system import Array

_NINES = [float(f"{'9' * whole}.{'9' * part}") for whole in range(2, 10) for part in range(5)]
_EITHER_SIGN = [*_NINES, 1e20, 1e30, 9.96921e36, 3.4028235e38]
_NEGATIVE = [9.9, 9.99, 9.999, 777, 888, 999.25, 7777, 8888, 9997, 9998, 32767, 32768, 1e10]
# In single precision, so that they are known after a trip through it.
_CODES = np.array([*_EITHER_SIGN, *(-code for code in _EITHER_SIGN + _NEGATIVE)], np.float32)

FirstRows = dict[tuple[int, float], int]  # by the place of a column among the values, and a code


def _is_code(values: Array) -> Array:
    return np.isin(values.astype(np.float32), _CODES)


def find_codes(table: Table, values: Array) -> tuple[FirstRows, Array]:
    """Where each code first stands, and the extent of each column's other values, below and above.

    The extent is in moduli, rounded up to powers of 2 so that they can travel and show no cell.
    """
    rows, first_rows = np.flatnonzero(table.cells.complete), FirstRows()
    if len(rows) < len(values):
        values = values[rows]
    if table.selection.vector and table.grid.length == len(rows) == 1:  # written as a row
        values, rows = values.T, np.zeros(values.shape[1], int)
    ends = np.array([values.min(axis=0, initial=0), values.max(axis=0, initial=0)])
    for at in np.flatnonzero(_is_code(ends).any(axis=0)).tolist():
        is_code = _is_code(column := values[:, at])
        codes, firsts = np.unique(column[is_code], return_index=True)
        for code, row in zip(codes.tolist(), rows[is_code][firsts].tolist(), strict=True):
            first_rows[at, code] = row
        ends[:, at] = column[~is_code].min(initial=0), column[~is_code].max(initial=0)
    extent = np.ldexp(np.sign(abs(ends)), np.frexp(ends)[1])
    return first_rows, np.broadcast_to(extent, (2, len(table.numeric)))


def check_codes(table: Table, first_rows: FirstRows, extent: Array) -> None:
    """Raise `InputError` if a code stands out, given the ``extent`` of all sites' values."""
    for (at, code), row in first_rows.items():
        below, above = extent[:, at]
        if (code <= -99 and not below) or 0 < 2 * max(below, above) < abs(code):
            is_single = float(np.float32(code)) == code
            written = str(np.float32(code) if is_single else code).removesuffix(".0")
            raise InputError(
                f"{table.grid.place(row)}, {table.grid.called(table.numeric[at])}: {written} is "
                f"far from the other values; pass --missing {written} if it marks a gap, or "
                "--as-written if it is data"
            )
