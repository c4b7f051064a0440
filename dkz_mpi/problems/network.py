"""Sensors on a grid, which measure the differences between their clocks and their neighbours'."""

from __future__ import annotations

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.inputs.matrices import csr
from dkz_mpi.problems.generated import SPARSE_ENTRY_BYTES, Recipe
from dkz_mpi.system import Array, Matrix, scramble

_CHUNK = 1 << 16  # rows


def _uniform(numbers: Array, stream: int) -> Array:
    """Hash each number to a uniform value between -1 and 1."""
    return np.asarray(scramble(2 * numbers.astype(np.uint64) + np.uint64(stream + 1)) / 2.0**63 - 1)


def network(*, size: int = 50, dimensions: int = 3) -> Recipe:
    """Each sensor has a row for its next neighbour along each axis, which is empty at the far end.

    The rows' lengths vary a hundredfold. No sensor is fixed, so x has a mean of 0.
    """
    if dimensions > 3 or size < 2:
        raise InputError("a network has 1, 2 or 3 dimensions, and a size of at least 2")
    sensors = size**dimensions
    equations = dimensions * sensors

    def links(k: int) -> Matrix:
        rows = np.arange(k * _CHUNK, min((k + 1) * _CHUNK, equations))
        sensor, stride = rows // dimensions, size ** (rows % dimensions)
        is_linked = sensor // stride % size < size - 1
        weights = 10 ** _uniform(rows[is_linked], 0)
        ends = np.column_stack([sensor, sensor + stride])[is_linked]
        starts = 2 * np.append(0, is_linked.cumsum())
        return csr(np.column_stack([-weights, weights]).ravel(), ends.ravel(), starts, sensors)

    def offsets(columns: Array) -> Array:
        """The clocks' true offsets. Those of opposite sensors cancel, so their mean is 0."""
        return np.asarray(_uniform(columns, 1) - _uniform(sensors - 1 - columns, 1))

    description = f"a network of {size}^{dimensions} sensors with uneven weights"
    stored = 2 * SPARSE_ENTRY_BYTES * (equations - equations // size)
    return Recipe(description, (equations, sensors), offsets, _CHUNK, links, stored)
