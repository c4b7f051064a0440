"""``leaf_omega`` auto and tune, the warning and the back-off, in one process."""

import runpy
from dataclasses import replace

import launch
import numpy as np
import pytest
from numpy.testing import assert_allclose
from relaxation.cases import hidden_cluster
from relaxation.dense import Model, normal, random_model

from dkz_mpi import Solver, SolverWarning, analyze_relaxation, solve

STUDY = runpy.run_path(str(launch.ROOT / "benchmarks" / "relaxation.py"))


def kaczmarz(model, leaf_omega, **options):
    options = {**model.options, "leaf_omega": leaf_omega, **options}
    return solve(model.A, model.b, method="kaczmarz", **options)


def star(count, unknowns, rows=1, is_complex=False):
    A = normal(np.random.default_rng(0), is_complex, 1 + count * rows, unknowns)
    return Model(A, A @ np.ones(unknowns), [-1] + [0] * count, counts=[1] + [rows] * count)


@pytest.mark.parametrize("index", range(32))
def test_auto_converges_and_keeps_its_guarantees_on_the_study_s_systems(index):
    _, A, b, tree = STUDY["random_system"](0, index)
    analysis = analyze_relaxation(A, b, tree=tree, omega=1, leaf_omega="auto")
    uniform = analyze_relaxation(A, tree=tree, omega=1)
    assert analysis.spectral_radius < 1
    assert 1 - analysis.spectral_radius > 0.85 * (1 - uniform.spectral_radius)
    assert all(part.admissible for part in analysis.subnetworks if part.basis == "guaranteed")
    run = STUDY["run"](A, b, tree, 1.0, "auto", maxiter=100)
    assert run.status in ("converged", "max_iterations")
    assert run.probes <= 50


def test_on_a_star_of_64_auto_takes_a_tenth_of_the_iterations_of_uniform_1_9():
    _, auto, uniform = STUDY["star"]().values()
    assert auto.status == uniform.status == "converged"
    assert auto.iterations + auto.probes <= uniform.iterations / 10
    assert auto.probes > 0


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("blocks", [False, True])
def test_auto_beats_plain_leaves_and_tune_beats_auto(seed, blocks):
    model = random_model(seed, blocks=blocks)
    model.omega[model.leaves] = 1
    auto, tuned = kaczmarz(model, "auto"), kaczmarz(model, "tune")
    assert auto.status == tuned.status == "converged"
    assert {part.basis for part in tuned.subnetworks} == {"tuned"}
    radii = [m.radius() for m in (model.with_chosen(tuned), model.with_chosen(auto), model)]
    assert radii[0] < radii[1] + 1e-9 < radii[2] + 2e-9


@pytest.mark.parametrize("unknowns", [5, 300])
@pytest.mark.parametrize("is_complex", [False, True])
def test_tune_finds_the_least_radius_of_a_small_system(unknowns, is_complex):
    rng = np.random.default_rng(1)
    A = np.eye(5) + 0.1 * normal(rng, is_complex, 5, 5)
    model = Model(A, np.ones(5), [-1, 0, 0, 1, 1], 1.5)
    wide = A @ np.linalg.qr(rng.standard_normal((unknowns, 5)))[0].T  # the same row space, rotated
    tuned = analyze_relaxation(wide, **model.options, leaf_omega="tune")
    grid = [(x, y) for x in np.arange(1, 3, 0.2) for y in np.arange(3, 6, 0.25)]
    least = min(replace(model, omega=[1.5, 1.5, x, y, y]).radius() for x, y in grid)
    assert model.with_chosen(tuned).radius() < least + 1e-3


def test_matrix_free_tuning_comes_near_the_best_common_factor():
    A = np.random.default_rng(0).standard_normal((80, 320))
    options = {"tree": "kary:4", "nodes": 21, "omega": 1}
    tuned = analyze_relaxation(A, **options, leaf_omega="tune")
    given = [analyze_relaxation(A, **options, leaf_omega=w) for w in np.geomspace(2, 32, 17)]
    assert not tuned.admissible
    assert 1 - tuned.spectral_radius > 0.95 * (1 - min(each.spectral_radius for each in given))


@pytest.mark.parametrize("is_complex", [False, True])
def test_block_leaves_are_probed_once_the_solve_proves_slow(is_complex):
    model = star(24, 200, 3, is_complex)
    early = kaczmarz(model, "auto", maxiter=20).subnetworks[0]
    assert early.basis == "guaranteed"
    assert_allclose(early.leaf_omega, 1)
    result = kaczmarz(model, "auto")
    assert result.subnetworks[0].basis == "estimated"
    assert result.iterations < kaczmarz(model, None).iterations / 5


@pytest.mark.parametrize("unknowns", [6, 40])
def test_weights_that_already_offset_repeated_rows_are_kept(unknowns):
    A = np.eye(unknowns)[[0, 1] + [2] * 40]
    model = Model(A, A @ np.ones(unknowns), [-1] + [0] * 41, 1.0, [1, 0.5] + [0.5 / 40] * 40)
    assert kaczmarz(model, "auto").iterations <= kaczmarz(model, None).iterations


@pytest.mark.parametrize("groups", [[[3], [4]], [[1, 3, 4]], [[1, 2, 3, 4, 5, 6]], [[3, 4], [5]]])
def test_auto_is_admissible_for_the_user_s_subnetworks(groups):
    A = np.random.default_rng(0).standard_normal((7, 20))
    model = Model(A, A @ np.ones(20), [-1, 0, 0, 1, 1, 2, 2], 1.3)
    result = kaczmarz(model, "auto", tree={**model.tree, "subnetworks": groups})
    assert all(model.with_chosen(result).contraction(nodes) < 1 for nodes in groups)
    assert {part.basis for part in result.subnetworks} == {"guaranteed"}
    assert result.iterations < 0.8 * kaczmarz(model, None).iterations


