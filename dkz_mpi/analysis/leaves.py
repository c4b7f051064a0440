"""The paper's results on leaf subnetworks, from the Gram matrix of their equations."""

from __future__ import annotations

import numpy as np

from dkz_mpi.system import Array


def gram_norm(rows: Array, weights: Array, rank: int) -> float:
    """The largest ``|1 - lambda|`` over the nonzero eigenvalues of the paper's ``D G``.

    ``rows`` have length 1 and span ``rank`` dimensions. ``weights`` includes omega.
    """
    scaled = np.sqrt(weights)[:, None] * rows
    values = np.linalg.eigvalsh(scaled @ scaled.conj().T)
    return float(np.abs(1 - values[::-1][:rank]).max(initial=0))


def omega_bounds(rows: Array, lengths: Array, weights: Array) -> Array:
    """The corollary's ``2 |a|^2 / (w rho(G))`` for each leaf. A zero row allows any omega."""
    bounds = np.full(len(rows), np.inf)
    if (used := lengths > 0).any():
        relative = lengths[used] / lengths.max()
        radius = np.linalg.norm(relative[:, None] * rows[used], 2) ** 2
        bounds[used] = 2 * relative**2 / (weights[used] * radius)
    return bounds
