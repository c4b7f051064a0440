"""l1 and the Huber loss, in one process."""

import tracemalloc

import kinked
import numpy as np
import pytest
import scipy.sparse as sp
from paper import distance, generated
from posed import Posed
from scipy.optimize import least_squares
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import Lasso
from structured import grid

from dkz_mpi import InputError, differences, solve
from dkz_mpi.problems.tomography import phantom

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(60, 8)), RNG.normal(size=60)


@pytest.mark.parametrize("seed", range(20, 44))
@pytest.mark.costly
def test_random_combinations(seed):
    posed = kinked.with_kinks(seed, kinked.combination(seed, "kinks"), seed % 3 > 0, seed % 3 < 2)
    A, b, options = posed.arguments()
    result = solve(A, b, **options)
    assert result.status == "least_squares"
    assert kinked.gap(posed, result.x, kinked.by_convex_solver(posed)) < 1e-5


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.costly
def test_the_opening_for_l1_finds_the_minimum_by_itself(seed, monkeypatch):
    posed = kinked.with_opening_alone(seed, monkeypatch)
    A, b, options = posed.arguments()
    assert kinked.gap(posed, solve(A, b, **options).x, kinked.by_convex_solver(posed)) < 1e-5


def test_sweeps_that_prove_unstable_go_both_ways(monkeypatch):
    """In their own order, the rows of a blur are."""
    monkeypatch.setattr("dkz_mpi.rows.ascent.mixed_order", lambda rows, _: np.arange(rows))
    blur = sp.diags_array([1.0, 4, 6, 4, 1], offsets=range(-2, 3), shape=(24, 24)) / 16
    A, L = sp.kron(blur, blur, "csr"), differences((24, 24))
    b = A @ phantom(24, np.arange(24**2)) + 0.01 * np.sin(np.arange(24**2) ** 2)
    early, last = (solve(A, b, l1=0.01, penalty=L, maxiter=count) for count in (100, None))
    assert last.success and distance(early.x, last.x) < 0.01


@pytest.mark.parametrize("units", [1e-170, 1e-100, 1e100, 1e170])
def test_the_lasso_is_the_same_in_any_units(units):
    expected = solve(A, B, l1=10).x
    for a, b in (units, 1), (1, units):
        result = solve(a * A, b * B, l1=10 * units)
        assert not result.success or distance(result.x * a / b, expected) < 1e-6
        assert result.success or not 1e-120 < units < 1e120


@pytest.mark.parametrize(
    ("shape", "decades", "positive"),
    [((80, 20), 0, False), ((40, 300), 0, True), ((500, 300), 3, False), ((30, 5), 4, True)],
)
def test_the_lasso_is_scikit_learn_s_with_the_same_exact_zeros(shape, decades, positive):
    rng = np.random.default_rng(shape)
    A = rng.normal(size=shape) * np.logspace(-decades, decades, shape[1])
    b = rng.normal(size=len(A))
    peer = Lasso(0.1, fit_intercept=False, tol=1e-14, max_iter=10**6, positive=positive).fit(A, b)
    result = solve(A, b, l1=0.2 * len(A), bounds=(0, None) if positive else None)
    lengths = np.linalg.norm(A, axis=0)
    assert result.success and distance(result.x * lengths, peer.coef_ * lengths) < 1e-6
    assert (result.x == 0).tolist() == (peer.coef_ == 0).tolist() and (result.x == 0).sum() > 0


def test_a_large_l1_leaves_x0_but_for_what_has_no_penalty():
    x0 = np.arange(8.0)
    assert solve(A, B, l1=1e9, x0=x0).x.tolist() == x0.tolist()
    result = solve(A, B, l1=1e4, penalty=[0] + [1] * 7)
    assert result.success and not result.x[1:].any()
    assert result.x[0] == pytest.approx(A[:, 0] @ B / (A[:, 0] @ A[:, 0]))


@pytest.mark.parametrize(("order", "l1"), [(1, 3.0), (2, 100.0)])
def test_long_flat_stretches_are_found(order, l1):
    rng, L = np.random.default_rng(order), differences(400, order)
    b = rng.normal(size=4).repeat(100) + 0.3 * rng.normal(size=400)
    result = solve(sp.eye_array(400), b, penalty=L, l1=l1)
    posed = Posed(np.eye(400), b, set(), None, L.toarray(), {"l1": l1, "real": False})
    assert result.success and distance(result.x, kinked.by_convex_solver(posed)) < 1e-5


def test_an_early_stop_of_total_variation_is_a_good_image():
    A, b = generated("tomography:size=48,angles=14,sigma=0.05")
    options = {"bounds": (0, None), "maxiter": 60}
    sharp = solve(A, b, penalty=differences((48, 48)), l1=0.3, **options)
    errors = [distance(r.x, phantom(48, np.arange(48**2))) for r in (sharp, solve(A, b, **options))]
    assert sharp.status == "max_iterations" and sharp.iterations == 60
    assert errors[0] < 0.8 * errors[1]


