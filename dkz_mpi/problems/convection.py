"""Convection-diffusion in the unit cube, by central differences."""

from __future__ import annotations

import numpy as np

from dkz_mpi.problems.generated import SPARSE_ENTRY_BYTES, Recipe
from dkz_mpi.system import Array, Matrix


def convection(*, size: int = 64, velocity: float = 200.0) -> Recipe:
    """``-laplace(u) + velocity (u_x + u_y + u_z)`` times h^2, with u = 0 on the boundary."""
    from scipy.sparse import csr_array

    plane, drift = size**2, velocity / (2 * (size + 1))

    def layer(z: int) -> Matrix:
        shifts = np.array([-plane, -size, -1, 0, 1, size, plane])
        stencil = np.broadcast_to([-1 - drift] * 3 + [6.0] + [-1 + drift] * 3, (plane, 7))
        y, x = np.divmod(np.arange(plane), size)
        point = np.column_stack([np.full(plane, z), y, x])
        inside = np.column_stack([point > 0, np.ones(plane, bool), point[:, ::-1] < size - 1])
        columns = z * plane + np.arange(plane)[:, None] + shifts
        starts = np.append(0, inside.sum(axis=1).cumsum())
        return csr_array((stencil[inside], columns[inside], starts), shape=(plane, size**3))

    def solution(columns: Array) -> Array:
        points = np.arange(1, size + 1) / (size + 1)
        bump = 4 * points * (1 - points)
        return np.asarray(
            bump[columns // plane] * bump[columns // size % size] * bump[columns % size]
        )

    description = f"convection-diffusion on a grid of {size}^3, velocity {velocity:g}"
    stored = SPARSE_ENTRY_BYTES * (7 * size - 6) * plane
    return Recipe(description, (size**3, size**3), solution, plane, layer, stored)
