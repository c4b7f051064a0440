"""Some entries of the inverse of ``A^H W A``, by a solve for each of their columns.

Where A does not determine x, it is the inverse that gives the shortest x. Its entries then still
give the error of any combination that A does determine, such as a difference in a free network.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from dkz_mpi.comm import alerts
from dkz_mpi.kernels.columns import as_array
from dkz_mpi.kernels.select import combine
from dkz_mpi.network.effort import Interruption
from dkz_mpi.solver.findings.findings import Findings
from dkz_mpi.solver.preconditioners.face import Preconditioner
from dkz_mpi.system import Array

_SMALL_RESIDUAL = 1e-9


def inverse_among(
    findings: Findings, preconditioner: Preconditioner, unknowns: Sequence[int]
) -> Array:
    """The ``preconditioner`` must know the null space. Collective over the team."""
    space = findings.ranks.space
    numbers = as_array(space.ownership.owned)
    places = numbers.searchsorted(unknowns)
    is_mine = np.isin(unknowns, numbers)
    inverse = np.zeros((len(unknowns),) * 2, space.dtype)
    for k, unknown in enumerate(unknowns):
        unit = ((numbers == unknown) & (findings.lengths > 0)).astype(space.dtype)
        inverse[is_mine, k] = _solve(findings, preconditioner, unit)[places[is_mine]]
    inverse = space.total(inverse)
    return np.asarray((inverse + inverse.conj().T) / 2)


def _solve(findings: Findings, preconditioner: Preconditioner, unit: Array) -> Array:
    """By conjugate gradients. NaN if they fail."""
    space = findings.ranks.space

    def confined(x: Array) -> Array:
        return preconditioner.confine(space, preconditioner.clear_start(space, x))

    r, y = confined(unit), space.zeros()
    if not space.norm(unit):  # of an unknown that no row touches
        return y + np.nan
    p = confined(preconditioner.apply(r))
    square = first = space.dot(r, p)
    for _ in range(20 * space.unknowns + 1000):
        if square <= _SMALL_RESIDUAL**2 * first:
            return y
        image, length = findings.times(p)
        if space.alerts(alerts.ENDING):
            raise Interruption
        if not 0 < length < math.inf:
            break
        combine(y, 1.0, y, square / length**2, p)
        r = confined(r - square / length**2 * image)
        z, before = confined(preconditioner.apply(r)), square
        square = space.dot(r, z)
        p = z + square / before * p
    return y + np.nan