def test_ten_iterations_of_total_variation_come_near_the_minimum():
    A, b = generated("tomography:size=48,angles=14,sigma=0.05")
    options = {"penalty": differences((48, 48)), "l1": 0.3, "bounds": (0, None)}
    early, late = (solve(A, b, maxiter=count, **options).x for count in (10, 300))
    assert distance(early, late) < 0.2


@pytest.mark.parametrize(("size", "views"), [(64, 16), (48, 24), (64, 10)])
@pytest.mark.parametrize("l1", [1e-3, 0.1])
def test_the_opening_is_stable_on_a_scan_that_shares_each_pixel_between_two_rays(size, views, l1):
    (down, across), rays = np.indices((size, size)).reshape(2, -1) - (size - 1) / 2, 3 * size // 2
    angles = np.pi * np.arange(views)[:, None] / views
    ray, part = np.divmod(down * np.sin(angles) + across * np.cos(angles) + rays / 2, 1)
    rows = (ray + rays * np.arange(views)[:, None]).astype(int).ravel()
    where = np.r_[rows, rows + 1], np.tile(np.arange(size**2), 2 * views)
    A = sp.csr_array((np.r_[1 - part.ravel(), part.ravel()], where))
    truth = 0.5 * (np.hypot(down, 1.2 * across) < 0.4 * size)
    b = A @ truth + 0.1 * np.random.default_rng(0).normal(size=A.shape[0])
    x = solve(A, b, l1=l1, penalty=differences((size, size)), bounds=(0, None), maxiter=100).x
    assert np.linalg.norm(b - A @ x) < np.linalg.norm(b - A @ truth)


def test_a_list_of_operators_opens_faster_than_one_operator():
    A, b = generated("tomography:size=32,angles=14,sigma=0.05")
    options = {"penalty": differences((32, 32)), "l1": 0.3, "bounds": (0, None)}
    views = [aslinearoperator(A[rows]) for rows in np.array_split(np.arange(len(b)), 14)]
    best = solve(A, b, **options).x
    listed, whole = (solve(A, b, maxiter=15, **options).x for A in (views, aslinearoperator(A)))
    assert distance(listed, best) < 0.6 * distance(whole, best)
    assert distance(solve(views, b, **options).x, best) < 1e-5


def test_trials_that_maxiter_cuts_short_say_nothing_about_the_data():
    A, b = generated("tomography:size=24,angles=8,sigma=0.5")
    options = {"penalty": differences((24, 24)), "l1": "auto", "noise": 0.5 * len(b) ** 0.5}
    result = solve(A, b, maxiter=10, **options)
    assert result.notes == ("maxiter cut the trials short, so the choice of l1 is rough",)


@pytest.mark.parametrize("scale", [0.01, 0.5, 100])
def test_the_huber_loss_is_scipy_s(scale):
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": 10**4}
    peer = least_squares(
        lambda x: A @ x - B, np.zeros(8), lambda _: A.copy(), loss="huber", f_scale=scale, **tight
    )
    result = solve(A, B, loss="huber", loss_scale=scale)
    assert result.success and distance(result.x, peer.x) < 1e-5 and result.loss_scale == scale


def test_the_scale_is_that_of_the_noise_whatever_the_units_and_the_outliers():
    rng = np.random.default_rng(1)
    A = np.c_[np.ones(2000), rng.normal(size=(2000, 3)) * [1e-4, 1, 1e5]]
    b, is_bad = A @ [1, 1e4, 1, 1e-5] + 0.1 * rng.normal(size=2000), np.arange(2000) % 50 == 0
    first = solve(A, b + 100 * is_bad, loss="huber")
    assert first.loss_scale == pytest.approx(0.1, rel=0.06)
    for factor, wild, offset in (1e-9, 100, 0), (1, 1e30, 0), (1, 100, 1.7e9):
        other = solve(A, factor * (b + wild * is_bad + offset), loss="huber")
        assert other.success and other.outliers.tolist() == first.outliers.tolist()
        np.testing.assert_allclose(other.x / factor - [offset, 0, 0, 0], first.x, 1e-5)


@pytest.mark.parametrize("wrong", [[], [3, 40]])
def test_exact_data_give_the_exact_x(wrong):
    b = A @ np.arange(8)
    b[wrong] += 5
    result = solve(A, b, loss="huber")
    assert result.success and result.outliers.tolist() == wrong
    np.testing.assert_allclose(result.x, np.arange(8), atol=1e-9)


def test_twin_columns_are_told_apart_under_the_huber_loss():
    rng = np.random.default_rng(2)
    A, e = rng.normal(size=(900, 300)), rng.normal(size=900)
    A[:, 1] = A[:, 0] + 1e-9 * e
    result = solve(A, e + 0.01 * rng.normal(size=900), loss="huber")
    assert result.success and result.residual_norm < 0.3