@pytest.mark.parametrize("mode", ["auto", "tune"])
@pytest.mark.parametrize("blocks", [False, True])
def test_the_choice_does_not_undo_the_scale(mode, blocks):
    model = star(24, 200, 3) if blocks else random_model(1)
    whole, scaled = kaczmarz(model, mode), kaczmarz(model, mode, scale=0.25)
    assert scaled.status == "converged"
    assert [p.leaf_omega for p in scaled.subnetworks] == [p.leaf_omega for p in whole.subnetworks]
    solver = Solver(model.A, method="kaczmarz", **model.options, leaf_omega=mode, scale=0.25)
    solver.solve(model.b, maxiter=45)
    first_step = model.with_chosen(scaled, 0.25).iteration()[1]
    assert_allclose(solver.solve(model.b, rtol=0, maxiter=1).x, first_step, atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_an_inconsistent_system_ends_at_the_limit_of_the_chosen_values(seed):
    model = random_model(seed, "tall", blocks=seed > 1)
    result = kaczmarz(model, "auto", scale=0.2)
    assert result.status == "fixed_point"
    assert_allclose(result.x, model.with_chosen(result, 0.2).limit(), atol=1e-9)


def test_a_scale_or_an_omega_that_spoils_the_choice_warns_and_voids_the_guarantee():
    A = np.eye(7)
    model = Model(A, np.ones(7), [-1, 0, 0, 1, 1, 2, 2])
    for options in ({"scale": 1.5}, {"omega": [1, 2.5, 2.5, 1, 1, 1, 1]}):
        with pytest.warns(SolverWarning, match="not admissible"):
            result = kaczmarz(model, "auto", **options)
        assert {part.basis for part in result.subnetworks} == {"given"}


@pytest.mark.parametrize("seed", range(12))
def test_the_warning_comes_just_when_the_values_are_not_admissible(seed, recwarn):
    model = random_model(seed, blocks=seed >= 6)
    for leaf_omega in (0.9, 1.9, 2.4, 5):
        recwarn.clear()
        kaczmarz(model, leaf_omega, maxiter=1)
        analysis = analyze_relaxation(model.A, **model.options, leaf_omega=leaf_omega)
        assert len(recwarn) == (not analysis.admissible)


def test_a_reflection_warns_once_for_each_solver():
    solver = Solver(np.eye(2), method="kaczmarz", tree="chain", nodes=2, omega=[1, 2])
    with pytest.warns(SolverWarning, match="at least 1"):
        solver.solve([1, 1], maxiter=5)
    assert solver.solve([1, 1], maxiter=5).status == "max_iterations"


def test_gains_from_a_wrong_estimate_are_lowered():
    A, b, options = hidden_cluster()
    first, last = (solve(A, b, **options, maxiter=limit) for limit in (1, None))
    assert first.subnetworks[0].basis == "estimated"
    too_high = first.subnetworks[0].leaf_omega[0]
    assert analyze_relaxation(A, tree=options["tree"], omega=too_high).spectral_radius > 2
    assert last.status == "converged"
    assert last.subnetworks[0].leaf_omega[0] < too_high / 2


def trees():
    rng = np.random.default_rng(7)
    yield from ([-1, 0, 0, 1, 1, 2, 2], [-1, 0, 0, 1, 1], [-1, 0, 0, 1, 2])  # the paper's
    for nodes in rng.integers(4, 14, 10):
        yield [-1] + [int(rng.integers(v)) for v in range(1, nodes)]


@pytest.mark.parametrize("parents", list(trees()), ids=str)
@pytest.mark.costly
def test_the_default_never_loses_to_the_papers_uniform_omega(parents):
    counts, n = [], len(parents)
    for seed in range(20):
        A = np.eye(n) + 0.1 * np.random.default_rng(seed).standard_normal((n, n))
        options = {"method": "kaczmarz", "tree": parents, "rtol": 1e-3}
        counts.append([solve(A, A.sum(1), omega=w, **options).iterations for w in (None, 1.5)])
    default, uniform = np.median(counts, axis=0)
    assert default <= uniform


def test_the_omegas_of_a_result_repeat_its_iterates():
    A = np.eye(5) + 0.1 * np.random.default_rng(0).standard_normal((5, 5))
    options = {"method": "kaczmarz", "tree": [-1, 0, 0, 1, 2], "maxiter": 5}
    chosen = solve(A, A.sum(1), **options)
    assert chosen.omega[1] > 1.5
    assert_allclose(solve(A, A.sum(1), omega=chosen.omega, **options).x, chosen.x, rtol=1e-13)


def test_a_slow_run_points_to_adaptive_only_where_that_helps():
    rng = np.random.default_rng(0)
    A, options = (
        rng.standard_normal((32, 16)),
        {"method": "kaczmarz", "tree": "binary", "nodes": 32},
    )
    slow = solve(A, A.sum(1), **options)
    quick = solve(A, A.sum(1), leaf_omega="adaptive", **options)
    assert "leaf_omega adaptive" in slow.notes[0] and 3 * quick.iterations < slow.iterations
    assert not quick.notes and not solve(A, rng.standard_normal(32), **options).notes
