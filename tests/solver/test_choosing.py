"""``damp="auto"``, in one process."""

import kinked
import numpy as np
import pytest
import scipy.sparse as sp
from cases import Problem
from posed import Posed, operator
from references import score as true_score
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from dkz_mpi import InputError, differences, solve


def blurred(n, noise=0.05, draw=0):
    t, rng = np.linspace(0, 1, n), np.random.default_rng(n + draw)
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


@pytest.mark.parametrize("penalty", [None, differences(300)])
@pytest.mark.parametrize("noise", [0.05, 1e-4])
def test_an_estimated_trace_chooses_almost_as_well(penalty, noise, monkeypatch):
    monkeypatch.setattr("dkz_mpi.regularise.choosing.FEW_UNKNOWNS", 0)
    ratios = []
    for draw in range(7):
        A, b, _ = blurred(300, noise, draw)
        result = solve(A, b, damp="auto", penalty=penalty)
        posed = Posed(A, b, set(), None, penalty and penalty.toarray(), {"real": False})
        score = kinked.cross_validation(posed)
        assert result.success
        ratios.append(score(result.damp) / score(kinked.best_damp(posed)))
    assert np.median(ratios) < 1.01 and max(ratios) < 1.1


def exact_score(A, b):
    """For plain damping and a full rank, as a function of an array of weights."""
    U, sigma, _ = np.linalg.svd(A, full_matrices=False)
    spare = len(b) - len(sigma)
    outside = np.linalg.norm(b - U @ (U.T @ b)) ** 2 if spare else 0

    def score(damps):
        kept = 1 / (1 + (sigma / np.reshape(damps, (-1, 1))) ** 2)
        return (outside + ((kept * (U.T @ b)) ** 2).sum(1)) / (spare + kept.sum(1)) ** 2

    return score


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("n", [30, 40, 900])
def test_rounding_does_not_choose_where_the_data_can_be_met_exactly(seed, n):
    N = np.random.default_rng(seed).normal
    A = N(size=(30, n))
    b = A @ N(size=n) + n**0.5 * N(size=30)
    score, result = exact_score(A, b), solve(A, b, damp="auto")
    assert result.success
    assert score(result.damp) <= (1 + 1e-7) * score(np.geomspace(1e-9, 1e9, 4000)).min()


@pytest.mark.parametrize(
    ("levels", "size", "way"),
    [
        *[(levels, 1e3, "plain") for levels in (470, 600)],
        *[(600, size, way) for size in (1e6, 1e12) for way in ("plain", "penalty")],
        (600, 1e5, "rotated"),
    ],
)
@pytest.mark.costly
def test_long_columns_that_explain_nothing_do_not_hide_the_minimum(levels, size, way):
    N, m = np.random.default_rng(0).normal, 4 * levels
    dummies = sp.vstack([sp.eye_array(levels)] * 4)
    A = sp.hstack([dummies, size * N(size=(m, 40))], "csr")
    b = dummies @ N(size=levels) + 0.1 * N(size=m)
    if way == "rotated":  # so that no column's length tells of the gap
        A = A @ np.linalg.qr(N(size=(levels + 40,) * 2))[0]
    penalty = np.ones(levels + 40) if way == "penalty" else None
    result = solve(A, b, damp="auto", penalty=penalty, rtol=1e-6)
    assert result.success and result.damp == pytest.approx(0.1, 0.25)


@pytest.mark.parametrize(("idle", "size"), [(40, 1e6), (400, 1e3)])
@pytest.mark.parametrize("has_penalty", [False, True])
@pytest.mark.costly
def test_nor_does_a_gap_that_no_column_shows(idle, size, has_penalty):
    """Each dummy has one of the long columns added to it."""
    rng, dummies = np.random.default_rng(0), sp.vstack([sp.eye_array(700)] * 4, "csr")
    long = sp.random_array((2800, idle), density=0.01, random_state=rng).tocsc()
    long.data = size * rng.normal(size=long.nnz)
    A = sp.hstack([dummies + long[:, np.arange(700) % idle], long], "csr")
    b = dummies @ rng.normal(size=700) + 0.1 * rng.normal(size=2800)
    result = solve(A, b, damp="auto", penalty=np.ones(700 + idle) if has_penalty else None)
    assert result.success and 0.01 < result.damp < 0.2


