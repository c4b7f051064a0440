"""Systems for tests both in one process and on ranks."""

import numpy as np

from dkz_mpi.parallel.generic import generic


def hidden_cluster():
    """A star of 12 orthogonal rows, and 4 equal ones that the probe's start is blind to."""
    start = generic(16)
    basis = np.linalg.qr(np.column_stack([start, np.eye(16)]))[0].T
    mixed = np.linalg.qr(np.random.default_rng(1).standard_normal((12, 12)))[0] @ basis[:12]
    A = np.vstack([mixed, *[basis[12]] * 4])
    tree = {"parents": [-1] + [0] * 16, "rows": [0] + [1] * 16}
    options = {"tree": tree, "method": "kaczmarz", "omega": 1, "leaf_omega": "auto"}
    return A, A @ np.arange(16), options
