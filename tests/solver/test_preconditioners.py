"""Each preconditioner ends at the shortest least-squares solution, and says what it found of A."""

import numpy as np
import pytest
import scipy.sparse as sp
from paper import distance, draw, with_rank
from structured import grid

from dkz_mpi import InputError, Solver, solve
from dkz_mpi.run import main

SHAPES = [(40, 10, 10), (40, 12, 10), (8, 20, 8), (9, 14, 6), (60, 30, 4)]


def uneven(seed):
    rng = np.random.default_rng(seed)
    (m, n, rank), is_complex = SHAPES[seed % 5], seed // 5 % 2
    A = with_rank(rng, m, n, rank, is_complex) * 10 ** rng.uniform(-1, 1, n)
    A[:, 3] *= seed % 3 != 1
    return rng, A, draw(rng, m, seed % 4 == 0)


def unit_columns(A):
    lengths = np.linalg.norm(A, axis=0)
    return A / np.where(lengths, lengths, 1)


@pytest.mark.parametrize("method", ["auto", "lsq"])
@pytest.mark.parametrize("precondition", ["auto", "none", "columns", "factor"])
@pytest.mark.parametrize("seed", range(10))
def test_the_answer_is_the_one_nearest_x0(seed, precondition, method):
    rng, A, b = uneven(seed)
    x0, form = draw(rng, A.shape[1], False), sp.csr_array if seed % 2 else np.array
    solver = Solver(form(A), nodes=3, method=method, precondition=precondition)
    result = solver.solve(b, x0=x0, rtol=1e-11)
    assert result.status.answered
    assert distance(result.x, x0 + np.linalg.pinv(A, 1e-11) @ (b - A @ x0)) < 1e-7
    anywhere = solver.solve(b, x0=x0, rtol=1e-11, min_norm=False)
    assert anywhere.status.answered and distance(A @ anywhere.x, A @ result.x) < 1e-8
    damped = solver.solve(b, x0=x0, rtol=1e-11, damp=0.1)
    normal = A.conj().T @ A + 0.01 * np.eye(len(x0))
    assert distance(damped.x, x0 + np.linalg.solve(normal, A.conj().T @ (b - A @ x0))) < 1e-7


@pytest.mark.parametrize("seed", range(10))
def test_a_factor_gives_the_rank_and_the_condition(seed):
    _, A, b = uneven(seed)
    values, result = np.linalg.svd(unit_columns(A), compute_uv=False), solve(A, b)
    assert result.rank == (values > 1e-12).sum()
    assert result.condition == pytest.approx(values[0] / values[result.rank - 1], rel=1e-6)


@pytest.mark.parametrize("precondition", ["columns", "factor"])
def test_the_estimates_for_larger_systems(precondition):
    rng = np.random.default_rng(0)
    A = with_rank(rng, 400, 300, 298, condition=30) * 10 ** rng.uniform(-2, 2, 300)
    values = np.linalg.svd(unit_columns(A), compute_uv=False)
    result = solve(A, rng.standard_normal(400), precondition=precondition)
    assert result.rank == 298 and 0.6 < result.condition / (values[0] / values[297]) < 1.6


def test_dummy_variables_without_a_factor_end_at_the_shortest_solution():
    rng, m = np.random.default_rng(0), 30_000
    groups = [np.append(np.arange(k), rng.integers(k, size=m - k)) for k in (4200, 12, 5)]
    dummies = [sp.csr_array((np.ones(m), (np.arange(m), group))) for group in groups]
    A = sp.hstack([sp.csr_array(rng.uniform(1e3, 1e4, (m, 1))), *dummies]).tocsr()
    b = rng.standard_normal(m)
    result, anywhere = (solve(A, b, precondition="columns", min_norm=m) for m in (True, False))
    assert (result.status, result.rank) == ("least_squares", A.shape[1] - 2)
    assert distance(A @ result.x, A @ anywhere.x) < 1e-6
    # Orthogonal to the null space means that each set of dummies has the same sum.
    sums = [part.sum() for part in np.split(result.x, [1, 4201, 4213])[1:]]
    assert (
        np.ptp(sums) < 1e-8 * np.linalg.norm(result.x) < np.ptp([anywhere.x[1:4201].sum(), sums[2]])
    )


