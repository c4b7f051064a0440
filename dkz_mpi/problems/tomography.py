"""Parallel-beam tomography: each equation is the length of one ray within each pixel."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from dkz_mpi.problems.generated import SPARSE_ENTRY_BYTES, Recipe
from dkz_mpi.system import Array, Matrix

# Shepp and Logan's head with Toft's contrast: density, half-axes, centre, tilt in degrees.
_ELLIPSES = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


def phantom(size: int, pixels: Array) -> Array:
    """Some pixels of the image, which are numbered along x and then y."""
    centres = (2 * np.arange(size) + 1) / size - 1
    points = centres[pixels % size] + 1j * centres[pixels // size]
    image = np.zeros(len(pixels))
    for density, a, b, x, y, tilt in _ELLIPSES:
        turned = (points - complex(x, y)) * np.exp(-1j * math.radians(tilt))
        image[(turned.real / a) ** 2 + (turned.imag / b) ** 2 <= 1] += density
    return np.maximum(image, 0)


def tomography(*, size: int = 128, angles: int = 180) -> Recipe:
    """Rays a pixel apart that cover the image's diagonal, angle after angle over half a turn."""
    from scipy.sparse import csr_array

    rays = size + 2 * math.ceil(size * (math.sqrt(2) - 1) / 2)

    def projection(k: int) -> Matrix:
        offsets = np.arange(rays)[:, None] - (rays - 1) / 2
        grid = np.arange(size + 1) - size / 2
        cos, sin = math.cos(math.pi * k / angles), math.sin(math.pi * k / angles)
        axes = (offsets * cos, -sin), (offsets * sin, cos)  # each ray is origin + t * slope
        crossings = [(grid - origin) / slope for origin, slope in axes if abs(slope) > 1e-12]
        t = np.sort(np.hstack(crossings), axis=1)
        lengths, middles = np.diff(t, axis=1), (t[:, 1:] + t[:, :-1]) / 2
        x, y = (np.floor(origin + middles * slope + size / 2) for origin, slope in axes)
        inside = (lengths > 1e-9) & (np.minimum(x, y) >= 0) & (np.maximum(x, y) < size)
        pixels = (y * size + x)[inside].astype(np.int64)
        return csr_array((lengths[inside], (inside.nonzero()[0], pixels)), shape=(rays, size**2))

    description = f"tomography of {size} x {size} pixels, {angles} angles of {rays} rays"
    stored = SPARSE_ENTRY_BYTES * angles * size**2  # each angle meets every pixel
    shape = angles * rays, size**2
    return Recipe(description, shape, partial(phantom, size), rays, projection, stored, size)
