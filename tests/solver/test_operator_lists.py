"""A as a list of operators or matrices, and what operators cost."""

import tracemalloc

import numpy as np
import paper
import pytest
import scipy.sparse as sp
from paper import distance, draw
from posed import Counted, operator
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import LinearOperator, lsqr

from dkz_mpi import InputError, Solver, differences, solve

RNG = np.random.default_rng(0)
A, X = RNG.standard_normal((90, 30)), RNG.standard_normal(30)
NOISY = A @ X + 0.1 * RNG.standard_normal(90)
WEIGHTS = np.where(np.arange(90) % 7, RNG.uniform(0.5, 3, 90), 0)


def blocks(A, count=6, form=operator):
    return [form(A[rows]) for rows in np.array_split(np.arange(A.shape[0]), count)]


def scan(sigma=0.0):
    """A, b and the number of views."""
    A, b = paper.generated(f"tomography:size=48,angles=120,sigma={sigma}")
    return A, b, 120


@pytest.mark.parametrize("form", [operator, np.array, sp.csr_array])
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_block_moves_by_its_two_products(form, is_complex):
    """With orthogonal rows the cap does not bind, and the step is the best on its line."""
    rng = np.random.default_rng(1)
    rows = [np.linalg.qr(draw(rng, (8, 3), is_complex))[0].T * size for size in (1, 30)]
    b, weights, x = draw(rng, 6, is_complex), rng.uniform(1, 1.2, 6), np.zeros(8)
    for a, mine in zip(rows, (slice(3), slice(3, 6)), strict=True):
        c = weights[mine] * (r := b[mine] - a @ x)
        d = a.conj().T @ c
        x = x + 0.7 * np.vdot(r, c) / np.vdot(d, d) * d
    options = {"method": "kaczmarz", "omega": 0.7, "maxiter": 1, "row_weights": weights}
    assert distance(solve(list(map(form, rows)), b, **options).x, x) < 1e-13


@pytest.mark.parametrize("method", ["auto", "kaczmarz", "lsq"])
@pytest.mark.parametrize("scale", [1, 1e-150, 1e150])
@pytest.mark.parametrize("shape", [(90, 30), (20, 60)])
def test_a_consistent_system_gets_its_shortest_solution(method, scale, shape):
    M = draw(np.random.default_rng(2), shape, True)
    b, mixed = M @ np.ones(shape[1]), blocks(scale * M)
    mixed[1:3] = blocks(scale * M, form=sp.csr_array)[1], blocks(scale * M, form=np.array)[2]
    result = solve(mixed, scale * b, method=method)
    assert result.status == "converged" and distance(result.x, np.linalg.pinv(M) @ b) < 1e-6
    assert result.method.startswith("lsq" if method == "lsq" else "kaczmarz")


@pytest.mark.parametrize("form", [operator, sp.csr_array])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bounds": (0, None)},
        {"damp": 2.0},
        {"l1": 3.0},
        {"l1": 3.0, "penalty": differences(30)},
    ],
    ids=str,
)
def test_auto_finds_what_it_does_with_stored_rows(form, options):
    result = solve(blocks(A, form=form), NOISY, row_weights=WEIGHTS, **options)
    assert result.status == "least_squares"
    assert distance(result.x, solve(A, NOISY, row_weights=WEIGHTS, **options).x) < 1e-6


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, np.inf)])
def test_damped_sweeps_end_at_the_minimiser(bounds):
    roots = np.sqrt(WEIGHTS)
    stacked = np.vstack([roots[:, None] * A, 4 * np.eye(30)]), np.r_[roots * NOISY, np.zeros(30)]
    options = {"method": "kaczmarz", "damp": 4, "bounds": bounds, "row_weights": WEIGHTS}
    result = solve(blocks(A), NOISY, **options)
    assert result.status == "least_squares"
    assert distance(result.x, lsq_linear(*stacked, bounds, "bvls").x) < 1e-6


def test_sweeps_over_an_inconsistent_system_come_to_rest():
    result = solve(blocks(A), NOISY, method="kaczmarz")
    assert result.status == "fixed_point" and distance(result.x, X) < 0.05


def test_a_solver_takes_a_new_list():
    solver = Solver(blocks(A), method="kaczmarz")
    solver.update(blocks(2 * A, 4))
    assert distance(solver.solve(A @ X).x, X / 2) < 1e-6


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ([A[:50], A[50:, 1:]], r"A\[1\] has 29 columns, but A\[0\] has 30"),
        ([A[:89], A[89]], "each must have 2 dimensions"),
        ([A[:50], LinearOperator((40, 30), A[50:].dot, A[:40].T.dot)], r"A\[1\] fails the dot"),
        ([operator(A[:50]), A[50:] * np.nan], "NaN"),
    ],
)
def test_a_faulty_list_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        solve(given, NOISY)