def sine(n):
    noise = 0.1 * np.random.default_rng(0).normal(size=n)
    return sp.eye_array(n).tocsr(), np.sin(np.linspace(0, 2 * np.pi, n)) + noise


def test_an_estimated_choice_stands_in_any_form_and_order_of_the_columns_and_the_penalty():
    (A, b), L, rng = sine(1500), differences(1500, 2).tocsr(), np.random.default_rng(1)
    first, columns = solve(A, b, damp="auto", penalty=L), rng.permutation(1500)
    shuffled = L[rng.permutation(1498)][:, columns]
    others = [
        solve(A[:, columns], b, damp="auto", penalty=shuffled).x[columns.argsort()],
        solve(aslinearoperator(A), b, damp="auto", penalty=L).x,
    ]
    np.testing.assert_allclose(others, [first.x] * 2, atol=1e-6)


@pytest.mark.parametrize(("levels", "repeats"), [(700, 2), (700, 4), (3000, 8)])
@pytest.mark.parametrize("penalised", [False, True])
def test_rows_that_are_alike_do_not_bias_the_trace(levels, repeats, penalised):
    """Each level is a mean of its own, so the score has a closed form."""
    rng, A = np.random.default_rng(0), sp.vstack([sp.eye_array(levels)] * repeats, "csr")
    b, damps = A @ rng.normal(size=levels) + rng.normal(size=A.shape[0]), np.geomspace(0.1, 10, 999)
    means, fitted = A @ (A.T @ b) / repeats, repeats / (repeats + damps**2)
    squares = (b - means) @ (b - means) + (1 - fitted) ** 2 * (means @ means)
    best = damps[np.argmin(squares / (len(b) - levels * fitted) ** 2)]
    result = solve(A, b, damp="auto", penalty=np.ones(levels) if penalised else None)
    assert result.success and result.damp == pytest.approx(best, 0.1)


def test_rounding_does_not_choose_where_b_can_be_fitted_exactly():
    """The score of a rough b is level towards 0, until its residual is only rounding."""
    b = np.cumsum(np.cumsum(np.random.default_rng(0).normal(size=900)))
    result = solve(sp.eye_array(900), b, damp="auto", penalty=differences(900))
    assert result.success and min(trial.weight for trial in result.trials) > 1e-4


def test_the_minimum_of_a_very_flat_score_is_found_by_solving_too(monkeypatch):
    rng, A = np.random.default_rng(0), sp.vstack([differences((40, 40)).tocsr()] * 3)
    b = A @ rng.normal(size=1600) + 0.02 * rng.normal(size=A.shape[0])
    by_quadrature = solve(A, b, damp="auto")
    monkeypatch.setattr("dkz_mpi.regularise.choosing.by_quadrature", lambda *_: None)
    assert solve(A, b, damp="auto").damp == pytest.approx(by_quadrature.damp, 2e-3)


@pytest.mark.parametrize(("n", "order"), [(300, 1), (300, 2), (300, 4), (700, 2)])
@pytest.mark.parametrize("noise", [False, True])
def test_what_the_penalty_does_not_see_does_not_change_the_choice(n, order, noise):
    (A, b), options = sine(n), {"damp": "auto", "penalty": differences(n, order)}
    options["noise"] = 0.11 * n**0.5 if noise else None
    plain, shifted = solve(A, b, **options), solve(A, b + 1.7e9, **options)
    assert shifted.success and shifted.damp == pytest.approx(plain.damp, 1e-3)


@pytest.mark.parametrize("order", [2, 4])
def test_nor_does_it_change_x(order):
    (A, b), options = sine(300), {"damp": "auto", "penalty": differences(300, order)}
    plain, shifted = solve(A, b, **options), solve(A, b + 1.7e9, **options)
    np.testing.assert_allclose(shifted.x - 1.7e9, plain.x, atol=1e-4)


