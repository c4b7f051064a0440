"""Each method ends where dense linear algebra says it should."""

import numpy as np
import paper
import pytest
import scipy.sparse as sp
from paper import distance, draw, with_rank
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import lsqr

from dkz_mpi import Solver, solve

SHAPES = [(12, 12, 12), (30, 8, 8), (6, 15, 6), (20, 14, 5), (9, 16, 4)]
TREES = ["parallel", "binary", "chain", "star", "kary:3"]


def system(seed, consistent=True, is_complex=None):
    rng = np.random.default_rng(seed)
    is_complex = seed % 2 if is_complex is None else is_complex
    m, n, rank = SHAPES[seed % 5]
    A = with_rank(rng, m, n, rank, is_complex, condition=4)
    b = A @ draw(rng, n, is_complex) if consistent else draw(rng, m, is_complex)
    return rng, A, b, {"tree": TREES[seed // 5 % 5], "nodes": int(rng.integers(1, 9))}


def test_one_iteration_by_hand():
    for nodes in (1, 2):
        options = {"tree": "chain", "nodes": nodes, "omega": 1.5, "rtol": 0, "maxiter": 1}
        result = solve([[1, 0], [1, 1]], [1, 3], method="kaczmarz", **options)
        np.testing.assert_allclose(result.x, [2.625, 1.125], rtol=1e-15)


@pytest.mark.parametrize("method", ["auto", "kaczmarz", "cg", "lsq"])
@pytest.mark.parametrize("seed", range(25))
def test_a_consistent_system_ends_at_the_solution_nearest_x0(seed, method):
    rng, A, b, options = system(seed)
    for x0 in (np.zeros(A.shape[1]), draw(rng, A.shape[1], seed % 3 == 0)):
        result = solve(A, b, method=method, x0=x0, rtol=1e-11, **options)
        assert result.status == "converged"
        assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x), abs=1e-14)
        assert result.history[-1] == (result.iterations, result.residual_norm)
        assert distance(result.x, x0 + np.linalg.pinv(A, 1e-10) @ (b - A @ x0)) < 1e-9


@pytest.mark.parametrize("method", ["auto", "lsq"])
@pytest.mark.parametrize("seed", [seed for seed in range(25) if seed % 5 in (1, 3, 4)])
def test_an_inconsistent_system_ends_at_least_squares(seed, method):
    rng, A, b, options = system(seed, consistent=False)
    A *= 10 ** rng.uniform(-1, 1, (len(A), 1))
    result = solve(A, b, method=method, rtol=1e-11, **options)
    assert (result.status, result.method[-3:]) == ("least_squares", "lsq")
    assert distance(result.x, np.linalg.lstsq(A, b, rcond=1e-10)[0]) < 1e-8
    gradient = np.linalg.norm(A.conj().T @ (b - A @ result.x))
    assert gradient <= 1e-11 * np.linalg.norm(A) * result.residual_norm
    assert result.gradient_norm == pytest.approx(gradient, abs=1e-13)


@pytest.mark.parametrize("noise", [1e-2, 1e-5, 1e-7])
def test_slight_noise_still_ends_at_least_squares(noise):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((200, 40))
    b = A @ rng.standard_normal(40) + 10 * noise * rng.standard_normal(200)
    result = solve(A, b, nodes=3)
    assert result.status == "least_squares"
    assert distance(result.x, np.linalg.lstsq(A, b, rcond=None)[0]) < 1e-8


def test_least_squares_is_not_row_normalised():
    assert solve([[1], [10]], [0, 10]).x == pytest.approx([100 / 101])
    assert solve([[1], [10]], [0, 10], method="kaczmarz", nodes=2, tree="parallel").x == [0.5]


@pytest.mark.parametrize("seed", range(60))
def test_cg_ends_at_the_fixed_point_of_the_symmetric_sweep(seed):
    case = paper.random_case(seed)
    Q = paper.iteration_matrix(case, symmetric=True)
    K, g = np.eye(len(Q) - 1) - Q[:-1, :-1], Q[:-1, -1]
    np.testing.assert_allclose(K, K.conj().T, atol=1e-13)
    result = solve(case.A, case.b, method="cg", rtol=1e-13, **paper.options(case))
    assert result.status in ("converged", "fixed_point")
    assert distance(result.x, case.x0 + np.linalg.pinv(K, 1e-12) @ (g - K @ case.x0)) < 1e-8


def test_lsqr_takes_no_rounding_for_a_singular_value():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        A, b = with_rank(rng, 40, 30, 12, seed % 2, condition=10), draw(rng, 40, seed % 2)
        x = solve(A, b, rtol=0, maxiter=300, method="lsq").x
        assert distance(x, np.linalg.pinv(A, 1e-10) @ b) < 1e-9


