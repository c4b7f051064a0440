"""``leaf_omega="adaptive"``: the best factor in each iteration."""

import runpy

import launch
import numpy as np
import paper
import pytest
from paper import distance

from dkz_mpi import InputError, analyze_relaxation, solve

STUDY = runpy.run_path(str(launch.ROOT / "benchmarks" / "relaxation.py"))
ADAPTIVE = {"method": "kaczmarz", "leaf_omega": "adaptive"}


@pytest.mark.parametrize("make", [paper.random_case, paper.relay_case])
@pytest.mark.parametrize("seed", range(30))
def test_the_iterates_are_the_nearest_points_that_the_steps_can_reach(make, seed):
    case, z = paper.consistent(make(seed))
    seen = []
    options = {**paper.options(case), **ADAPTIVE, "rtol": 1e-6, "maxiter": 2}
    result = solve(case.A, case.b, callback=lambda p: seen.append(p.x), **options)
    expected = paper.adaptive_iterates(case, z, result)
    for x, wanted in zip(seen, expected, strict=True):
        assert distance(x, wanted) < 1e-9


@pytest.mark.parametrize("index", range(48))
def test_on_a_consistent_system_the_error_falls_in_every_iteration(index):
    _, A, b, tree = STUDY["random_system"](0, index)
    result, errors = STUDY["errors_of"](A, b, tree)
    assert result.status == "converged"
    assert (np.diff(errors) < 0).all()
    assert len(result.leaf_factors) == result.iterations
    assert {subnetwork.basis for subnetwork in result.subnetworks} <= {"adaptive"}


@pytest.mark.parametrize("noise", [1e-12, 1e-6, 0.1])
@pytest.mark.parametrize("index", [0, 24, 66, 94, 106, 151])
def test_with_noise_it_ends_where_plain_steps_do(index, noise):
    _, A, b, tree = STUDY["random_system"](0, index)
    b = b + noise * np.random.default_rng(index).standard_normal(len(b))
    result = solve(A, b, tree=tree, rtol=0, **ADAPTIVE)
    assert result.status in ("fixed_point", "stalled")
    assert result.residual_norm < 30 * noise * np.sqrt(len(b))


def test_a_wide_star_needs_no_probes_and_few_iterations():
    status, iterations, probes = STUDY["star"]()["adaptive"]
    assert (status, probes) == ("converged", 0)
    assert iterations <= 25


def test_past_rounding_level_x_stays_put():
    _, A, b, tree = STUDY["random_system"](0, 8)
    result = solve(A, b, tree=tree, rtol=0, maxiter=2000, **ADAPTIVE)
    assert distance(result.x, np.linalg.pinv(A) @ b) < 1e-11


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_where_the_squares_leave_the_range_it_takes_plain_steps(scale):
    A = np.random.default_rng(0).standard_normal((30, 4))
    result = solve(A, A @ np.full(4, scale), nodes=3, **ADAPTIVE)
    np.testing.assert_allclose(result.x, scale, 1e-6)


def test_within_bounds_the_error_falls_too():
    rng = np.random.default_rng(0)
    A, z, errors = rng.standard_normal((60, 20)), rng.standard_normal(20).clip(0), []
    watch = {"callback": lambda p: errors.append(np.linalg.norm(p.x - z))}
    assert solve(A, A @ z, nodes=12, bounds=(0, None), **watch, **ADAPTIVE).status == "converged"
    assert (np.diff(errors) < 0).all()


@pytest.mark.parametrize(("leaves", "most"), [(2, 4), (16, 13), (31, 13)])
def test_auto_solves_a_tall_system_in_a_few_sweeps_on_many_leaves(leaves, most):
    A, b = paper.generated("sparse:rows=60000,columns=2000")
    result = solve(A, b, nodes=leaves)
    assert (result.status, result.method) == ("converged", "kaczmarz")
    assert result.iterations <= most


def test_what_cannot_use_it_says_so():
    A, b = np.eye(3), np.ones(3)
    assert "adaptive had no effect" in solve(A, b, method="cg", leaf_omega="adaptive").notes[0]
    with pytest.raises(InputError, match="fixed values"):
        analyze_relaxation(A, leaf_omega="adaptive")


def test_cg_is_refused_when_the_scale_takes_the_chosen_omega_to_2():
    A, b = paper.generated("convection:size=16,velocity=0")
    with pytest.raises(InputError, match="cg needs omega below 2, but with the scale"):
        solve(A, b, method="cg", scale=1.3)


@pytest.mark.parametrize("unknowns", [40, 200])
def test_tune_heeds_the_time_limit(unknowns, monkeypatch):
    clock = iter(range(10**9))  # a second passes at each look
    for module in ("parallel.space", "solver.solving"):
        monkeypatch.setattr(f"dkz_mpi.{module}.perf_counter", lambda: next(clock))
    A = np.random.default_rng(0).standard_normal((unknowns, unknowns))
    options = {"tree": "binary", "nodes": 15, "method": "kaczmarz", "leaf_omega": "tune"}
    result = solve(A, A.sum(axis=1), time_limit=150, **options)
    assert result.status == "time_limit"
    assert "tuned" not in {subnetwork.basis for subnetwork in result.subnetworks}


def test_rounds_do_not_count_as_the_work_that_would_pay_for_a_factor():
    A, b = paper.generated("dense:rows=6000,columns=600")
    result = solve(A, b, nodes=2)
    assert (result.method, result.status, result.preconditioner) == (
        "kaczmarz",
        "converged",
        "none",
    )


def tall(seed):
    """Two leaves sweep it in rounds."""
    rng = np.random.default_rng(seed)
    return rng.standard_normal((6000, 600)), rng.standard_normal(600)


@pytest.mark.parametrize("rtol", [1e-5, 1e-9])
def test_rounds_take_few_sweeps_and_one_measurement(rtol):
    A, z = tall(0)
    result = solve(A, A @ z, nodes=2, rtol=rtol)
    assert distance(A @ result.x, A @ z) <= rtol and result.iterations <= 6
    assert len(result.history) == 2


@pytest.mark.parametrize("start", [0, 1500])
@pytest.mark.parametrize("unknowns", [0, 5], ids=["zero rows", "a small system of its own"])
def test_a_round_that_meets_no_residual_does_not_end_the_sweeps(start, unknowns):
    A, z = tall(1)
    is_apart = (np.arange(len(A)) - start) % 3000 < 400
    A[is_apart, unknowns:] = A[~is_apart, :unknowns] = 0
    result = solve(A, A @ z, nodes=2)
    assert (result.method, result.status) == ("kaczmarz", "converged")
    assert result.iterations <= 9 and distance(result.x, z) < 1e-7