def test_many_sparse_rows_have_the_exact_score_too():
    rng, n, m = np.random.default_rng(0), 150, 120_000
    A = sp.csr_array((np.ones(m), (np.arange(m), rng.integers(n, size=m))))
    b, L = A @ np.sin(np.arange(n) / 9) + rng.normal(size=m), differences(n, 2).toarray()
    gram, descent = (A.T @ A).toarray(), A.T @ b

    def score(damp):
        inverse = np.linalg.inv(gram + damp**2 * L.T @ L)
        return np.linalg.norm(b - A @ (inverse @ descent)) / (m - (inverse * gram).sum())

    damp = solve(A, b + 1.7e9, damp="auto", penalty=L).damp
    assert score(damp) < min(score(1.01 * damp), score(damp / 1.01))


@pytest.mark.parametrize(("m", "n"), [(180, 60), (1830, 610), (610, 1500)])
@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.costly
def test_the_laws_hold_for_the_choice(m, n, order):
    """Beyond 600 unknowns the trace is estimated, and other rows get other random signs."""
    rng, L = np.random.default_rng(n), differences(n).tocsr() if order else None
    A = sp.csr_array(sp.eye_array(m, n) + sp.random_array((m, n), density=4 / n, random_state=rng))
    b = A @ np.sin(np.arange(n) / 3) + rng.normal(size=m)

    def chosen(A, b, L=L, **options):
        return solve(A, b, damp="auto", penalty=L, **options).damp

    damp, rows, columns = chosen(A, b), rng.permutation(m), rng.permutation(n)
    same = pytest.approx(damp, 1e-5 if n <= 600 else 1e-4)
    assert chosen(A, 1e-100 * b) == same and chosen(1e100 * A, b) / 1e100 == same
    assert chosen(operator(A), b) == same and chosen(A, b, precondition="columns") == same
    assert chosen(A[:, columns], b, L[:, columns] if order else None, nodes=3) == same
    twice = sp.block_diag([A, A]), np.tile(b, 2), sp.block_diag([L, L]) if order else None
    for other in chosen(A[rows], b[rows]), chosen(*twice):
        if n <= 600:
            assert other == same
        else:
            problem = Problem(A, b, "sparse", 1, penalty=L)
            assert true_score(problem, other) == pytest.approx(true_score(problem, damp), 0.01)


def test_equal_columns_and_equal_data_do_not_bias_the_trace():
    rng, dummies = np.random.default_rng(0), sp.vstack([sp.eye_array(400)] * 6, "csr")
    b = np.round(dummies @ rng.normal(size=400) + rng.normal(size=2400))
    twins, exact = sp.hstack([dummies, dummies]), solve(dummies, b, damp="auto").damp
    assert solve(twins, b, damp="auto").damp == pytest.approx(2**0.5 * exact, 0.15)


def test_a_dense_system_has_the_exact_score():
    N = np.random.default_rng(0).normal
    A = N(size=(2000, 520))
    b = A @ N(size=520) + 5 * N(size=2000)
    score, result = exact_score(A, b), solve(A, b, damp="auto")
    assert result.success and score(result.damp) <= score(np.geomspace(1, 100, 400)).min()


def test_an_operator_is_applied_as_often_as_in_ten_solves_at_most():
    N, products = np.random.default_rng(0).normal, []
    A = N(size=(2000, 700))
    b = A @ N(size=700) + 5 * N(size=2000)
    counted = LinearOperator(A.shape, lambda x: products.append(1) or A @ x, A.T.dot, dtype=float)
    damp, whole = solve(counted, b, damp="auto").damp, len(products)
    assert solve(counted, b, damp=damp).success and whole <= 10 * (len(products) - whole)


@pytest.mark.parametrize("precondition", ["auto", "columns"])
@pytest.mark.parametrize("penalty", [None, differences(4)])
def test_data_that_leave_nothing_to_choose(precondition, penalty):
    A, options = np.random.default_rng(0).normal(size=(9, 4)), {"damp": "auto", "penalty": penalty}
    for A_, b in ((A, np.zeros(9)), (0 * A, np.ones(9)), (A[:1], np.ones(1))):
        assert solve(A_, b, precondition=precondition, **options).success
    unreachable = solve(0 * A, np.ones(9), noise=1, precondition=precondition, **options)
    assert unreachable.status == "above_noise"