@pytest.mark.parametrize("method", ["auto", "cg", "lsq"])
@pytest.mark.parametrize("consistent", [True, False])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.costly
def test_singular_systems_stay_put_past_attainable_accuracy(seed, consistent, method):
    rng = np.random.default_rng(seed)
    A = with_rank(rng, 40, 30, 12, seed % 2, condition=10 ** (seed // 2 + 1))
    b = A @ draw(rng, 30, seed % 2) if consistent else draw(rng, 40, seed % 2)
    options = {"method": method, "nodes": 4, "leaf_omega": 1 + 20 * (seed % 3)}
    result = solve(A, b, rtol=0, maxiter=600, **options)
    assert (result.status, result.iterations) == ("max_iterations", 600)
    if consistent or method != "cg":
        assert distance(result.x, np.linalg.pinv(A, 1e-10) @ b) < 1e-9
    else:
        assert distance(result.x, solve(A, b, **options).x) < 1e-7


@pytest.mark.parametrize("damp", [1e-3, 0.3, 30])
@pytest.mark.parametrize("seed", range(10))
def test_damping_matches_the_dense_formula(seed, damp):
    rng, A, b, options = system(seed, consistent=seed % 3 == 0)
    x0 = draw(rng, A.shape[1], False) * (seed > 4)
    result = solve(A, b, damp=damp, x0=x0, rtol=1e-12, **options)
    normal = A.conj().T @ A + damp**2 * np.eye(A.shape[1])
    assert result.status == "least_squares"
    assert distance(result.x, x0 + np.linalg.solve(normal, A.conj().T @ (b - A @ x0))) < 1e-7
    assert distance(result.x, lsqr(A, b, damp, atol=1e-14, btol=1e-14, x0=x0 + 0 * b[0])[0]) < 1e-6


@pytest.mark.parametrize("seed", range(40))
def test_bounds_match_an_active_set_solver(seed):
    rng, A, b, options = system(seed, consistent=False, is_complex=False)
    n, damp = A.shape[1], 0.1 * (seed % 3 == 0)
    lower = np.where(rng.random(n) < 0.8, -rng.random(n) * (seed % 2), -np.inf)
    upper = np.where(rng.random(n) < 0.5, 0.1 + rng.random(n), np.inf)
    seen = []
    result = solve(
        A, b, bounds=(lower, upper), damp=damp, rtol=1e-11, callback=seen.append, **options
    )
    stacked, padded = np.vstack([A, damp * np.eye(n)]), np.append(b, np.zeros(n))
    expected = lsq_linear(stacked, padded, (lower, upper), method="bvls", tol=1e-14).x
    assert result.status.answered
    assert all((lower <= step.x).all() and (step.x <= upper).all() for step in seen)
    np.testing.assert_allclose(stacked @ result.x, stacked @ expected, atol=1e-7)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.costly
def test_bounds_on_ill_conditioned_wide_systems_do_not_zigzag(seed):
    rng = np.random.default_rng(seed)
    A, b = with_rank(rng, 7, 28, 7, condition=1e4), rng.standard_normal(7)
    result = solve(A, b, bounds=(0, None), maxiter=3000)
    assert result.status.answered
    best = lsq_linear(A, b, (0, np.inf), method="bvls", tol=1e-15, max_iter=1000).fun
    assert result.residual_norm == pytest.approx(np.linalg.norm(best), abs=1e-7)


@pytest.mark.parametrize("seed", range(10))
def test_a_small_gradient_does_not_hide_a_weak_direction(seed):
    rng = np.random.default_rng(seed)
    A, b = with_rank(rng, 30, 18, 18, condition=3e7), rng.standard_normal(30)
    best = np.linalg.norm(b - A @ np.linalg.lstsq(A, b, rcond=None)[0])
    assert solve(A, b).residual_norm == pytest.approx(best, rel=1e-6)


def test_projected_kaczmarz_finds_a_solution_within_the_bounds():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((10, 25))
    b = A @ np.maximum(rng.standard_normal(25), 0)
    result = solve(A, b, method="kaczmarz", bounds=(0, None), nodes=3)
    assert result.status == "converged" and result.x.min() == 0
    assert solve([[1]], [-1], method="kaczmarz", bounds=(0, None)).status == "fixed_point"


def test_auto_takes_the_quickest_route():
    rng = np.random.default_rng(0)
    tall, square = rng.standard_normal((2000, 50)), rng.standard_normal((50, 50))
    assert solve(tall, tall.sum(axis=1)).method == "kaczmarz"
    assert solve(square, square.sum(axis=1)).method == "cg+lsq"
    large = rng.standard_normal((1500, 1500)) + 200 * np.eye(1500)
    assert solve(large, large @ rng.standard_normal(1500)).method == "cg"
    assert solve(tall, rng.standard_normal(2000)).method == "kaczmarz+lsq"


def test_a_shuffle_is_seeded_and_keeps_the_answer():
    _, A, b, _ = system(1)
    one, same, other = (solve(A, b, shuffle=seed, maxiter=1).x for seed in (1, 1, 2))
    assert (one == same).all() and (one != other).all()
    assert distance(solve(A, b, shuffle=1).x, np.linalg.pinv(A) @ b) < 1e-6


@pytest.mark.parametrize("method", ["auto", "kaczmarz"])
def test_a_solver_serves_many_right_hand_sides(method):
    rng, A, _, options = system(0)
    solver = Solver(A, method=method, **options)
    sides = [draw(rng, 12, k == 1) for k in range(4)]
    for b, result in [(b, solver.solve(b, rtol=1e-11)) for b in sides]:
        assert result.x.dtype == b.dtype
        assert distance(result.x, np.linalg.solve(A, b)) < 1e-9


@pytest.mark.parametrize("parents", ["chain", [*range(1, 5000), -1]])
def test_a_deep_chain_needs_no_recursion(parents):
    A = sp.csr_array((np.ones(5000), np.arange(5000) % 50, np.arange(5001)))
    result = solve(A, A @ np.arange(50.0), tree=parents, nodes=5000, method="kaczmarz")
    np.testing.assert_allclose(result.x, np.arange(50), atol=1e-6)
