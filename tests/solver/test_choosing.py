"""``damp="auto"``, in one process."""

import kinked
import numpy as np
import pytest
import scipy.sparse as sp
from posed import Posed

from dkz_mpi import InputError, differences, solve
from dkz_mpi.regularise import choosing


def blurred(n, noise=0.05):
    t, rng = np.linspace(0, 1, n), np.random.default_rng(n)
    A = np.exp(-0.5 * ((np.linspace(0, 1, 2 * n)[:, None] - t) / 0.02) ** 2) * 20 / n
    e = noise * rng.normal(size=2 * n)
    return A, A @ np.sin(9 * t) + e, np.linalg.norm(e)


@pytest.mark.parametrize("seed", range(10, 30))
def test_cross_validation_in_random_combinations(seed):
    posed = kinked.with_signal(seed, kinked.combination(seed, "cross-validation"))
    A, b, options = posed.arguments()
    result, score = solve(A, b, **options), kinked.cross_validation(posed)
    assert min(trial.score for trial in result.trials) == pytest.approx(score(result.damp), 1e-7)
    posed.options["damp"] = kinked.best_damp(posed)
    assert result.success and kinked.gap(posed, result.x, posed.expected()[0]) < 1e-5


@pytest.mark.parametrize("way", ["projected", "too long", "penalty"])
def test_an_estimated_trace_chooses_almost_as_well(way, monkeypatch):
    monkeypatch.setattr(choosing, "_MOST_EXACT", 0)
    monkeypatch.setattr(choosing, "_MOST_STEPS", 1 if way == "too long" else 2000)
    (A, b, _), L = blurred(100), differences(100) if way == "penalty" else None
    result = solve(A, b, damp="auto", penalty=L)
    posed = Posed(A, b, set(), None, L and L.toarray(), {"real": False})
    score = kinked.cross_validation(posed)
    assert result.success and score(result.damp) < 1.01 * score(kinked.best_damp(posed))


@pytest.mark.parametrize("n", [50, 600])
@pytest.mark.parametrize("more", [{}, {"bounds": (-1, 1)}, {"penalty": 2}, {"standard_errors": 1}])
@pytest.mark.parametrize("unit", [1, 1e-8])
def test_the_noise_is_what_is_left(n, more, unit):
    A, b, noise = blurred(n)
    more = {"bounds": (-1 / unit, 1 / unit)} if "bounds" in more else more
    more = {"penalty": differences(n, 2)} if "penalty" in more else more
    result = solve(unit * A, b, damp="auto", noise=1.05 * noise, **more)
    assert result.status == "least_squares"
    assert np.linalg.norm(b - unit * A @ result.x) == pytest.approx(1.05 * noise, 0.005)


@pytest.mark.parametrize("n", [50, 600])
def test_a_noise_that_cannot_be_reached_is_named(n):
    rng = np.random.default_rng(0)
    A = sp.vstack([sp.eye_array(n), sp.random_array((n, n), density=4 / n, rng=rng)])
    b = rng.normal(size=2 * n)
    low, high = (solve(A, b, damp="auto", noise=noise) for noise in (0.1, 1e3))
    assert (low.status, high.status) == ("above_noise", "least_squares")
    assert low.residual_norm == pytest.approx(solve(A, b).residual_norm, 1e-3)
    assert np.abs(high.x).max() < 1e-6
    assert all("cannot be reached" in result.notes[-1] for result in (low, high))


@pytest.mark.parametrize("n", [20, 600])
def test_data_that_show_no_minimum_are_named(n):
    A = sp.vstack([sp.eye_array(n)] * 3)
    noise = solve(A, np.repeat([1, -1, 0], n), damp="auto")
    assert "no minimum" in noise.notes[-1] and np.abs(noise.x).max() < 1e-9
    exact = solve(A, np.ones(3 * n), damp="auto")
    assert "no damping" in exact.notes[-1] and exact.x == pytest.approx(1)


def test_several_right_hand_sides_are_refused():
    with pytest.raises(InputError, match="one right-hand side at a time"):
        solve(np.eye(3), np.eye(3), damp="auto")
