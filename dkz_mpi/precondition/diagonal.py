"""Scaling the columns, which costs nothing to make and sends only vectors from a rank."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.norms import by_rows
from dkz_mpi.matrix.null_space import NullSpace
from dkz_mpi.precondition.base import Preconditioner
from dkz_mpi.system import Array


class Preconditioning(NamedTuple):
    """How an iteration sees A: the units of its unknowns, and the M that it applies to gradients.

    Unless it ``has_preconditioner``, M is the diagonal matrix of the squared ``scales``.
    """

    name: str
    lengths: Array | float
    """What this rank's columns are divided by."""
    scales: Array | float
    """The inverses of those, with 0 for a column of zeros."""
    apply: Callable[[Array], Array]
    has_preconditioner: bool = False
    null_space: NullSpace = NullSpace()
    """Null vectors of A that M does not know of, and that x is to stay clear of all the same."""


def unscaled(cache: MatrixCache) -> Preconditioning:
    """One factor for all columns, which gives them length 1 in the mean."""
    length = math.hypot(cache.norms.frobenius / math.sqrt(cache.traits.shape[1]), cache.damp)
    scale = 1 / max(length, 1e-300)
    return Preconditioning("none", length, scale, lambda g: g * scale * scale)


def unit_columns(lengths: Array, scales: Array) -> Preconditioning:
    """Each column is divided by its length."""
    return Preconditioning(
        "columns", lengths, scales, lambda g: by_rows(scales, by_rows(scales, g))
    )


def preconditioned(cache: MatrixCache, M: Preconditioner | None = None) -> Preconditioning:
    """Unit columns, with M if there is one."""
    if M is None:
        return unit_columns(cache.lengths, cache.unit_scales)
    return Preconditioning(M.name, cache.lengths, cache.unit_scales, M.apply, True)
