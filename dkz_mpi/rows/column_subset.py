"""A copy of some columns of dense rows, for while the other unknowns stay where they are."""

from __future__ import annotations

import numpy as np

from dkz_mpi.rows.select import Kernel
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.system import Array


class ColumnSubset:
    """The ``chosen`` columns of a dense block, with the other unknowns fixed as in ``x``."""

    def __init__(self, block: StoredBlock, chosen: Array, x: Array) -> None:
        self._block, self._places = block, np.flatnonzero(chosen)
        values = block.values.take(self._places, axis=1)
        self._kernel = Kernel(values, None, None, len(self._places), 0)
        self._fixed, others = np.zeros(block.rows), np.where(chosen, 0.0, x)
        if others.any():
            block.multiply(self._fixed, 1.0, others, 0.0, self._fixed, 0.0, None)

    def multiply(
        self, u: Array, t: float, x: Array, c: float, rhs: Array, f: float, out: Array | None
    ) -> float:
        """Set ``u = t A x + c rhs``, and add the chosen entries of ``f A^H W u`` to ``out``.

        The other unknowns have their fixed values if c is not 0, and else are 0. Returns the
        weighted norm of u.
        """
        places, block = self._places, self._block
        if c:
            rhs = rhs + t / c * self._fixed
        adjoint = np.zeros(len(places))
        square = self._kernel.multiply(u, t, x[places], c, rhs, f, adjoint, block.scales)
        if out is not None:
            out[places] += adjoint
        return block.weighted_norm(u, square)
