"""On real ranks, with default options: systems that only a factor solves in a few iterations."""

import numpy as np
import pytest
import scipy.sparse as sp
from paper import distance
from scipy.fft import dct, idct
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from structured import grid, on_ranks

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("weight", [5e10, 1e11, 1e14, 1e17])
def test_a_stiff_smoother(world, weight):
    """With mirrored ends, the cosine transform makes the second differences diagonal."""
    n, rng = 5000, np.random.default_rng(0)
    b, slopes = np.sin(np.linspace(0, 9, n)) + 0.3 * rng.normal(size=n), grid(n)
    L, A = sp.csr_array(slopes.T @ slopes), sp.eye_array(n, format="csr")
    result = on_ranks(world, A, b, penalty=L, damp=weight**0.5)
    values = 4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2
    assert result.status == "least_squares" and result.iterations <= 8
    assert distance(result.x, idct(dct(b) / (1 + weight * values**2))) < 1e-7


def test_a_wide_damped_system_in_uneven_units(world):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(50, 5000)) * np.logspace(-2, 2, 5000), rng.normal(size=50)
    result = on_ranks(world, A, b, damp=1)
    assert result.status == "least_squares" and result.iterations <= 30  # LSQR alone takes 18,000
    assert distance(result.x, A.T @ np.linalg.solve(A @ A.T + np.eye(50), b)) < 1e-7


def test_a_heavy_row_of_ones(world):
    n, y = 4200, np.random.default_rng(0).normal(size=4200)
    A = sp.vstack([sp.eye_array(n), np.ones((1, n))], "csr")
    result = on_ranks(world, A, np.append(y, 1), row_weights=np.append(np.ones(n), 1e14))
    assert result.status.answered and distance(result.x, y + (1 - y.sum()) / n) < 1e-7


def test_separate_cubics_in_the_year(world):
    rng = np.random.default_rng(0)
    years, b = rng.uniform(1990, 2020, (150, 25)), rng.normal(size=(150, 25))
    result = on_ranks(world, sp.block_diag([np.vander(t, 4) for t in years], "csr"), b.ravel())
    expected = np.array([np.polyfit(t, y, 3) for t, y in zip(years, b, strict=True)])
    assert result.status == "least_squares" and result.rank == 600
    for found, right in zip(result.x.reshape(150, 4).T, expected.T, strict=True):
        assert distance(found, right) < 1e-5


def test_two_way_effects_with_few_movers_and_uneven_weights(world):
    rng, workers, firms = np.random.default_rng(0), 5000, 500
    worker = np.arange(workers).repeat(4)
    firm = rng.integers(firms, size=workers).repeat(4)
    firm = np.where(rng.random(len(firm)) < 0.03, rng.integers(firms, size=len(firm)), firm)
    ones, rows = np.ones(len(firm)), np.arange(len(firm))
    A = sp.hstack([sp.csr_array((ones, (rows, group))) for group in (worker, firm)], "csr")
    b, weights = rng.normal(size=len(firm)), 10 ** rng.uniform(-4, 4, len(firm))
    result = on_ranks(world, A, b, row_weights=weights)
    gram = sp.csc_array(A.T @ sp.diags_array(weights) @ A)
    parts, part = connected_components(gram)
    assert result.status == "least_squares" and result.rank == workers + firms - parts
    free, x = np.ones(len(part), bool), np.zeros(len(part))
    free[np.unique(part, return_index=True)[1]] = False
    x[free] = splu(gram[free][:, free]).solve((A.T @ (weights * b))[free])
    signs = np.where(np.arange(len(x)) < workers, 1, -1)
    x -= signs * (np.bincount(part, signs * x) / np.bincount(part))[part]
    assert distance(result.x, x) < 1e-5
