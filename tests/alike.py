"""Seeded problems with l1 or the Huber loss, whose columns are nearly alike."""

import numpy as np
import scipy.sparse as sp
from cases import Problem

from dkz_mpi import differences


def alike_columns(seed, option, numbers, form):
    """A blur, or pairs of columns that differ by a little noise."""
    rng = np.random.default_rng(seed)

    def normal(*shape):
        return rng.normal(size=shape) + (0 if numbers == "real" else 1j * rng.normal(size=shape))

    n, noise = 2 * int(rng.integers(5, 25)), 10 ** rng.uniform(-3, 0)
    A = normal(3 * n, n // 2).repeat(2, 1) + 10 ** rng.uniform(-3, -1) * normal(3 * n, n)
    if seed % 2 and option != "huber":
        gaps = np.linspace(0, 1, 3 * n)[:, None] - np.linspace(0, 1, n)
        A = np.sign(A[:, :1].real) * np.exp(-0.5 * (gaps / rng.uniform(0.02, 0.1)) ** 2)
    x = 1 + np.cumsum(normal(n) * (rng.random(n) < 5 / n))
    x = x.real if numbers == "real unknowns" else x
    problem = Problem(sp.csr_array(A), A @ x + noise * normal(3 * n), form, 1)
    if option == "huber":
        problem.options.update(loss="huber", loss_scale=noise * 10 ** rng.uniform(-1, 0))
        problem.b += 10 * normal(3 * n) * (rng.random(3 * n) < 0.1)
    else:
        problem.options["l1"] = noise * np.linalg.norm(A[:, 0]) * 10 ** rng.uniform(-2, 1)
    if option == "variation":
        problem.penalty = differences(n).tocsr()
    if numbers == "real unknowns":
        problem.options["real"], problem.bounds = True, (np.full(n, x.mean()), np.full(n, 100.0))
    return problem
