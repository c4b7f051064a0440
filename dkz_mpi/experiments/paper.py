"""What the paper's experiments consist of, and the figures that it reports.

The paper numbers nodes from 1, and here they are numbered from 0. Its matrices are not published,
so systems of the same kinds are drawn afresh.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dkz_mpi.system import Array

OMEGA = 1.5
"""On every node outside a subnetwork, and on all nodes of the uniform baseline."""

NEARLY_ORTHOGONAL, RANDOM = SYSTEMS = "I + 0.1 N(0,1)", "U[0,1]"
ITERATIONS = {NEARLY_ORTHOGONAL: 10, RANDOM: 1500}
"""After how many iterations each table gives the residual."""

BINARY = -1, 0, 0, 1, 1, 2, 2
BINARY_SUBNETWORKS = {"leaf": (3, 4, 5, 6), "extended": (1, 2, 3, 4, 5, 6)}
"""The nodes of that tree that are in subnetworks of each kind."""


class PaperNetwork(NamedTuple):
    """A tree, and the leaves that take the paper's omega_1 and omega_2."""

    parents: tuple[int, ...]
    first: tuple[int, ...]
    second: tuple[int, ...]


NETWORKS = {
    "I": PaperNetwork((-1, 0, 0, 1, 1), (2,), (3, 4)),
    "II": PaperNetwork((-1, 0, 0, 1, 2), (4,), (3,)),
}


class Figures(NamedTuple):
    """A line of the paper's tables, for one system."""

    omega_1: float
    omega_2: float
    radius: float
    residual: float
    uniform_radius: float
    uniform_residual: float


PUBLISHED = {
    (NEARLY_ORTHOGONAL, "I"): Figures(2.27, 3.93, 0.36532, 3.479e-4, 0.66617, 3.6441e-3),
    (NEARLY_ORTHOGONAL, "II"): Figures(1.49, 2.52, 0.37492, 3.4554e-4, 0.47598, 5.7009e-4),
    (RANDOM, "I"): Figures(7.92, 8.06, 0.98844, 1.5743e-8, 0.99626, 1.7049e-3),
    (RANDOM, "II"): Figures(4.57, 3.90, 0.99512, 8.3191e-4, 0.99619, 1.3288e-3),
}


def draw_system(system: str, size: int, seed: int, draw: int) -> tuple[Array, Array]:
    """A and b. A draw is the same however many others are made."""
    rng = np.random.default_rng([seed, SYSTEMS.index(system), size, draw])
    if system == RANDOM:
        return rng.random((size, size)), rng.random(size)
    return np.eye(size) + 0.1 * rng.standard_normal((size, size)), rng.random(size)
