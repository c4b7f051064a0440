"""When a solve ends, and that its status is true."""

import numpy as np
import pytest
from paper import with_rank

from dkz_mpi import SolverWarning, Status, solve

every_method = pytest.mark.parametrize("method", ["auto", "kaczmarz", "cg", "lsq"])
RNG = np.random.default_rng(0)
A = with_rank(RNG, 30, 30, 30, condition=20)
B = A @ RNG.standard_normal(30)


def at_angle(angle):
    return np.array([[1, 0], [1, angle]]), np.array([1, 1 + angle])


@every_method
@pytest.mark.parametrize("count", [0, 1, 7, 300])
def test_no_tolerance_means_exactly_maxiter_iterations(count, method):
    result = solve(A, B, method=method, rtol=0, maxiter=count)
    assert (result.status, result.iterations) == ("max_iterations", count)
    assert result.residual_norm == pytest.approx(np.linalg.norm(B - A @ result.x), abs=1e-14)


@every_method
def test_converging_on_the_last_iteration_is_converging(method):
    count = solve(A, B, method=method).iterations
    assert solve(A, B, method=method, maxiter=count).status == "converged"


@every_method
def test_the_cheap_signal_delays_success_but_little(method):
    watched = solve(A, B, method=method, callback=lambda _: None)
    assert len(watched.history) == watched.iterations + 1
    result = solve(A, B, method=method)
    assert result.iterations <= 1.05 * watched.iterations + 2
    assert len(result.history) <= 0.1 * result.iterations + 10


@every_method
def test_atol_and_a_start_that_already_solves(method):
    assert 1e-5 < solve(A, B, method=method, rtol=0, atol=1e-2).residual_norm <= 1e-2
    result = solve(A, B, method=method, x0=np.linalg.solve(A, B))
    assert (result.status, result.iterations) == ("converged", 0)


@every_method
def test_an_unattainable_tolerance_stalls(method):
    result = solve(A, B, method=method, rtol=1e-19)
    assert result.status == "stalled"
    assert result.residual_norm < 1e-13


@pytest.mark.parametrize("angle", [1e-3, 1e-5, 1e-7, 3e-8])
def test_slow_convergence_is_no_fixed_point(angle):
    result = solve(*at_angle(angle), method="kaczmarz", maxiter=3000, rtol=1e-12)
    assert result.status in ("max_iterations", "stalled")


def test_the_default_limit_ends_only_a_run_that_gets_nowhere():
    result = solve(*at_angle(0.01), method="kaczmarz")
    assert result.status == "converged" and result.iterations > 50_000
    assert solve(*at_angle(1e-5), method="kaczmarz").status == "max_iterations"


@pytest.mark.parametrize("omega", [2.5, 10, 1e200])
def test_divergence_is_named_early(omega):
    with pytest.warns(SolverWarning, match="not admissible"):
        result = solve(A, B, method="kaczmarz", omega=omega)
    assert result.status == "diverged" and result.iterations < 20


def test_a_callback_sees_each_iterate_and_can_stop():
    seen = []

    def callback(progress):
        seen.append(progress)
        return progress.iteration == 3 or "anything but True"

    result = solve(A, B, callback=callback)
    assert (result.status, [step.iteration for step in seen]) == ("stopped", [1, 2, 3])
    for step in seen:
        assert step.residual_norm == pytest.approx(np.linalg.norm(B - A @ step.x))


@every_method
def test_the_noise_level_stops_at_its_first_crossing(method):
    result = solve(A, B, method=method, noise=0.05)
    assert result.status == "noise_level"
    assert result.history[-2].residual_norm > 0.05 >= result.residual_norm
    assert result.history[-2].iteration == result.iterations - 1


def test_the_time_limit():
    result = solve(*at_angle(1e-4), method="kaczmarz", maxiter=10**12, time_limit=0.05)
    assert result.status == "time_limit"


def test_every_status_has_a_message_and_prints_plainly():
    assert all(status.message and f"{status}" == status.name.lower() for status in Status)


def test_a_signal_that_was_just_checked_is_trusted_to_the_end():
    A = with_rank(np.random.default_rng(1), 200, 200, 200, condition=30)
    result = solve(A, A.sum(axis=1), method="lsq", rtol=1e-6)
    assert sum(each.residual_norm < 1.3e-6 * result.rhs_norm for each in result.history) <= 3


def test_on_noisy_data_the_digits_left_fall_after_the_residual_has_levelled_off():
    rng, seen = np.random.default_rng(0), []
    A, b = rng.standard_normal((1200, 400)), rng.standard_normal(1200)
    result = solve(A, b, method="lsq", callback=seen.append)
    half = seen[len(seen) // 2 :]
    assert result.success and half[0].residual_norm < 1.001 * result.residual_norm
    digits = [progress.digits_left for progress in half]
    assert digits[0] > 3 and digits[-1] < 1 and (np.diff(digits) <= 0).all()


def test_the_digits_left_of_a_consistent_system_are_those_of_its_residual():
    A, seen = np.random.default_rng(0).standard_normal((40, 5)), []
    result = solve(A, A.sum(1), method="kaczmarz", maxiter=1, callback=seen.append)
    assert seen[0].digits_left == pytest.approx(
        8 + np.log10(result.residual_norm / result.rhs_norm)
    )


def test_many_leaves_leave_a_tall_system_to_lsqr():
    A = np.random.default_rng(0).standard_normal((3000, 300))
    few, many = (solve(A, A.sum(1), nodes=k, precondition="none").method for k in (4, 32))
    assert few.startswith("kaczmarz") and many == "lsq"


@pytest.mark.parametrize("method", ["auto", "lsq", "kaczmarz", "cg"])
def test_a_stall_below_rounding_says_so(method):
    A = np.random.default_rng(0).standard_normal((30, 6))
    result = solve(A, A @ np.random.default_rng(1).random(6) / 3, method=method, rtol=1e-30)
    assert result.status == "stalled" and "rtol asks for less" in result.notes[-1]


def test_a_stall_on_nearly_dependent_columns_says_so():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((size, 8)))[0] for size in (40, 8))
    A = left * np.geomspace(1, 1e-10, 8) @ right.T
    result = solve(A, A.sum(1) + 1e-2 * (np.eye(40) - left @ left.T)[0], precondition="columns")
    assert result.status == "stalled" and any("rounding hides" in note for note in result.notes)
