"""Choose the build of the kernel that this process runs."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from dkz_mpi.rows import compiled, reference
from dkz_mpi.system import Array

EPSILON = float(np.finfo(np.float64).eps)
TINY = float(np.finfo(np.float64).tiny)
SAFE_TO_SQUARE = 1e100
"""A number between this and its inverse can be squared, and multiplied by a third like it."""


def builds() -> dict[str, Any]:
    """Every build that can run here, by name, fastest first."""
    found, names, load = {}, [], compiled.loader()
    with suppress(ImportError):
        names = load("baseline").instruction_sets()
    for name in names:
        with suppress(ImportError):  # not every platform's build has them all
            found[name] = load(name)
    return {**found, "numpy": reference}


def _choose() -> tuple[str, Any]:
    available = builds()
    # A wish that this host cannot meet is no error: one setting serves a mixed cluster.
    name = os.environ.get("DKZ_KERNEL", "")
    name = name if name in available else next(iter(available))
    return name if name == "numpy" else f"cython-{name}", available[name]


NAME, _chosen = _choose()
if TYPE_CHECKING:
    from dkz_mpi.rows.reference import Kernel as Kernel

    _build = reference
else:
    _build, Kernel = _chosen, _chosen.Kernel
cholesky: Any = None if _chosen is reference else _chosen
"""The sparse factor's kernel, which exists only compiled."""
dot, combine, advance = _build.dot, _build.combine, _build.advance
quotient_square, scatter_add = _build.quotient_square, _build.scatter_add
add_gradient_double_double = _build.add_gradient_double_double
gram, gauss_seidel = _build.gram, _build.gauss_seidel
claim_neighbourhoods = _build.claim_neighbourhoods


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


def quotient_norm(x: Array, divisors: Array) -> float:
    """The norm of ``x / divisors`` at any scale."""
    if in_range(square := quotient_square(x, divisors)):
        return math.sqrt(square)
    with np.errstate(all="ignore"):
        return norm((x.view(np.float64).reshape(len(x), -1) / divisors[:, None]).reshape(-1))
