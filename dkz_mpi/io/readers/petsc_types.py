"""Tell which scalars a PETSc file holds, where two types have the same length.

Eight bytes are a double, or a complex number in single precision. Sixteen are a complex double, or
a real number in quadruple precision. The file does not say. But bytes that are read as the wrong
type give numbers with many digits or wild exponents: 4 and -1 in single precision read as the
doubles 512 and -0.0078125. So the usual type is taken only if its numbers are shorter to write.
"""

from __future__ import annotations

import numpy as np

from dkz_mpi.system import Array

_QUADRUPLE_DIGITS = 34
_MOST_LOPSIDED = 1e9  # imaginary over real parts, beyond which single precision could not add them
_LEAST_IMAGINARY = 1e-20  # of a number's size: below the rounding errors of doubles


def may_be_complex64(doubles: Array) -> bool:
    """Whether these big-endian doubles may well be complex numbers in single precision."""
    singles = doubles.view(">c8")
    if (singles == doubles).all() or not np.isfinite(singles).all():
        return False
    if 0 < _MOST_LOPSIDED * float(abs(singles.real).max()) < float(abs(singles.imag).max()):
        return False
    # A small imaginary part is no oddity, since rounding leaves one: exp(i pi) is -1 + 1e-16 i.
    sizes, imaginary = abs(singles), abs(singles.imag)
    imaginary = np.where(imaginary > _LEAST_IMAGINARY * sizes, sizes, imaginary)
    length = _digits(doubles.view(">f4")) + _distance(sizes) + _distance(imaginary)
    return length <= _digits(doubles) + _distance(doubles)


def may_be_float128(numbers: Array) -> bool:
    """Whether these big-endian complex doubles may well be real, in quadruple precision."""
    high, low = numbers.view(">u8").reshape(-1, 2).T
    # IEEE binary128 has a sign, 15 bits of exponent and 112 of fraction, 48 of them in `high`.
    exponents = (high >> np.uint64(48) & np.uint64(0x7FFF)).astype(int) - 16383
    fractions = 1 + (high & np.uint64(2**48 - 1)) / 2**48
    with np.errstate(all="ignore"):
        sizes = np.where(high << np.uint64(1) | low, np.ldexp(fractions, exponents), 0)
    if (sizes == abs(numbers)).all() or not np.isfinite(sizes).all():
        return False
    if ((sizes == 0) & (numbers != 0)).any():  # far too small for a double
        return False
    is_long = low != 0
    length = _digits(sizes[~is_long]) + _QUADRUPLE_DIGITS * int(is_long.sum()) + _distance(sizes)
    return length <= _digits(numbers.view(">f8")) + _distance(numbers.view(">f8"))


def _digits(values: Array) -> int:
    """The significant decimal digits that these real numbers need, in all."""
    mantissas = (np.format_float_scientific(v).partition("e")[0] for v in abs(values[values != 0]))
    return sum(len(text) - 1 for text in mantissas)


def _distance(values: Array) -> float:
    """The powers of ten between 1 and each nonzero number, in all."""
    return float(abs(np.log10(abs(values[values != 0]))).sum())