@pytest.mark.parametrize("method", ["auto", "kaczmarz"])
def test_views_take_under_half_of_lsqrs_products(method):
    A, b, views = scan()
    peer, each = Counted(A), blocks(A, views, Counted)
    lsqr(peer, b, atol=0, btol=1e-3)
    assert solve(each, b, rtol=1e-3, method=method).status == "converged"
    assert sum(view.products for view in each) / views < peer.products / 2


@pytest.mark.parametrize("method", ["auto", "kaczmarz"])
@pytest.mark.parametrize("bounds", [None, (0, None)])
@pytest.mark.costly
def test_noise_does_not_spoil_an_early_image(method, bounds):
    (A, b, views), truth = scan(0.2), solve(*scan()[:2], rtol=1e-6).x
    errors = []
    watch = lambda progress: errors.append(distance(progress.x, truth))  # noqa: E731
    solve(blocks(A, views), b, method=method, bounds=bounds, maxiter=13, callback=watch)
    stored = distance(solve(A, b, bounds=bounds, maxiter=13).x, truth)
    assert max(errors[2:]) < 1.25 * max(stored, errors[2])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(9000, 3000), (5000, 5000), (2000, 8000)])
@pytest.mark.parametrize("options", [{"maxiter": 5}, {"rtol": 1e-3}, {"damp": 1.0}], ids=str)
def test_lsq_spends_two_products_an_iteration_and_few_vectors(dtype, shape, options):
    rng = np.random.default_rng(3)
    places = np.arange(shape[0]).repeat(20), rng.integers(shape[1], size=20 * shape[0])
    M = sp.csr_array((rng.standard_normal(20 * shape[0]), places), shape) + 8 * sp.eye_array(*shape)
    M += sp.csr_array(
        (np.ones(shape[1]), (np.arange(shape[1]) % shape[0], np.arange(shape[1]))), shape
    )
    counted, b = Counted(M.astype(dtype)), rng.standard_normal(shape[0]).astype(dtype)
    solve(operator(A), NOISY, method="lsq", **options)  # for the imports
    tracemalloc.start()
    result = solve(counted, b, method="lsq", **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success or result.iterations == 5
    assert counted.products <= 2 * result.iterations + 6
    assert peak <= 16 * sum(shape) * np.dtype(dtype).itemsize + 50_000


def test_lsq_still_sees_a_short_column_and_a_heavy_row():
    units = np.where(np.arange(30) == 3, 1e-7, 1)
    result = solve(operator(A * units), NOISY, method="lsq")
    assert distance(result.x * units, np.linalg.lstsq(A, NOISY, rcond=None)[0]) < 1e-6
    rows = np.where(np.arange(90) == 3, 1e7, 1)
    assert distance(solve(operator(rows[:, None] * A), rows * (A @ X), method="lsq").x, X) < 1e-6


def test_lsq_sees_one_short_column_among_many():
    rng, n = np.random.default_rng(5), 5000
    units, x = np.where(np.arange(n) == 77, 1e-6, 1), rng.standard_normal(n)
    b = np.r_[x + 0.1, x - 0.1]
    result = solve(operator(sp.vstack([sp.diags_array(units)] * 2).tocsr()), b, method="lsq")
    assert result.status == "least_squares" and distance(result.x * units, x) < 1e-6


@pytest.mark.parametrize("method", ["auto", "lsq", "kaczmarz"])
@pytest.mark.parametrize("units", [1, 40])
def test_an_unmatched_adjoint_gives_no_least_squares(method, units):
    back = units * (A + 0.03 * np.random.default_rng(4).standard_normal(A.shape))
    pairs = zip(np.split(A, 3), np.split(back, 3), strict=True)
    rough = [LinearOperator(a.shape, a.dot, b.T.dot) for a, b in pairs]
    with pytest.raises(InputError, match=r"fails the dot test.*check=False"):
        solve(rough, NOISY, method=method)
    result = solve(rough, NOISY, method=method, check=False)
    assert result.status == "stalled" and "not the adjoint" in result.notes[-1]
    assert result.iterations <= 160 and distance(result.x, X) < 0.05
    exact = solve(rough, A @ X, method=method, check=False)
    assert exact.status == "converged" and distance(exact.x, X) < 1e-6


@pytest.mark.parametrize(
    "options",
    [
        {"l1": 3.0},
        {"loss": "huber"},
        {"damp": "auto"},
        {"bounds": (0, None)},
        {"standard_errors": True},
        {"start": np.ones(30)},
        {"damp": 1.0, "penalty": differences(30)},
    ],
    ids=lambda options: "+".join(options),
)
def test_rough_lengths_change_no_answer_of_lsq(options):
    result, stored = (solve(M, NOISY, method="lsq", **options) for M in (operator(A), A))
    assert result.status == "least_squares" and distance(result.x, stored.x) < 1e-5
