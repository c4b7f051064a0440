"""A solve that is stopped returns the best x so far."""

import itertools

import numpy as np
import pytest
from paper import distance, with_rank

from dkz_mpi import solve


def blur(noise=0.3):
    t = np.arange(200)
    A = np.exp(-0.5 * ((np.linspace(0, 199, 600)[:, None] - t) / 4) ** 2)
    x = np.sin(t / 20)
    return A, A @ x + noise * np.random.default_rng(0).normal(size=600), x


def stops(count):
    return {"maxiter": count}, {"callback": lambda progress: progress.iteration == count}


@pytest.mark.parametrize("stop", stops(1), ids=["maxiter", "callback"])
def test_one_sweep_of_a_noisy_column(stop):
    t, noise = np.random.default_rng(0).normal(size=(2, 200))
    assert abs(solve(t[:, None], 2 * t + noise, **stop).x[0] - 2) < 0.8


@pytest.mark.parametrize("seed", range(24))
def test_no_iterate_and_not_the_start_is_better(seed):
    rng = np.random.default_rng(seed)
    m, n = [(200, 20), (2000, 100), (900, 300), (60, 60)][seed % 4]
    A = with_rank(rng, m, n, n, condition=10 ** rng.uniform(0, 6))
    b, x0 = A @ rng.normal(size=n) + 0.1 * rng.normal(size=m), rng.normal(size=n) * (seed % 3 == 0)
    for count, by_limit in itertools.product(range(1, 7), (True, False)):
        seen = [np.linalg.norm(b - A @ x0)]

        def watch(progress, seen=seen, end=None if by_limit else count):
            seen.append(progress.residual_norm)
            return progress.iteration == end

        result = solve(A, b, x0=x0, maxiter=count if by_limit else None, callback=watch)
        assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x), abs=1e-9)
        assert result.residual_norm <= min(seen) * (1 + 1e-9) + 1e-9
        assert not by_limit or (solve(A, b, x0=x0, maxiter=count).x == result.x).all()


def test_the_time_limit_too(monkeypatch):
    monkeypatch.setattr("dkz_mpi.parallel.space.perf_counter", lambda: next(clock))
    rng = np.random.default_rng(0)
    A, b, ends = rng.normal(size=(2000, 100)), rng.normal(size=2000), set()
    for looks in range(1, 6):
        clock = itertools.chain([0] * looks, itertools.repeat(np.inf))
        result = solve(A, b, time_limit=1e9)
        assert result.residual_norm <= np.linalg.norm(b) * (1 + 1e-12)
        ends.add((result.status, result.iterations))
    assert ("time_limit", 1) in ends


@pytest.mark.parametrize(("count", "bounds", "error"), [(5, None, 0.2), (10, (-3, 5), 0.08)])
@pytest.mark.costly
def test_a_few_iterations_regularise(count, bounds, error):
    A, b, x = blur()
    for stop in stops(count):
        assert distance(solve(A, b, bounds=bounds, **stop).x, x) < error
    assert solve(A, b, bounds=bounds).preconditioner == "factor"


@pytest.mark.parametrize("bounds", [None, (-3, 3)])
def test_they_do_where_no_spare_row_shows_the_noise(bounds):
    rng, values = np.random.default_rng(0), np.logspace(0, -3.5, 80)
    left, right = (np.linalg.qr(rng.normal(size=(80, 80)))[0] for _ in range(2))
    A, x = left * values @ right.T, right @ (rng.normal(size=80) * np.sqrt(values))
    b = A @ x + 0.01 * rng.normal(size=80)
    assert distance(solve(A, b, bounds=bounds).x, x) > 3
    for stop in stops(8):
        assert distance(solve(A, b, bounds=bounds, **stop).x, x) < 0.6


@pytest.mark.parametrize("seed", range(3))
def test_a_tiny_ill_posed_system_waits_too(seed):
    rng, values = np.random.default_rng(seed), np.logspace(0, -7, 4)
    left, right = (np.linalg.qr(rng.normal(size=(m, 4)))[0] for m in (60, 4))
    A, x = left * values @ right.T, right @ np.sqrt(values)
    b = A @ x + 1e-3 * rng.normal(size=60)
    assert distance(solve(A, b).x, x) > 100
    for stop in stops(5):
        assert distance(solve(A, b, **stop).x, x) < 0.5


@pytest.mark.parametrize("maxiter", [5, 6, 10])
def test_a_regression_does_not_wait_beyond_maxiter(maxiter):
    rng, years = np.random.default_rng(0), np.arange(1990.0, 2025.0)
    b, offset = rng.normal(size=35), np.column_stack([years**0, 100 + rng.normal(size=(35, 6))])
    many = np.column_stack([years**0, years, rng.normal(size=(35, 15))])
    for A in (np.vander(years, 3), offset, many):
        result, lengths = solve(A, b, maxiter=maxiter), np.linalg.norm(A, axis=0)
        assert result.success
        assert distance(result.x * lengths, np.linalg.lstsq(A / lengths, b, rcond=None)[0]) < 1e-6


def test_little_noise_is_no_reason_to_start_again():
    A, b, x = blur(0.003)
    for stop in stops(6):
        assert distance(solve(A, b, nodes=2, tree="parallel", **stop).x, x) < 0.025


@pytest.mark.parametrize("shape", [(200, 4), (300, 40), (40, 40), (30, 90), (1000, 200)])
@pytest.mark.parametrize("noise", [0.1, 100])
def test_a_well_posed_small_system_gets_its_answer_within_five(shape, noise):
    rng = np.random.default_rng(0)
    A = rng.normal(size=shape) * 10 ** rng.uniform(-2, 2, shape[1])
    b = A @ rng.normal(size=shape[1]) + noise * rng.normal(size=shape[0])
    result = solve(A, b, maxiter=5)
    assert result.status.answered and distance(result.x, np.linalg.pinv(A) @ b) < 1e-6


@pytest.mark.parametrize("bounds", [None, (-3, 5)])
@pytest.mark.parametrize("rows", [slice(None), slice(None, None, 3)], ids=["tall", "square"])
def test_maxiter_changes_no_iterate(bounds, rows):
    A, b, _ = blur()
    free = []
    solve(A[rows], b[rows], bounds=bounds, callback=lambda progress: free.append(progress.x))
    for maxiter in (4, 11, 29, 30, 45):
        seen = []
        watch = {
            "maxiter": maxiter,
            "callback": lambda progress, seen=seen: seen.append(progress.x),
        }
        solve(A[rows], b[rows], bounds=bounds, **watch)
        assert len(seen) == maxiter and np.array_equal(seen, free[:maxiter])


@pytest.mark.parametrize("maxiter", [12, 13, 29, 30, 31])
def test_a_blur_is_regularised_by_a_few_dozen_iterations(maxiter):
    A, b, x = blur()
    assert distance(solve(A, b, maxiter=maxiter).x, x) < 0.2
