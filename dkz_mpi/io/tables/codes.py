"""Refuse a code for a gap, such as -9999, that is far from the rest of its column."""

from __future__ import annotations

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.tables.table import RowGroup, Table
from dkz_mpi.system import Array

_NINES = [float(f"{'9' * whole}.{'9' * part}") for whole in range(2, 10) for part in range(5)]
_EITHER_SIGN = [*_NINES, 1e20, 1e30, 9.96921e36, 3.4028235e38]
_NEGATIVE = [9.9, 9.99, 9.999, 777, 888, 999.25, 7777, 8888, 9997, 9998, 32767, 32768, 1e10]
# In single precision, so that they are known after a trip through it.
_CODES = np.array([*_EITHER_SIGN, *(-code for code in _EITHER_SIGN + _NEGATIVE)], np.float32)


def _is_code(values: Array) -> Array:
    return np.isin(values.astype(np.float32), _CODES)


class CodeCheck:
    """Finds the codes in a table. ``extent`` bounds each column's other values, below and above.

    The bounds are moduli, rounded up to powers of 2 so that they can travel and show no cell.
    """

    def __init__(self, table: Table) -> None:
        self._table, self.extent = table, np.zeros((2, len(table.numeric)))
        self._first_rows: dict[tuple[int, float], int] = {}  # by column and code

    def add(self, group: RowGroup, values: Array) -> None:
        """Only a column whose least or greatest value is a code needs a second look."""
        rows = np.flatnonzero(group.kept)
        values = values if group.kept.all() else values[rows]
        if self._table.selection.vector and sum(self._table.grid.counts) == 1:  # written as a row
            values, rows = values.T, np.zeros(values.shape[1], int)
        ends = np.array([values.min(axis=0, initial=0), values.max(axis=0, initial=0)])
        for at in np.flatnonzero(_is_code(ends).any(axis=0)).tolist():
            is_code = _is_code(column := values[:, at])
            codes, firsts = np.unique(column[is_code], return_index=True)
            for code, row in zip(codes.tolist(), rows[is_code][firsts].tolist(), strict=True):
                self._first_rows.setdefault((at, code), group.start + row)
            ends[:, at] = column[~is_code].min(initial=0), column[~is_code].max(initial=0)
        self.extent = np.maximum(self.extent, np.ldexp(np.sign(abs(ends)), np.frexp(ends)[1]))

    def judge(self, extent: Array) -> None:
        """Raise `InputError` if a code stands out, given the ``extent`` of all sites' values."""
        grid = self._table.grid
        for (at, code), row in self._first_rows.items():
            below, above = extent[:, at]
            if (code <= -99 and not below) or 0 < 2 * max(below, above) < abs(code):
                is_single = float(np.float32(code)) == code
                written = str(np.float32(code) if is_single else code).removesuffix(".0")
                raise InputError(
                    f"{grid.place(row)}, {grid.called(self._table.numeric[at])}: {written} is far "
                    f"from the other values; pass --missing {written} if it marks a gap, or "
                    "--as-written if it is data"
                )
