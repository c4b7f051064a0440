"""No success with a wrong x, at any size, with or without a factor."""

import runpy

import numpy as np
import pytest
import scipy.sparse as sp
from launch import ROOT
from paper import distance, with_rank
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from structured import N, grid, local_rows, second_differences

from dkz_mpi import solve
from dkz_mpi.auto import candidates
from dkz_mpi.precondition.cholesky.factor import DoubleDoubleCholesky, SparseCholesky

LARGE = runpy.run_path(str(ROOT / "benchmarks" / "large_systems.py"))
WAYS = {
    "auto": solve,
    "no factor": lambda A, b, **options: solve(A, b, precondition="columns", **options),
    "operator": lambda A, b, **options: solve(aslinearoperator(A), b, **options),
}
each_way = pytest.mark.parametrize("way", WAYS)


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def lstsq(A, b):
    return np.linalg.lstsq(A, b, rcond=1e-14)[0]


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.costly
def test_a_part_of_the_study_of_large_systems(seed):
    status, error, lapack = LARGE["judge"](seed, 600)
    assert status.answered and error <= max(1e-6, 100 * lapack)


@each_way
@pytest.mark.parametrize(("groups", "rows"), [(256, 2), (3, 4)])
@pytest.mark.parametrize("damp", [1e-1, 1e-4, 1e-7, 1e-10, 1e-13])
def test_a_dummy_trap_with_a_slight_damping(way, groups, rows, damp):
    A = np.column_stack([np.ones(groups * rows), np.eye(groups).repeat(rows, 0)])
    b = 5 + normal(len(A))
    left, values, right = np.linalg.svd(A, full_matrices=False)
    filtered = np.where(values > 1e-10, values / (values**2 + damp**2), 0)
    result = WAYS[way](A, b, damp=damp)
    assert result.status == "least_squares" and not result.notes
    assert distance(result.x, right.T @ (filtered * (left.T @ b))) < 1e-6


@each_way
@pytest.mark.parametrize(("gap", "noise"), [(1e-9, 0.01), (1e-6, 0.0)])
def test_two_columns_that_are_nearly_equal(way, gap, noise):
    rng = np.random.default_rng(0)
    A, e = rng.normal(size=(900, 300)), rng.normal(size=900)
    A[:, 1] = A[:, 0] + gap * e
    b = e + noise * rng.normal(size=900) if noise else A @ rng.normal(size=300)
    result = WAYS[way](A, b)
    assert result.status.answered and distance(result.x, lstsq(A, b)) < 1e-5
    assert 0.1 < result.condition * gap < 30


def test_without_the_check_a_small_residual_is_enough():
    A = normal(900, 300)
    A[:, 1] = A[:, 0] + 1e-9 * A[::-1, 5]
    b = A @ np.arange(300) + 1e-7 * A[::-1, 5]
    quick, sure = solve(A, b, check=False), solve(A, b)
    assert quick.status == sure.status == "converged" and quick.condition is None
    assert distance(sure.x, lstsq(A, b)) < 1e-6 < 1e-3 < distance(quick.x, sure.x)


@each_way
@pytest.mark.parametrize("case", ["line", "many columns", "in x"])
def test_an_offset_costs_no_digits(way, case):
    rng = np.random.default_rng(0)
    if case == "line":
        A, small = np.column_stack([np.ones(10), np.arange(10)]), np.array([0, 0.5])
        offset, noise = np.array([1e7, 0]), 0
    elif case == "many columns":
        A, small = np.column_stack([np.ones(1200), rng.normal(size=(1200, 299))]), np.ones(300)
        offset, noise = 1.7e9 * np.eye(300)[0], 0.1
    else:
        A, small = sp.vstack([grid(20, 20), sp.eye_array(1, 400)]).toarray(), rng.normal(size=400)
        offset, noise = np.full(400, 6.4e6), 1e-3
    b = A @ (offset + small) + noise * rng.normal(size=len(A))
    result = WAYS[way](A, b)
    assert result.status.answered and distance(result.x - offset, lstsq(A, b - A @ offset)) < 1e-6


@pytest.mark.parametrize("precondition", ["auto", "columns"])
def test_a_check_that_a_limit_cut_short_is_no_pass(precondition):
    n = 5000
    options = {"penalty": second_differences(n), "damp": 1e8, "precondition": precondition}
    result = solve(sp.eye_array(n), np.ones(n), maxiter=3, **options)
    assert distance(result.x, np.ones(n)) < 1e-6 or result.status == "max_iterations"


def test_what_nothing_can_check_is_no_success_and_says_so():
    A = with_rank(np.random.default_rng(0), 400, 400, 400, condition=1e12)
    b = A @ A.T @ A @ A.T @ normal(400)
    result = solve(aslinearoperator(A), b)
    assert result.status == "stalled" and "turn check off" in result.notes[0]
    assert solve(aslinearoperator(A), b, check=False).status == "converged"


