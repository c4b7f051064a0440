"""Weights, penalties, real unknowns and their combinations, against dense formulas."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from posed import FEATURES, combination, pose
from scipy.optimize import Bounds

from dkz_mpi import InputError, Solver, solve

A = np.array([[1.0, 0], [1, 1], [1, 2], [1, 3]])
B = np.array([1.0, 3, 2, 6])


def solved(posed):
    A, b, options = posed.arguments()
    return solve(A, b, **options)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature(feature, seed):
    posed = pose(seed, {feature})
    posed.check(solved(posed))


@pytest.mark.parametrize("seed", range(150))
def test_random_combinations(seed):
    posed = pose(seed, combination(seed))
    posed.check(solved(posed))


@pytest.mark.parametrize("method", ["auto", "kaczmarz", "cg", "lsq"])
def test_with_b_zero_x0_is_projected_onto_the_null_space(method):
    rng = np.random.default_rng(0)
    A, x0 = rng.standard_normal((6, 15)), rng.standard_normal(15)
    result = solve(A, np.zeros(6), x0=x0, method=method)
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, x0 - np.linalg.pinv(A) @ A @ x0, atol=1e-7)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("method", ["auto", "kaczmarz", "cg", "lsq"])
def test_a_row_of_weight_zero_may_hold_anything(form, method):
    rows, b = np.vstack([A, [np.nan, 1], [5, 5]]), np.array([*(A @ [2, -1]), 0, np.nan])
    result = solve(form(rows), b, row_weights=[1, 9, 2, 1, 0, 0], method=method, nodes=2)
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, [2, -1], 1e-6)


def test_weights_make_no_copy_of_a():
    rng = np.random.default_rng(0)
    A, b, weights = rng.standard_normal((20_000, 100)), *rng.random((2, 20_000))
    tracemalloc.start()
    result = solve(A, b, row_weights=weights)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.nbytes / 3
    np.testing.assert_allclose(A.T @ (weights * (b - A @ result.x)), 0, atol=1e-5)


@pytest.mark.parametrize("precondition", ["auto", "columns"])
def test_one_solver_serves_a_range_of_damp(precondition):
    L = np.array([[1.0, -1]])
    solver = Solver(A, penalty=L, precondition=precondition)
    for damp in (0.1, 30, 1, 0.1):
        expected = np.linalg.solve(A.T @ A + damp**2 * L.T @ L, A.T @ B)
        np.testing.assert_allclose(solver.solve(B, damp=damp).x, expected, 1e-7)


@pytest.mark.parametrize(
    "bounds",
    [([None, 0], [None, 1]), Bounds([-np.inf, 0], [np.inf, 1]), (None, np.array([None, 1]))],
)
def test_other_ways_to_write_bounds(bounds):
    np.testing.assert_allclose(solve(A, B, bounds=bounds).x, [1.5, 1])


def test_scipy_bounds_of_two_numbers():
    np.testing.assert_allclose(solve(A, B, bounds=Bounds(0, 1)).x, [1, 1])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"row_weights": [1, -1, 1, 1]}, "row_weights has a negative number in entry 1"),
        ({"row_weights": [1, 1, np.inf, 1]}, "row_weights has .*NaN or infinity in entry 2"),
        ({"row_weights": [1, 1]}, "row_weights has 2 entries, but A has 4 rows"),
        ({"row_weights": [1j, 1, 1, 1]}, "row_weights must be real"),
        ({"row_weights": [0, 1, 1, 1], "b": [np.nan, np.nan, 1, 1]}, "b has .*NaN .* entry 1"),
        ({"row_weights": [0, 0, 0, 0]}, "row_weights are all 0"),
        ({"penalty": [1, 2]}, "penalty needs damp"),
        ({"penalty": [1, 2, 3], "damp": 1}, "penalty has 3 entries, but A has 2 columns"),
        ({"penalty": np.eye(3), "damp": 1}, "penalty has 3 columns, but A has 2"),
        ({"penalty": [[1, np.nan]], "damp": 1}, "penalty has NaN or infinity in row 0"),
        ({"penalty": "smooth", "damp": 1}, "penalty must be an array"),
        ({"penalty": 3, "damp": 1}, "penalty must have 2 dimensions"),
        ({"penalty": [1, 2], "damp": 1, "method": "kaczmarz"}, "penalty needs method lsq"),
        ({"b": 1j * B, "bounds": (0, 1)}, "set real"),
        ({"real": True, "x0": [1j, 0]}, "first estimate is complex"),
        ({"standard_errors": True, "bounds": (0, 1)}, "do not hold with bounds"),
        ({"standard_errors": True, "method": "cg"}, "need method lsq"),
        ({"standard_errors": True, "noise": 1}, "do not go with noise"),
        (
            {"b": np.ones((4, 3)), "x0": np.ones((2, 2))},
            "first estimate has 2 columns, but b has 3",
        ),
        ({"b": np.ones((4, 2, 2))}, "1 or 2 dimensions"),
        ({"b": np.ones((4, 0))}, "b has 0 entries"),
        ({"b": np.c_[B, [1, 1, np.nan, 1]]}, "b has .*NaN or infinity in row 2 of column 1"),
    ],
)
def test_what_makes_no_sense_is_refused_with_the_reason(options, cause):
    with pytest.raises(InputError, match=cause):
        solve(**{"A": A, "b": B, **options})
