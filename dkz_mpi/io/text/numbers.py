"""Numbers as Fortran, MATLAB, R, Julia, NumPy and spreadsheets spell them."""

from __future__ import annotations

import re

_DIGITS = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)"
_UNSIGNED = rf"(?:{_DIGITS}(?:[ed][-+]?[0-9]+)?|inf(?:inity)?|nan)"
_REAL = re.compile(rf"[-+]?{_UNSIGNED}", re.I)
# Fortran drops the letter when an exponent needs three digits: 1.5-100.
_BARE_EXPONENT = re.compile(r"([-+]?[0-9]*\.[0-9]+)([-+][0-9]{3})")
_UNIT = r" ?\*?(?:im|i|j)"
_COMPLEX = re.compile(rf"([-+]?{_UNSIGNED}) *(\+ *-|[-+]) *({_UNSIGNED})?{_UNIT}", re.I)
_IMAGINARY = re.compile(rf"([-+]?{_UNSIGNED}){_UNIT}", re.I)


def _float(word: str) -> float:
    return float(word.lower().replace("d", "e"))


def parse_real(word: str) -> float | None:
    """The value of a real number, NaN and infinity included, or None if ``word`` is not one."""
    if _REAL.fullmatch(word):
        return _float(word)
    bare = _BARE_EXPONENT.fullmatch(word)
    return float(f"{bare[1]}e{bare[2]}") if bare else None


def parse_number(word: str) -> float | complex | None:
    """The value of a real or a complex number, or None if ``word`` is neither."""
    if (real := parse_real(word)) is not None:
        return real
    if word.startswith("(") and word.endswith(")"):
        word = word[1:-1].strip()  # around a real number, they are an accountant's minus sign
    if parts := _COMPLEX.fullmatch(word):
        size = _float(parts[3] or "1")
        return complex(_float(parts[1]), -size if "-" in parts[2] else size)
    parts = _IMAGINARY.fullmatch(word)
    return complex(0, _float(parts[1])) if parts else None