def test_an_operator_that_reuses_its_output():
    A, b = normal(40, 8), normal(40, 2) @ [1, 1j]
    image, back = np.empty(40), np.empty(8)
    products = (lambda x: np.dot(A, x, image)), (lambda u: np.dot(A.T, u, back))
    result = solve(LinearOperator(A.shape, *products, dtype=float), b)
    assert result.status == "least_squares" and distance(result.x, lstsq(A, b)) < 1e-7


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("shape", [(60, 10), (900, 300), (100, 300)])
def test_an_operator_in_single_precision_gets_an_answer_in_that(shape, noise):
    A = normal(*shape).astype(np.float32)
    b = A @ np.arange(shape[1]) + noise * normal(shape[0])
    products = (lambda x: A @ x.astype("f4")), (lambda u: A.T @ u.astype("f4"))
    result = solve(LinearOperator(shape, *products, dtype="f4"), b)
    assert result.status.answered and distance(result.x, lstsq(A.astype(float), b)) < 1e-5


@each_way
@pytest.mark.parametrize(("n", "heavy"), [(20, 1e4), (20, 1e7), (20, 1e10), (600, 1e4), (600, 1e7)])
def test_an_x_that_is_right_beside_a_heavy_row_is_an_answer(way, n, heavy):
    y, A = normal(n), sp.vstack([sp.eye_array(n), np.full((1, n), heavy)], "csr")
    result = WAYS[way](A, np.append(y, heavy))
    assert result.status.answered and not result.notes
    assert distance(result.x, y + (1 - y.sum()) / (n + heavy**-2)) < 1e-6


@each_way
def test_standard_errors_are_nan_only_where_the_data_do_not_determine_them(way):
    years, b = np.linspace(1990, 2020, 25), normal(25)
    A = np.vander(years, 4)
    result, lengths = WAYS[way](A, b, standard_errors=True), np.linalg.norm(A, axis=0)
    errors = np.linalg.norm(np.linalg.pinv(A / lengths), axis=1) / lengths
    assert result.status == "least_squares"
    assert np.allclose(result.standard_errors, errors * result.residual_norm / np.sqrt(21), 1e-3, 0)


def test_a_note_does_not_advise_damp_to_someone_who_set_it():
    A = with_rank(np.random.default_rng(0), 30, 10, 10, condition=1e6)
    notes = [solve(A, np.ones(30), damp=damp).notes[0] for damp in (0, 1e-12)]
    assert "nearly dependent" in notes[1] and ["damp" in note for note in notes] == [True, False]


@pytest.mark.parametrize("workers", [1200, 2000])
def test_a_probe_that_starts_slowly_calls_for_no_factor_after_a_short_solve(workers):
    rng, m = np.random.default_rng(0), 30_000
    worker = (workers * rng.random(m) ** 2).astype(int)
    firm = np.where(rng.random(m) < 0.97, worker % 20, rng.integers(20, size=m))
    groups = worker, firm, rng.integers(workers // 3, size=m)
    A = sp.hstack([sp.csr_array((np.ones(m), (np.arange(m), each))) for each in groups], "csr")
    result = solve(A, b := rng.normal(size=m), min_norm=False)
    assert (result.status, result.preconditioner) == ("least_squares", "columns")
    expected = sp.linalg.lsqr(A, b, atol=1e-14, btol=1e-14)[0]
    assert distance(A @ result.x, A @ expected) < 1e-6


@pytest.mark.parametrize("seed", [2, 4, 24])
def test_a_damping_near_the_rounding_does_not_split_the_null_space(seed, monkeypatch):
    """As beyond the size that QR takes. Some pivots of the null vectors are 0, and some are not."""
    monkeypatch.setattr(candidates, "FACTORS", [SparseCholesky, DoubleDoubleCholesky])
    rng = np.random.default_rng(seed)
    A = sp.csr_array(local_rows(rng, N // 2, 9))
    b, x0 = rng.standard_normal(N // 2), rng.standard_normal(N)
    result = solve(A, b, x0=x0, damp=1e-12)
    assert result.success and result.preconditioner == "factor" and not result.notes
    assert distance(result.x, x0 + np.linalg.pinv(A.toarray(), 1e-13) @ (b - A @ x0)) < 1e-7


def test_the_steps_of_a_factor_that_has_failed_are_undone(monkeypatch):
    """They lie in the null space, so LSQR would leave them in x, and the check would not see it."""
    A, b, correct = grid(20, 20), normal(760), SparseCholesky.correct
    monkeypatch.setattr(candidates, "FACTORS", [SparseCholesky])
    monkeypatch.setattr(SparseCholesky, "correct", lambda *given: correct(*given) * 0.1 + 1e3)
    result = solve(A, b, precondition="factor")
    assert result.success and distance(result.x, lstsq(A.toarray(), b)) < 1e-6
