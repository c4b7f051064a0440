"""Double-double arithmetic in NumPy (Dekker, 1971).

An array stands for the sum of the *terms* along its first axis: a high and a low one. With only one
term, the arithmetic is plain double precision.
"""

from __future__ import annotations

import numpy as np

from dkz_mpi.system import Array

_SPLITTER = 2.0**27 + 1


@np.errstate(all="ignore")
def add(sums: Array, addends: Array) -> None:
    """``sums += addends``."""
    if len(sums) == 1:
        sums += addends
        return
    high, low = _two_sum(sums[0], addends[0])
    sums[0], sums[1] = _two_sum(high, low + sums[1] + addends[1])


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Return ``a + b`` rounded, and its exact rounding error (Knuth)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@np.errstate(all="ignore")
def product(a: Array, b: Array) -> Array:
    """``a * b``."""
    if len(a) == 1:
        return np.asarray(a * b)
    if np.iscomplexobj(a):
        add(total := product(a.real, b) + 0j, 1j * product(a.imag, b))
        return total
    high, (a1, a2), (b1, b2) = a[0] * b[0], _split(a[0]), _split(b[0])
    low = ((a1 * b1 - high) + a1 * b2 + a2 * b1) + a2 * b2
    return np.array(_two_sum(high, low + (a[0] * b[1] + a[1] * b[0])))


def _split(a: Array) -> tuple[Array, Array]:
    """Return two halves of a's digits, whose products are exact. Scaling avoids overflow."""
    fractions = _SPLITTER * (a * 2.0**-28)
    high = (fractions - (fractions - a * 2.0**-28)) * 2.0**28
    return high, a - high
