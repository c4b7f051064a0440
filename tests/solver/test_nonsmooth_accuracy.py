"""l1 and the Huber loss on offsets, wild outliers, heavy rows, exact data and stiff penalties."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from cases import random_problem
from paper import distance, generated
from scipy.sparse.linalg import aslinearoperator
from study import try_case

from dkz_mpi import differences, solve
from dkz_mpi.problems.tomography import phantom
from dkz_mpi.run import main

T = np.arange(20.0)
LINE = np.c_[np.ones(20), T]
forms = pytest.mark.parametrize("form", [np.array, aslinearoperator])


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def answer(A, b, **options):
    result = solve(A, b, **options)
    assert result.success, (result.status, result.notes)
    return result


def with_entries(b, places, values):
    b = np.array(b, float)
    b[places] = values
    return b


def curve(n):
    t = np.linspace(0, 1, n)
    return np.sin(6 * t) + 3 * abs(t - 0.4) + 0.1 * noise(n)


STEPS = np.repeat([0.0, 1, 0, 1], 50) + 0.1 * noise(200)


@forms
@pytest.mark.parametrize("scale", [0.1, None])
@pytest.mark.parametrize("wild", [1e6, 1e20, 1e150])
def test_moving_an_outlier_further_out_changes_nothing(form, scale, wild):
    b = 1 + 2 * T + 0.05 * noise(20)
    near, far = (
        answer(form(LINE), with_entries(b, 7, value), loss="huber", loss_scale=scale)
        for value in (100, wild)
    )
    assert far.x == pytest.approx([1, 2], abs=0.03) and far.x == pytest.approx(near.x, 1e-6)
    assert far.loss_scale == pytest.approx(near.loss_scale, 1e-5) and far.outliers.tolist() == [7]


@forms
def test_an_unknown_that_follows_a_fill_value_leaves_the_scale_alone(form):
    A = np.block([[LINE, np.zeros((20, 1))], [0, 0, 1]])
    near, far = (
        answer(form(A), np.r_[T + 0.05 * noise(20), last], loss="huber") for last in (1, 1e15)
    )
    assert far.loss_scale == pytest.approx(near.loss_scale, 1e-4)


@forms
def test_an_offset_leaves_the_scale_alone(form):
    b = with_entries(1 + 2 * T + 0.05 * noise(20), 3, 7.3)
    plain, shifted = (answer(form(LINE), b + offset, loss="huber") for offset in (0, 1.7e12))
    assert shifted.loss_scale == pytest.approx(plain.loss_scale, 0.01)
    assert shifted.x - [1.7e12, 0] == pytest.approx(plain.x, abs=1e-3)
    assert shifted.outliers.tolist() == plain.outliers.tolist() == [3]


@pytest.mark.parametrize("scale", [0.1, None])
@pytest.mark.parametrize("start", [[0, 0], [1.7e12 + 20, 0]])
def test_a_start_changes_nothing_beside_an_offset(scale, start):
    b = with_entries(1 + 2 * T + 0.05 * noise(20), 3, 90) + 1.7e12
    fresh, other = (answer(LINE, b, loss="huber", loss_scale=scale, start=x) for x in (None, start))
    assert other.x - fresh.x == pytest.approx([0, 0], abs=1e-3) and other.outliers.tolist() == [3]


@forms
def test_redundant_columns_leave_the_scale_alone(form):
    X = np.c_[np.ones(20), noise(20, 4)]
    b = with_entries(X @ np.arange(5) + 0.1 * np.sin(T * T), [3, 9], [30, -20])
    wider = np.c_[X, 2 * X, 3 * X]
    one, three = answer(X, b, loss="huber"), answer(form(wider), b, loss="huber")
    assert three.loss_scale == pytest.approx(one.loss_scale, 1e-5)
    assert three.outliers.tolist() == [3, 9]
    assert distance(three.x, np.r_[one.x, 2 * one.x, 3 * one.x] / 14) < 1e-6


@pytest.mark.parametrize("precondition", ["auto", "columns"])
@pytest.mark.parametrize("offset", [1e5, 1e9])
def test_total_variation_moves_with_an_offset(precondition, offset):
    options = {"l1": 1, "penalty": differences(200), "precondition": precondition}
    plain, shifted = (answer(sp.eye_array(200), STEPS + z, **options).x for z in (0, offset))
    assert abs(shifted - offset - plain).max() < 3e-7 + 1e-15 * offset


@pytest.mark.parametrize("precondition", ["auto", "columns"])
def test_heavy_ends_act_as_bounds(precondition):
    A, options, ends = sp.eye_array(200), {"l1": 3, "penalty": differences(200)}, [0, -1]
    box = [with_entries(np.full(200, far), ends, STEPS[ends]) for far in (-np.inf, np.inf)]
    weights = with_entries(np.ones(200), ends, 1e14)
    heavy = answer(A, STEPS, row_weights=weights, precondition=precondition, **options)
    assert abs(heavy.x - answer(A, STEPS, bounds=box, **options).x).max() < 3e-7


@pytest.mark.parametrize(("n", "order"), [(100, 3), (5000, 2), (400, 4)])
@pytest.mark.parametrize("l1", [1e9, 1e12])
@pytest.mark.costly
def test_a_large_l1_leaves_a_polynomial(n, order, l1):
    b, t = curve(n), np.linspace(-1, 1, n)
    x = answer(sp.eye_array(n), b, l1=l1, penalty=differences(n, order)).x
    assert abs(x - np.polyval(np.polyfit(t, b, order - 1), t)).max() < 1e-8


@pytest.mark.parametrize(("n", "order", "l1"), [(5000, 2, 1e3), (1000, 4, 1e5), (3000, 3, 10)])
def test_trend_filtering_closes_the_duality_gap(n, order, l1):
    b = curve(n)
    x = answer(sp.eye_array(n), b, l1=l1, penalty=differences(n, order)).x
    # 2 (b - x) = l1 D^T y gives the dual variables by repeated sums.
    y = 2 * (b - x).astype(np.longdouble) / l1
    for _ in range(order):
        y = -np.cumsum(y)[:-1]
    kinks = np.diff(x, order)
    assert abs(y).max() < 1 + 1e-4 and 0 < abs(kinks).sum() < 1.0001 * y @ kinks


@forms
def test_a_b_that_is_mostly_zero(form):
    result = answer(form(np.ones((10, 1))), [0] * 8 + [1, 3], loss="huber")
    assert abs(result.x[0]) < 1e-12 and result.outliers.tolist() == [8, 9]


@forms
@pytest.mark.parametrize("damp", [1e-6, 1e-3])
def test_exact_data_with_outliers_and_a_slight_damping(form, damp):
    A = noise(60, 8)
    result = answer(form(A), with_entries(A @ np.arange(8), [3, 40], 50), loss="huber", damp=damp)
    assert abs(result.x - np.arange(8)).max() < 1e-5 and result.outliers.tolist() == [3, 40]


@pytest.mark.parametrize(("n", "place", "damp"), [(300, 100, 10), (2000, 0, 100), (50, 20, 1)])
def test_a_code_under_second_differences(n, place, damp):
    b, L = with_entries(curve(n), place, 999999), differences(n, 2)
    x = answer(sp.eye_array(n), b, loss="huber", loss_scale=1e-3, penalty=L, damp=damp).x
    gradient = np.clip(b - x, -1e-3, 1e-3) - damp**2 * (L.T @ (L @ x))
    assert abs(gradient).max() < 1e-7 and abs(x).max() < 3


@pytest.mark.parametrize("options", [{"l1": 1}, {"loss": "huber", "loss_scale": 1}])
def test_a_b_of_zeros_from_another_start(options):
    assert abs(answer(LINE, np.zeros(20), start=[1, 2], **options).x).max() < 1e-12


def test_wide_flat_regions_are_found_without_a_factor():
    b, L = phantom(48, np.arange(48**2)) + 0.1 * noise(48**2), differences((48, 48))
    plain, factored = (
        answer(sp.eye_array(48**2), b, l1=3, penalty=L, precondition=name).x
        for name in ("columns", "factor")
    )
    assert distance(plain, factored) < 1e-6


def test_a_minimiser_that_is_not_unique_is_an_answer():
    A, b = noise(60, 8), noise(60, 8) @ np.arange(8) + np.sin(np.arange(60))
    twice = answer(np.c_[A, A], b, l1=10).x
    assert distance(twice[:8] + twice[8:], answer(A, b, l1=10).x) < 1e-6


@pytest.mark.parametrize(
    ("A", "options", "cause"),
    [
        (aslinearoperator(sp.eye_array(30)), {}, "for steps without a factor"),
        (1e-170 * sp.eye_array(30), {}, "rescale A or the penalty"),
    ],
)
@pytest.mark.costly
def test_a_stall_says_its_cause(A, options, cause):
    result = solve(A, curve(30), l1=1e14, penalty=differences(30, 12), **options)
    assert result.status == "stalled" and cause in result.notes[-1]


@pytest.mark.parametrize("precondition", ["auto", "columns"])
def test_a_resumed_solve_does_not_start_again(tmp_path, precondition):
    problem = "tomography:size=32,angles=10,sigma=0.05"
    whole = answer(
        *generated(problem), l1=0.3, penalty=differences((32, 32)), precondition=precondition
    )
    flags = ["--problem", problem, "--l1", "0.3", "--penalty", "differences:32x32"]
    flags += ["--checkpoint", str(tmp_path / "saved"), "--out", str(tmp_path / "x.npy")]
    flags += ["--precondition", precondition]
    assert main([*flags, "--maxiter", str(int(0.9 * whole.iterations))]) == 1
    assert main([*flags, "--resume", "--maxiter", str(int(1.2 * whole.iterations))]) == 0
    assert distance(np.load(tmp_path / "x.npy"), whole.x) < 1e-6


@pytest.mark.parametrize(
    ("order", "precondition", "more"), [(2, "auto", 12), (1, "columns", 10**5)]
)
@pytest.mark.costly
def test_resumed_trend_filtering_ends_at_the_same_x(tmp_path, order, precondition, more):
    A, b = sp.eye_array(1000, format="csr"), curve(1000)
    whole = answer(A, b, l1=30, penalty=differences(1000, order), precondition=precondition)
    sp.save_npz(tmp_path / "A.npz", A)
    np.save(tmp_path / "b.npy", b)
    flags = [str(tmp_path / "A.npz"), str(tmp_path / "b.npy"), "--l1", "30"]
    flags += [
        "--penalty",
        f"differences:1000,order={order}",
        "--checkpoint",
        str(tmp_path / "saved"),
    ]
    flags += ["--out", str(tmp_path / "x.npy"), "--precondition", precondition]
    assert main([*flags, "--maxiter", str(whole.iterations - 4)]) == 1
    assert main([*flags, "--resume", "--maxiter", str(whole.iterations + more)]) == 0
    assert distance(np.load(tmp_path / "x.npy"), whole.x) < 1e-6


@pytest.mark.parametrize("start", [None, 0.0, 100.0])
@pytest.mark.costly
def test_of_several_scales_the_least_is_taken(start):
    problem, _ = random_problem(788, 30)
    m, n = problem.A.shape

    def excess(scale):
        """Of the left side of Huber's second proposal over its right side."""
        x = replace(problem, options=problem.options | {"loss_scale": scale}).solve().x
        clipped = np.minimum(abs(problem.b - problem.A @ x) / scale, 1)
        return clipped @ clipped / (m / 2 * (1 - np.sqrt(2 / np.pi / np.e))) - 1

    first = None if start is None else np.full(n, start)
    scale = replace(problem, options=problem.options | {"start": first}).solve().loss_scale
    assert abs(excess(scale)) < 1e-5
    assert all(excess(lower) > 0 for lower in scale * np.geomspace(0.02, 0.95, 8))
    assert any(excess(higher) > 0 for higher in scale * np.geomspace(1.1, 3, 8))