def test_a_factor_is_made_once_iterating_would_cost_more_and_is_kept():
    n = 600
    A = sp.diags([-1, 2.0, -1], [-1, 0, 1], (n, n)).tocsr()
    A = A[:, np.random.default_rng(1).permutation(n)]  # so that it is no band
    x = np.random.default_rng(0).standard_normal(n)
    solver = Solver(A)
    first, second = solver.solve(A @ x), solver.solve(A @ np.ones(n))
    assert (first.method, first.rank) == ("cg+lsq", n) and distance(first.x, x) < 1e-6
    assert second.iterations < first.iterations < solve(A, A @ x, method="cg").iterations / 2


def test_stopping_at_the_noise_level_keeps_the_plain_iterates():
    _, A, b = uneven(0)
    plain = solve(A, b, method="lsq", maxiter=3)
    assert (solve(A, b, noise=1.0001 * plain.residual_norm).x == plain.x).all()


def test_a_loose_tolerance_is_not_taken_to_the_unregularised_solution():
    A = with_rank(np.random.default_rng(0), 30, 30, 30, condition=1e9)
    result = solve(A, A @ np.ones(30) + 1e-5, rtol=1e-2)
    assert result.status == "converged" and np.linalg.norm(result.x) < 6 and result.condition > 1e8


def test_sweeps_take_no_preconditioner():
    with pytest.raises(InputError, match="needs method lsq or auto"):
        solve([[1]], [1], method="cg", precondition="factor")
    with pytest.raises(InputError, match="unknown precondition"):
        solve([[1]], [1], precondition="ilu")


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "kaczmarz"}, {"method": "cg"}, {"precondition": "none"}, {"bounds": (0, 1)}],
    ids=str,
)
@pytest.mark.parametrize("noise", [0, 0.1])
def test_watching_changes_no_iterate(noise, options):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((600, 400))
    b = A @ rng.random(400) + noise * rng.standard_normal(600)
    quiet, watched = (solve(A, b, maxiter=90, callback=call, **options) for call in (None, id))
    assert (quiet.x == watched.x).all()
    assert (quiet.iterations, quiet.method) == (watched.iterations, watched.method)


def test_watching_does_not_bring_the_factor_forward():
    rng = np.random.default_rng(0)
    A, b = grid(60, 60), rng.standard_normal(2 * 59 * 60)
    quiet, watched = (solve(A, b, callback=call) for call in (None, id))
    assert quiet.rank == 3599 and quiet.iterations > 8
    assert quiet.iterations == watched.iterations and (quiet.x == watched.x).all()


def test_tuning_takes_effect_under_auto_or_says_why_not():
    rng = np.random.default_rng(0)
    A, options = (
        rng.standard_normal((12, 40)),
        {"nodes": 12, "tree": "parallel", "leaf_omega": "tune"},
    )
    result = solve(A, np.ones(12), **options)
    assert (result.subnetworks[0].basis, result.notes) == ("tuned", ())
    assert result.method.startswith("kaczmarz")
    assert "no effect" in solve(A, np.ones(12), damp=1, **options).notes[0]


def test_the_summary_says_when_few_digits_are_left(tmp_path, capsys):
    for condition in (10, 1e6):
        np.save(
            tmp_path / "A.npy", with_rank(np.random.default_rng(0), 9, 4, 4, condition=condition)
        )
        assert main([str(tmp_path / "A.npy"), "--b-ones"]) == 0
        summary = capsys.readouterr().out
        assert "rank 4 of 4" in summary and ("digits" in summary) == (condition > 10)


def test_sweeps_give_way_to_a_factor_with_dependent_columns():
    rng = np.random.default_rng(5)
    A = sp.random(520, 350, 0.012, random_state=rng, data_rvs=rng.standard_normal).toarray()
    A[:, 0] = A[:, 1]
    b = A @ rng.standard_normal(350)
    result = solve(sp.csr_array(A), b, nodes=7)
    assert (result.status, result.rank, result.preconditioner) == ("converged", 349, "factor")
    assert result.method.endswith("cg+lsq") and distance(result.x, np.linalg.pinv(A) @ b) < 1e-6
