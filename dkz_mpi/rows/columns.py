"""Sets of columns. A run of consecutive ones is a range, which needs neither memory nor gather."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from dkz_mpi.rows.select import combine
from dkz_mpi.system import Array

Columns: TypeAlias = "range | Array"
Places: TypeAlias = "slice | Array"
"""Positions in a vector."""

SPREAD = 8
"""A table over the span of some columns may be this many times as long as they are many."""


def from_sorted(numbers: Array) -> Columns:
    """The set of distinct, ascending column numbers."""
    if len(numbers) == 0:
        return range(0)
    if numbers[-1] - numbers[0] + 1 == len(numbers):
        return range(int(numbers[0]), int(numbers[-1]) + 1)
    return numbers


def as_array(columns: Columns) -> Array:
    """The column numbers, ascending."""
    return np.arange(columns.start, columns.stop) if isinstance(columns, range) else columns


def union(sets: Sequence[Columns], total: int) -> Columns:
    """The columns, of ``total``, that are in any of the sets."""
    sets = [columns for columns in sets if len(columns)]
    if len(sets) <= 1:
        return sets[0] if sets else range(0)
    if any(len(columns) == total for columns in sets):
        return range(total)
    span = range(min(int(part[0]) for part in sets), max(int(part[-1]) for part in sets) + 1)
    if len(span) > SPREAD * sum(map(len, sets)):
        return from_sorted(np.unique(np.concatenate([as_array(part) for part in sets])))
    seen = np.zeros(len(span), bool)
    for columns in sets:
        seen[positions(columns, span)] = True
    return from_sorted(np.flatnonzero(seen) + span.start)


def positions(part: Columns, whole: Columns) -> Places:
    """Where the columns of ``part`` stand in a vector over ``whole``, which holds them all."""
    if len(part) == 0:
        return slice(0, 0)
    if not isinstance(whole, range):
        part = from_sorted(np.searchsorted(whole, as_array(part)))
    first = whole.start if isinstance(whole, range) else 0
    return slice(part.start - first, part.stop - first) if isinstance(part, range) else part - first


def as_places(index: Array) -> Places:
    """Positions in any order, as a slice if they are consecutive."""
    if len(index) and not (np.diff(index) != 1).any():
        return slice(int(index[0]), int(index[-1]) + 1)
    return index.astype(np.intp, copy=False)


def take(out: Array, x: Array, places: Places) -> None:
    """``out = x[places]``."""
    if isinstance(places, slice):
        out[...] = x[places]
    else:
        x.take(places, axis=0, out=out, mode="clip")  # the default mode would use a buffer


def add(out: Array, places: Places, x: Array) -> None:
    """``out[places] += x``."""
    if isinstance(places, slice):
        combine(part := out[places], 1.0, part, 1.0, x)
    else:
        np.add.at(out, places, x)
