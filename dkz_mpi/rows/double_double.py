"""Double-double arithmetic in NumPy (Dekker, 1971).

An array stands for the sum of the *terms* along its first axis: a high and a low one. With only one
term, the arithmetic is plain double precision.
"""

from __future__ import annotations

import numpy as np

from dkz_mpi.system import Array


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