def test_the_scale_rests_on_the_exact_rank_of_an_operator():
    X = noise(300, 10)
    b = with_entries(X.sum(axis=1) + 0.1 * np.sin(np.arange(300) ** 2), [3, 9], 30)
    one, many = (answer(A, b, loss="huber") for A in (X, aslinearoperator(np.tile(X, 10))))
    assert many.loss_scale == pytest.approx(one.loss_scale, 1e-5) and not many.notes


def test_a_rank_that_cannot_be_counted_gives_no_scale():
    A = aslinearoperator(sp.kron(sp.eye_array(2000), np.ones((4, 2)), "csr"))
    refused = solve(A, noise(8000), loss="huber")
    assert refused.status == "stalled" and "give loss_scale" in refused.notes[-1]
    assert solve(A, noise(8000), loss="huber", loss_scale=1).success


@pytest.mark.parametrize(
    ("seed", "unknowns"),
    [
        pytest.param(2360, 60, id="x follows a wild outlier at any larger scale"),
        pytest.param(2468, 60, id="the scale jumps between runs"),
        pytest.param(1544, 100, id="x drifts among minimisers"),
        pytest.param(764, 60, id="the first scale is a root already"),
        pytest.param(3656, 60, id="the fit is exact"),
        pytest.param(21008, 20_000, id="the first mu is too small"),
        pytest.param(30027, 2000, id="long steps would cycle"),
    ],
)
def test_hard_cases_of_the_study(seed, unknowns):
    _, unanswered, faults, _ = try_case(seed, unknowns)
    assert not unanswered and not faults
