"""Arithmetic in twice the precision, in NumPy (Dekker, 1971).

The first axis of an array has its planes, whose sum it stands for. With one, all is plain.
"""

from __future__ import annotations

import numpy as np

from dkz_mpi.system import Array

_SPLITTER = 2.0**27 + 1


@np.errstate(all="ignore")
def add(sums: Array, terms: Array) -> None:
    """``sums += terms``."""
    if len(sums) == 1:
        sums += terms
        return
    high, low = _two_sum(sums[0], terms[0])
    sums[0], sums[1] = _two_sum(high, low + sums[1] + terms[1])


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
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
    high, (a1, a2), (b1, b2) = a[0] * b[0], _halves(a[0]), _halves(b[0])
    low = ((a1 * b1 - high) + a1 * b2 + a2 * b1) + a2 * b2
    return np.array(_two_sum(high, low + (a[0] * b[1] + a[1] * b[0])))


def _halves(a: Array) -> tuple[Array, Array]:
    fractions = _SPLITTER * (a * 2.0**-28)
    high = (fractions - (fractions - a * 2.0**-28)) * 2.0**28
    return high, a - high


def inverse_root(a: Array) -> Array:
    """``1 / sqrt(a)``."""
    root = np.zeros_like(a)
    root[0] = a.sum(axis=0) ** -0.5
    if len(a) == 2:
        one = product(product(a, root), root)
        root[1] = root[0] * ((1 - one[0]) - one[1]) / 2
    return root
