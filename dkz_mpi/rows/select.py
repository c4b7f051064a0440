"""Choose the build of the kernel that this process runs."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.rows import compiled
from dkz_mpi.system import Array

EPSILON = float(np.finfo(np.float64).eps)
TINY = float(np.finfo(np.float64).tiny)
SAFE_TO_SQUARE = 1e100
"""A number between this and its inverse can be squared, and multiplied by a third like it."""


def builds() -> dict[str, Any]:
    """Every build that can run here, by name, fastest first. Not every platform has them all."""
    if (baseline := compiled.load("baseline")) is None:
        raise InputError(
            "the kernel has not been compiled from these sources; run pip install . in their folder"
        )
    return {name: build for name in baseline.instruction_sets() if (build := compiled.load(name))}


_builds, _name = builds(), os.environ.get("DKZ_KERNEL", "")
# A wish that this host cannot meet is no error: one setting serves a mixed cluster.
_name = _name if _name in _builds else next(iter(_builds))
NAME, kernel = f"cython-{_name}", _builds[_name]
"""The module of that build. The ``.pxi`` files say what its functions do."""
dot: Callable[[Array, Array], float] = kernel.dot
combine: Callable[[Array, float, Array, float, Array], float] = kernel.combine


def in_range(square: float) -> bool:
    """Whether a sum of squares can be trusted: none of its larger terms overflowed or vanished."""
    return 1e-280 < square < 1e280


def norm(x: Array, square: float | None = None) -> float:
    """The Euclidean norm at any scale. ``square`` is the plain sum of squares, if it is known."""
    square = dot(x, x) if square is None else square
    if in_range(square) or math.isnan(square):
        return math.sqrt(square)
    parts = x.view(np.float64)
    largest = max(float(parts.max(initial=0)), -float(parts.min(initial=0)))
    if largest in (0, math.inf):
        return largest
    scaled = parts / largest
    return largest * math.sqrt(dot(scaled, scaled))
