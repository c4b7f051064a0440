"""Numbers that stand for a missing value: those that the user names, and those that look so."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dkz_mpi.io.readers.text.numbers import parse_real
from dkz_mpi.system import Array

DROP = "--drop-missing leaves out the rows with gaps"
_NINES = [float(f"{'9' * whole}.{'9' * part}") for whole in range(2, 10) for part in range(5)]
_OTHERS = [
    -9.9,
    -9.99,
    -9.999,
    -999.25,
    -8888,
    -32767,
    -32768,
    1e20,
    -1e20,
    1e30,
    -1e30,
    9.96921e36,
]
# In single precision, so that they are known after a trip through it.
_CODES = np.array([*_NINES, *(-code for code in _NINES), *_OTHERS], np.float32)
_MOST_CODES = 8  # that one warning lists
_FAR = 3  # times the spread of the other numbers
_ENOUGH = 5  # rows, among which a negative code stands out if nothing else is negative


def marked_numbers(marks: Sequence[str]) -> list[float]:
    """Those of the user's marks that are numbers, so that ``-999`` also matches ``-999.0``."""
    numbers = (parse_real(mark.replace(",", ".")) for mark in marks)
    return [number for number in numbers if number is not None]


def _is_code(values: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), _CODES)


def _written(code: float) -> str:
    """The shortest digits, also for a code that was stored in single precision."""
    is_single = float(np.float32(code)) == code
    return (repr(float(str(np.float32(code))) if is_single else code)).removesuffix(".0")


class Spread(NamedTuple):
    """The numbers such as -9999 in some rows, by column, and the range of each column's others."""

    rows: int
    low: Array
    high: Array
    codes: frozenset[tuple[int, float]]

    def joined(self, other: Spread) -> Spread:
        """That of the rows of both."""
        low, high = np.fmin(self.low, other.low), np.fmax(self.high, other.high)
        return Spread(self.rows + other.rows, low, high, self.codes | other.codes)

    def doubts(self, called: Callable[[int], str]) -> list[str]:
        """The warning, if any is due, of codes that lie far outside the rest of their column."""
        far = []
        for at, code in sorted(self.codes):
            low, high = float(self.low[at]), float(self.high[at])
            is_alone = code < -9 and low >= 0 and self.rows > _ENOUGH
            if low < high and (is_alone or max(low - code, code - high) > _FAR * (high - low)):
                far.append((at, _written(code)))
        if not far:
            return []
        (at, first), codes = far[0], [*dict.fromkeys(code for _, code in far)][:_MOST_CODES]
        return [
            f"{called(at)} has {first}, far from its other numbers, and it was read as data; "
            f"pass --missing {','.join(codes)} if it marks a gap, or --missing NA if not"
        ]


def spread_of(values: Array) -> Spread:
    """Only a column whose least or greatest number is a code needs a second look."""
    low, high = (extreme.reduce(values.real, initial=np.nan) for extreme in (np.fmin, np.fmax))
    codes: set[tuple[int, float]] = set()
    for at in np.flatnonzero(_is_code(low) | _is_code(high)).tolist():
        is_code = _is_code(column := values[:, at].real)
        codes.update((at, code) for code in np.unique(column[is_code]).tolist())
        low[at], high[at] = (f.reduce(column[~is_code], initial=np.nan) for f in (np.fmin, np.fmax))
    return Spread(len(values), low, high, frozenset(codes))
