"""Constraints as heavy rows that leave some unknowns out. With unit columns they look ordinary."""

import runpy

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from launch import ROOT
from paper import distance, draw, generated
from scipy.sparse.linalg import aslinearoperator

from dkz_mpi import InputError, differences, solve

STUDY = runpy.run_path(str(ROOT / "benchmarks" / "accuracy.py"))


@pytest.mark.parametrize("repeats", [0, 1])
@pytest.mark.parametrize("decades", [9, 12, 13, 14, 16, 20, 30])
@pytest.mark.costly
def test_small_systems_in_any_units(decades, repeats):
    for seed in range(25):
        rng = np.random.default_rng([decades, seed])
        n, is_complex = int(rng.integers(4, 12)), seed % 5 == 0
        B, heavy = draw(rng, (3 * n, n), is_complex), rng.choice(3 * n, n // 3, replace=False)
        for row in heavy:
            B[row, rng.choice(n, n // 2, replace=False)] = 0
        rows, units = np.ones(3 * n), 10 ** rng.uniform(-3, 3, n)
        rows[heavy] = 10.0**decades
        mixing = np.hstack([np.eye(n), np.eye(n, repeats)])
        A, b = rows[:, None] * B * units @ mixing, rows * draw(rng, (3 * n,), is_complex)
        system = STUDY["System"](A, b, mixing, np.arange(n + repeats), 1 + seed % 7, False)
        outcome = STUDY["judge"](system)
        assert outcome.status.answered and outcome.error < 1e-6, (seed, outcome)


def constrained(seed, weight, n=300, damp=0.0):
    """And the fit within the constraints, which such weights leave to all digits."""
    rng = np.random.default_rng(seed)
    B = sp.random(3 * n, n, 4 / n, random_state=rng) + 2 * sp.vstack([sp.eye(n)] * 3)
    C, b, d = np.zeros((3, n)), rng.standard_normal(3 * n), rng.standard_normal(3)
    for row in C:
        row[rng.choice(n, 5, replace=False)] = rng.standard_normal(5)
    start, within = np.linalg.lstsq(C, d, rcond=None)[0], scipy.linalg.null_space(C)
    damped = sp.vstack([B, damp * sp.eye(n)])
    misfit = np.append(b, np.zeros(n)) - damped @ start
    x = start + within @ np.linalg.lstsq(damped @ within, misfit, rcond=None)[0]
    return sp.vstack([B, sp.csr_array(weight * C)], "csr"), np.append(b, weight * d), x


@pytest.mark.parametrize(("seed", "damp"), [(0, 0), (1, 1e-9), (2, 0.5)])
@pytest.mark.parametrize("n", [12, 300])
@pytest.mark.parametrize("weight", [1e12, 1e15, 1e20, 1e30])
@pytest.mark.costly
def test_what_only_the_light_rows_determine_is_no_null_space(weight, n, seed, damp):
    A, b, x = constrained(seed, weight, n, damp)
    result = solve(A, b, damp=damp, nodes=1 + seed)
    assert result.status.answered and result.rank == len(x)
    assert distance(result.x, x) < 1e-6


@pytest.mark.parametrize(("seed", "damp"), [(0, 0), (1, 1e-9), (2, 0.5)])
@pytest.mark.parametrize("weight", [1e6, 1e9, 1e15, 1e20])
def test_without_a_factor_there_is_no_wrong_success(weight, seed, damp):
    A, b, x = constrained(seed, weight, damp=damp)
    for rows, precondition in (A, "columns"), (aslinearoperator(A), "auto"):
        result = solve(rows, b, damp=damp, precondition=precondition)
        assert result.success or (weight > 1e9 and result.status == "stalled")
        assert not result.status.answered or distance(result.x, x) < 1e-6


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("shape", [(20, 20, 20), (70, 70)])
def test_a_very_light_row_still_fixes_a_network(shape, noise):
    D, rng = sp.csr_array(differences(shape).tocsr()), np.random.default_rng(0)
    A = sp.vstack([D, sp.eye_array(1, D.shape[1])], "csr")
    b = np.r_[D @ rng.normal(size=D.shape[1]) + rng.normal(0, noise, D.shape[0]), 100]
    weights = np.r_[np.full(D.shape[0], 1e6), 1e-8]
    result = solve(A, b, row_weights=weights)
    assert result.success and result.x[0] == pytest.approx(100, abs=1e-4)
    with pytest.raises(InputError, match="multilevel does not apply: rows too light"):
        solve(A, b, row_weights=weights, precondition="multilevel")


@pytest.mark.parametrize("precondition", ["auto", "none", "columns", "factor"])
@pytest.mark.parametrize(("unknowns", "tiny", "huge"), [(2, 1e-30, 1e20), (300, 1e-19, 1e18)])
def test_a_huge_b_on_a_tiny_row_excuses_no_error(unknowns, tiny, huge, precondition):
    A = np.vstack([np.eye(unknowns), tiny * np.eye(1, unknowns)])
    x = np.arange(1.0, unknowns + 1)
    b, x[0] = np.r_[x, huge], x[0] + tiny * huge
    result = solve(A, b, precondition=precondition)
    assert result.success and distance(result.x, x) < 1e-6


@pytest.mark.parametrize("weight", [1e4, 1e6, 1e12])
@pytest.mark.parametrize("phase", [1, 1j])
def test_a_few_heavy_rows_cost_few_iterations_where_a_factor_is_too_full(weight, phase):
    rng, m, n = np.random.default_rng(0), 45_000, 5_000
    entries = rng.normal(size=8 * m) + phase * rng.normal(size=8 * m), rng.integers(n, size=8 * m)
    A, x = sp.csr_array((*entries, 8 * np.arange(m + 1)), (m, n)), rng.normal(size=n)
    weights = np.where(np.arange(m) % 1200 == 0, weight, 1)
    result = solve(A, A @ x, row_weights=weights, method="lsq", precondition="low-rank")
    assert result.success and result.iterations < 40 and distance(result.x, x) < 1e-6
    result = solve(A, A @ x + rng.normal(size=m), row_weights=weights)
    assert (result.status, result.preconditioner) == ("least_squares", "low-rank")
    assert result.iterations < 100


@pytest.mark.parametrize("m", [18_000, 180_000])
@pytest.mark.costly
def test_forty_rows_of_great_weight_cost_few_more_iterations(m):
    A, b = generated(f"sparse:rows={m},columns={m // 9},entries=8,sigma=0.1")
    plain, heavy = (
        solve(A, b, row_weights=np.where(np.arange(m) % (m // 40), 1, w)) for w in (1, 1e6)
    )
    assert heavy.success and heavy.iterations < 3 * plain.iterations


def test_without_heavy_rows_their_preconditioner_is_refused():
    with pytest.raises(InputError, match="low-rank does not apply: no rows are far heavier"):
        solve(np.eye(5), np.ones(5), precondition="low-rank")
