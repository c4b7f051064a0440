"""Checks on the options that take values of several kinds, such as a number or a word."""

from __future__ import annotations

from numbers import Real
from typing import Any

from dkz_mpi.errors import InputError
from dkz_mpi.inputs.values import listed, non_negative, one_of, positive, whole

PRECONDITIONERS = ("auto", "none", "columns", "factor", "multilevel", "low-rank")
_MOST_COVARIED = 4096  # unknowns, whose covariance matrix every rank holds


def relaxation(given: Any, name: str) -> float | tuple[float, ...] | str:
    """Check ``omega``: a positive number, one for each node, or ``auto``."""
    if isinstance(given, str) and given != "auto":
        raise InputError(f"omega is a number, a list of numbers or auto, not {given!r}")
    if isinstance(given, str):
        return given
    if getattr(given, "ndim", None) == 0:
        given = given.item()
    if isinstance(given, Real | complex):
        return positive(given, name)
    return tuple(positive(w, f"omega[{v}]") for v, w in enumerate(listed(given, name)))


def leaf_relaxation(given: object, name: str) -> float | str:
    """Check ``leaf_omega``: a positive number, ``auto``, ``tune`` or ``adaptive``."""
    if not isinstance(given, str):
        return positive(given, name)
    if given not in ("auto", "tune", "adaptive"):
        raise InputError(f"leaf_omega is a number, auto, tune or adaptive, not {given!r}")
    return given


def preconditioner(given: Any, name: str) -> object:
    """Check ``precondition``. A name is checked later, where the preconditioners are known."""
    if isinstance(given, str):
        return given
    if not (hasattr(given, "shape") or isinstance(given, list)):
        return one_of(PRECONDITIONERS, given, name)
    from dkz_mpi.inputs.given import GivenInverse

    return given if isinstance(given, GivenInverse) else GivenInverse(given)


def weight(given: object, name: str) -> float | str:
    """Check the weight of a penalty: a number that is 0 or more, or ``auto``."""
    if not isinstance(given, str):
        return non_negative(given, name)
    if given != "auto":
        raise InputError(f"{name} must be a finite number, 0 or more, or auto, not {given!r}")
    return given


def unknowns(given: object, name: str) -> tuple[int, ...]:
    """Check a list of the numbers of some unknowns."""
    numbers = tuple(int(whole(k, f"each unknown in {name}", 0)) for k in listed(given, name))
    if not 0 < len(numbers) <= _MOST_COVARIED:
        raise InputError(f"{name} takes 1 to {_MOST_COVARIED:,} unknowns, not {len(numbers):,}")
    return numbers