def test_several_right_hand_sides_have_their_own_scales():
    sides = np.c_[B, 100 * B[::-1]]
    together, apart = solve(A, sides, loss="huber"), [solve(A, b, loss="huber") for b in sides.T]
    np.testing.assert_allclose(together.x.T, [each.x for each in apart], 1e-6)
    assert together.loss_scale == pytest.approx([each.loss_scale for each in apart], 1e-6)


def test_each_right_hand_side_has_its_own_lasso():
    sides = np.c_[B, 3 * B[::-1]]
    apart = [solve(A, b, l1=10, maxiter=4).x for b in sides.T]
    np.testing.assert_allclose(solve(A, sides, l1=10, maxiter=4).x.T, apart, atol=1e-12)


@pytest.mark.parametrize("options", [{"l1": 1}, {"loss": "huber"}, {"damp": "auto"}])
def test_limits_and_callbacks_stop_them(options):
    b = B.copy()
    assert solve(A, b, time_limit=1e-9, **options).status == "time_limit"
    assert solve(A, b, maxiter=0, **options).iterations == 0
    if "damp" not in options:
        assert solve(A, b, callback=lambda _: True, **options).status == "stopped"
    assert b.tolist() == B.tolist()


@pytest.mark.parametrize(("l1", "scale"), [(100, None), (1e4, None), (0, 0.5), (30, 0.5)])
@pytest.mark.parametrize("damp", [0, 2])
def test_an_early_stop_is_never_worse_than_the_start(l1, scale, damp):
    rng = np.random.default_rng(1)
    A, x0 = rng.normal(size=(350 if scale else 150, 300)), np.full(300, damp / 100)
    b = A @ np.repeat([0.1, -0.1], 150) + 1e3 * (rng.random(len(A)) < 0.05) * bool(scale)
    options = {"loss": "huber", "loss_scale": scale} if scale else {}
    options |= {"l1": l1, "damp": damp, "x0": x0, "penalty": differences(300) if l1 else None}

    def objective(x):
        r, away = np.abs(b - A @ x), np.diff(x) if l1 else x - x0
        loss = np.where(r < scale, r**2, 2 * scale * r - scale**2) if scale else r**2
        return loss.sum() + l1 * np.abs(away).sum() + damp**2 * away @ away

    for maxiter in (1, 2, 3, 5, 10):
        result = solve(A, b, maxiter=maxiter, **options)
        assert objective(result.x) <= objective(x0) * (1 + 1e-12)
        assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))


@pytest.mark.parametrize("options", [{"l1": 0.1}, {"loss": "huber"}, {"damp": "auto"}])
@pytest.mark.parametrize("precondition", ["columns", "factor", "multilevel"])
@pytest.mark.costly
def test_memory_is_a_few_vectors_above_that_of_a_plain_solve(options, precondition):
    A, rng, peaks = grid(22, 22, 22), np.random.default_rng(0), []
    b = A @ rng.normal(size=A.shape[1]) + rng.normal(size=A.shape[0]) ** 3
    for more in (options, options, {}):
        tracemalloc.start()
        assert solve(A, b, precondition=precondition, **more).success
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[2] < 12 * 8 * sum(A.shape)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"l1": -1}, "l1 must be a finite number"),
        ({"l1": np.nan}, "l1 must be a finite number"),
        ({"damp": "gcv"}, "or auto"),
        ({"loss": "cauchy"}, "unknown loss"),
        ({"loss": "huber", "loss_scale": 0}, "loss_scale must be"),
        ({"loss_scale": 1}, "needs loss huber"),
        ({"l1": "auto"}, "needs noise"),
        ({"l1": 1, "noise": 1}, "only to choose a weight"),
        ({"l1": "auto", "damp": "auto", "noise": 1}, "cannot both"),
        ({"loss": "huber", "damp": "auto"}, "outliers would decide"),
        ({"l1": 1, "method": "kaczmarz"}, "needs method auto or lsq"),
        ({"damp": "auto", "method": "kaczmarz"}, "needs method auto or lsq"),
        ({"l1": 1, "standard_errors": True}, "not linear in b"),
        ({"loss": "huber", "covariance": [0]}, "not linear in b"),
        ({"bounds": (0, 1), "covariance": [0]}, "not linear in b"),
        ({"covariance": [8]}, "the last is 7"),
        ({"covariance": [-1]}, "0 or more"),
        ({"covariance": []}, "takes 1 to"),
        ({"penalty": differences((3, 3)), "l1": 1}, "with 9 points, but A has 8"),
    ],
)
def test_what_makes_no_sense_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        solve(A, B, **options)


@pytest.mark.parametrize(("shape", "order"), [((7,), 1), ((4, 5), 2), ((3, 1, 6), 1), ((2, 6), 3)])
def test_differences_are_numpy_s(shape, order):
    x, L = RNG.normal(size=shape), differences(shape, order)
    expected = np.concatenate([np.diff(x, order, axis).ravel() for axis in range(len(shape))])
    assert L.shape == (len(expected), x.size)
    np.testing.assert_allclose(L @ x.ravel(), expected)
