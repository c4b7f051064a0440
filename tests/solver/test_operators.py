"""Rows that exist only as products."""

from types import SimpleNamespace

import numpy as np
import pytest
from paper import distance
from posed import operator
from scipy.sparse.linalg import LinearOperator

from dkz_mpi import InputError, Solver, solve

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((80, 30)), RNG.standard_normal(80)
X = np.linalg.lstsq(A, B, rcond=None)[0]


def test_anything_that_scipy_takes_for_an_operator():
    duck = SimpleNamespace(shape=A.shape, matvec=A.dot, rmatvec=A.T.dot)
    result = solve(duck, B)
    assert (result.status, result.method) == ("least_squares", "lsq")
    assert distance(result.x, X) < 1e-7


def test_short_columns_and_light_rows_are_seen():
    units = 10 ** np.linspace(-7, 7, 30)
    assert distance(solve(operator(A * units), B).x * units, X) < 1e-6
    rows = np.where(np.arange(80) < 5, 1e6, 1)
    assert distance(solve(operator(rows[:, None] * A), rows * (A @ X)).x, X) < 1e-6


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_extreme_scales(scale):
    assert distance(solve(operator(scale * A), scale * B).x, X) < 1e-7


def test_a_wide_operator_gives_the_shortest_solution():
    wide = A.T * np.linspace(1, 30, 80)
    assert distance(solve(operator(wide), B[:30]).x, np.linalg.pinv(wide) @ B[:30]) < 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_rounding_in_a_null_vector_is_not_taken_for_what_light_rows_see(seed):
    """A network whose neighbours are told apart only by rows 1,000 times lighter than the rest."""
    rng, nodes = np.random.default_rng(seed), np.eye(40)
    one = np.arange(40).repeat(6)
    links = (
        nodes[one] - nodes[(one + np.where(np.arange(240) % 6, rng.integers(1, 20, 240), 1)) % 40]
    )
    A = links @ (1e-3 * nodes + 0.999 * np.kron(np.eye(20), np.full((2, 2), 0.5)))
    b = A @ rng.normal(size=40) + 0.01 * rng.normal(size=240)
    result = solve(operator(A), b)
    assert result.success and distance(result.x, np.linalg.pinv(A, 1e-10) @ b) < 1e-6


def test_products_in_single_precision_end_at_their_rounding():
    single = np.float32(A)
    rough = LinearOperator(
        A.shape, lambda x: single @ np.float32(x), lambda y: np.float32(y) @ single, dtype="f4"
    )
    result = solve(rough, B)
    assert result.status == "least_squares"
    assert distance(result.x, X) < 1e-5


def test_an_operator_may_overwrite_its_argument_and_reuse_its_result():
    def careless(M):
        out = np.empty(len(M))

        def product(x):
            np.dot(M, x, out=out)
            x[:] = np.nan
            return out

        return product

    assert (
        distance(solve(LinearOperator(A.shape, careless(A), careless(A.T), dtype=float), B).x, X)
        < 1e-7
    )


@pytest.mark.parametrize(
    ("forward", "adjoint", "cause"),
    [
        (A.dot, lambda y: 1.01 * y @ A, "fails the dot test"),
        (A.dot, lambda y: y[::-1] @ A, "fails the dot test"),
        ((A + 1j).dot, (A + 1j).T.dot, "fails the dot test"),
        (A.dot, None, "needs rmatvec"),
        (lambda x: A @ x * np.nan, A.T.dot, "returns NaN"),
    ],
)
def test_a_faulty_operator_is_refused(forward, adjoint, cause):
    with pytest.raises(InputError, match=cause):
        solve(LinearOperator(A.shape, forward, adjoint), B)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "kaczmarz", "leaf_omega": "tune"}, "tune needs the rows"),
        ({"method": "cg"}, "cg needs the rows"),
        ({"precondition": "factor"}, "factor needs the rows"),
        ({"tree": "binary"}, "cannot be cut"),
    ],
)
def test_what_needs_rows_says_so(options, cause):
    with pytest.raises(InputError, match=cause):
        solve(operator(A), B, **options)


def test_an_error_in_a_product_is_raised_and_the_solver_lives_on():
    fuse = iter(range(40))
    solver = Solver(
        LinearOperator(A.shape, lambda x: A @ x * (1 + 0 // (next(fuse, 0) - 39)), A.T.dot)
    )
    with pytest.raises(ZeroDivisionError):
        solver.solve(B)
    assert distance(solver.solve(B).x, X) < 1e-7


def test_an_offset_costs_no_digits_when_the_bound_is_renewed_between_measurements():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        A, b, x0 = rng.normal(size=(5, 9)), rng.normal(size=5), np.full(9, 1e6)
        result, expected = solve(operator(A), b + A @ x0, x0=x0), np.linalg.pinv(A) @ b
        assert result.success
        assert np.linalg.norm(result.x - x0 - expected) < 1e-5 * np.linalg.norm(expected)