@pytest.mark.parametrize("precondition", ["auto", "columns"])
def test_a_level_score_leaves_x0_in_any_form(precondition):
    b = np.random.default_rng(0).normal(size=38)
    result = solve(sp.eye_array(38), b, damp="auto", precondition=precondition)
    assert result.success and np.abs(result.x).max() < 1e-11


def test_cross_validation_within_bounds_is_refused():
    with pytest.raises(InputError, match="needs noise with bounds"):
        solve(np.eye(3), np.ones(3), damp="auto", bounds=(0, None))


@pytest.mark.parametrize("n", [50, 610])
@pytest.mark.parametrize("more", [{}, {"bounds": (-1, 1)}, {"penalty": 2}, {"standard_errors": 1}])
@pytest.mark.parametrize("unit", [1, 1e-8])
def test_the_noise_is_what_is_left(n, more, unit):
    A, b, noise = blurred(n)
    more = {"bounds": (-1 / unit, 1 / unit)} if "bounds" in more else more
    more = {"penalty": differences(n, 2)} if "penalty" in more else more
    result = solve(unit * A, b, damp="auto", noise=1.05 * noise, **more)
    assert result.status == "least_squares"
    assert np.linalg.norm(b - unit * A @ result.x) == pytest.approx(1.05 * noise, 1e-5)


@pytest.mark.parametrize("noise", [0.05, 1e-4])
@pytest.mark.parametrize("penalty", [None, differences(30)])
def test_the_noise_is_what_l1_leaves(noise, penalty):
    A, b, norm = blurred(30, noise)
    result = solve(A, b, l1="auto", noise=1.3 * norm, penalty=penalty)
    assert result.success and np.linalg.norm(b - A @ result.x) == pytest.approx(1.3 * norm, 1e-5)


@pytest.mark.parametrize(("name", "order"), [("damp", 2), ("damp", 3), ("l1", 2)])
def test_the_noise_is_reached_beyond_decades_in_which_the_residual_hardly_moves(name, order):
    (A, b), noise = sine(3000), 0.11 * 3000**0.5
    result = solve(A, b, penalty=differences(3000, order), noise=noise, **{name: "auto"})
    assert result.success and np.linalg.norm(b - result.x) == pytest.approx(noise, 1e-6)


def test_a_choice_that_maxiter_has_cut_short_is_no_success():
    (A, b), options = sine(700), {"damp": "auto", "penalty": differences(700)}
    rough = solve(operator(A), b, maxiter=400, **options)
    assert rough.iterations < 400 and rough.status == "max_iterations"
    assert rough.notes == ("maxiter cut the trials short, so the choice of damp is rough",)


@pytest.mark.parametrize("n", [50, 610])
def test_a_noise_that_cannot_be_reached_is_named(n):
    rng = np.random.default_rng(0)
    A = sp.vstack([sp.eye_array(n), sp.random_array((n, n), density=4 / n, random_state=rng)])
    b = rng.normal(size=2 * n)
    low, high = (solve(A, b, damp="auto", noise=noise) for noise in (0.1, 1e3))
    assert (low.status, high.status) == ("above_noise", "least_squares")
    assert low.residual_norm == pytest.approx(solve(A, b).residual_norm, 1e-3)
    assert np.abs(high.x).max() < 1e-6
    assert all("cannot be reached" in result.notes[-1] for result in (low, high))


@pytest.mark.parametrize("n", [20, 610])
def test_data_that_show_no_minimum_are_named(n):
    A = sp.vstack([sp.eye_array(n)] * 3)
    noise = solve(A, np.repeat([1, -1, 0], n), damp="auto")
    assert "no minimum" in noise.notes[-1] and np.abs(noise.x).max() < 1e-9
    exact = solve(A, np.ones(3 * n), damp="auto")
    assert "no damping" in exact.notes[-1] and exact.x == pytest.approx(1)


def test_several_right_hand_sides_are_refused():
    with pytest.raises(InputError, match="one right-hand side at a time"):
        solve(np.eye(3), np.eye(3), damp="auto")
