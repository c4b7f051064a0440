"""A copy of some columns of dense rows, for while the other unknowns stay where they are."""

from __future__ import annotations

import numpy as np

from dkz_mpi.rows.block import RowUpdate
from dkz_mpi.rows.select import kernel
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.system import Array


class ColumnSubset:
    """The ``chosen`` columns of a dense block, with the other unknowns fixed as in ``x``."""

    def __init__(self, block: StoredBlock, chosen: Array, x: Array) -> None:
        self._block, self._places = block, np.flatnonzero(chosen)
        values = block.values.take(self._places, axis=1)
        self._kernel = kernel.Kernel(values, None, None, len(self._places), 0)
        self._fixed, others = np.zeros(block.rows), np.where(chosen, 0.0, x)
        if others.any():
            block.multiply(RowUpdate(self._fixed), others)

    def multiply(self, update: RowUpdate, x: Array, out: Array | None) -> float:
        """As `Block.multiply`, but only the chosen entries of ``out`` change.

        The other unknowns have their fixed values if beta is not 0, and else are 0.
        """
        places, block = self._places, self._block
        if update.beta and update.rhs is not None:
            update = update._replace(rhs=update.rhs + update.alpha / update.beta * self._fixed)
        adjoint = np.zeros(len(places))
        square = self._kernel.multiply(update, x[places], adjoint, block.scales)
        if out is not None:
            out[places] += adjoint
        return block.weighted_norm(update.u, square)
