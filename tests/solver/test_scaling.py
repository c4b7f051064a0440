"""No scaling of rows or columns makes a wrong x a success, and the default finds the right one."""

import runpy

import numpy as np
import pytest
import scipy.sparse as sp
from launch import ROOT
from paper import distance, draw, with_rank
from scipy.optimize import lsq_linear

from dkz_mpi import solve

STUDY = runpy.run_path(str(ROOT / "benchmarks" / "accuracy.py"))
YEARS = np.arange(2015.0, 2025)
BY_HAND = {
    "a long column": ([[1, 1e8], [1, 2e8], [1, 3e8]], [3, 2, 1], [4, -1e-8]),
    "a short column": ([[1, -1e-9], [1, 0], [1, 1e-9]], [1, 2.5, 3], [6.5 / 3, 1e9]),
    "years": (np.vander(YEARS, 3), (YEARS - 2020) ** 2, [1, -4040, 4080400]),
    "a long row": ([[1, 2], [3, 4], [1e9, 1e9]], [1.8, 3.8, 1e9], [0.2, 0.8]),
    "a far longer row": ([[1, 2], [3, 4], [1e30, 1e30]], [1.7, 3.9, 1e30], [0.2, 0.8]),
    "a long row in one column": ([[1e9, 0], [1, 1]], [1e9, 3], [1, 2]),
    "a short row": ([[1], [1e-160]], [1, 0.01], [1]),
    "a subnormal row": ([[1], [1e-310]], [1, 0], [1]),
}
NAMED = [{"method": method} for method in ("kaczmarz", "cg", "lsq")]
VECTORS_ONLY = [{"precondition": "none"}, {"precondition": "columns"}]


def scaled_error(A, x, expected):
    lengths = np.sqrt((abs(A) ** 2).sum(axis=0))
    return distance(lengths * x, lengths * expected)


@pytest.mark.parametrize("nodes", [1, 2])
@pytest.mark.parametrize("name", BY_HAND)
def test_cases_worked_by_hand(name, nodes):
    A, b, x = BY_HAND[name]
    result = solve(A, b, nodes=nodes)
    assert result.status.answered
    np.testing.assert_allclose(result.x, x, rtol=1e-6)


@pytest.mark.parametrize("options", NAMED + VECTORS_ONLY, ids=str)
@pytest.mark.parametrize("name", BY_HAND)
def test_without_a_factor_they_are_right_or_no_success(name, options):
    A, b, x = BY_HAND[name]
    result = solve(A, b, maxiter=300, **options)
    if options.get("method") in ("kaczmarz", "cg"):  # they need a solution, and like columns
        assert result.success or not name.startswith("a long row")
    else:
        assert result.success or name == "a far longer row"
    assert not result.status.answered or np.allclose(result.x, x, rtol=1e-5, atol=0)


@pytest.mark.parametrize("options", [{}, *VECTORS_ONLY, {"method": "lsq"}], ids=str)
@pytest.mark.parametrize("seed", range(5))
def test_prices_on_year_and_mileage(seed, options):
    rng = np.random.default_rng(seed)
    A = np.column_stack([np.ones(80), rng.integers(2005, 2021, 80), rng.uniform(5e3, 2e5, 80)])
    b = A @ [-1.6e6, 800, -0.05] + 1500 * rng.standard_normal(80)
    result = solve(A, b, **options)
    assert result.status == "least_squares"
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, b, rcond=None)[0], rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_an_ill_conditioned_square_system_is_handed_over(seed):
    rng = np.random.default_rng(seed)
    A, b = with_rank(rng, 30, 30, 30, seed % 2, condition=1e8), rng.standard_normal(30)
    result = solve(A, b)
    assert result.status.answered and distance(result.x, np.linalg.solve(A, b)) < 1e-6
    assert result.rank == 30 and "no digit" in result.notes[0]


@pytest.mark.parametrize("width", [1, 2, 2.5, 2.7, 2.8, 2.9, 3, 3.2, 3.5, 4, 5, 10])
def test_a_noisy_blur_is_fitted_as_well_as_lapack_fits_it(width):
    t = np.arange(50)
    A = np.exp(-0.5 * ((t[:, None] - t) / width) ** 2)
    b = A @ np.sin(t / 5) + 1e-3 * np.random.default_rng(0).standard_normal(50)
    result, best = solve(A, b), np.linalg.lstsq(A, b, rcond=None)[0]
    assert result.status.answered
    assert np.linalg.norm(b - A @ result.x) <= 1.1 * np.linalg.norm(
        b - A @ best
    ) + 1e-7 * np.linalg.norm(b)


@pytest.mark.parametrize("first", range(0, 120, 20))
def test_the_study_s_systems(first):
    for seed in range(first, first + 20):
        outcome = STUDY["judge"](STUDY["random_system"](seed, 40))
        assert outcome.status.answered and not outcome.is_false, (seed, outcome)


@pytest.mark.parametrize(
    ("seed", "unknowns"), [(1606, 200), (8338, 10), (65331, 10), (12678, 10), (13572, 10)]
)
def test_a_gradient_that_has_lost_the_short_rows_does_not_vouch_for_x(seed, unknowns):
    """Their conditions are above 1e11. The corrections were tiny, and x up to 100% off."""
    outcome = STUDY["judge"](STUDY["random_system"](seed, unknowns))
    assert outcome.status.answered and not outcome.is_false


def test_corrections_that_are_mostly_rounding_do_not_vouch_for_x():
    """With a condition of 1e11, those from the gradient wander about near the tolerance."""
    outcome = STUDY["judge"](STUDY["random_system"](1))
    assert outcome.status.answered and outcome.error < 1e-7


@pytest.mark.parametrize("seed", [954, 2359, 5338, 8374, 8811, 10624, 11685, 11765, 13787])
def test_the_shortest_x_where_tiny_entries_of_null_vectors_decide_it(seed):
    """Wide and sparse, with columns whose lengths differ by factors of 1e12 to 1e28."""
    outcome = STUDY["judge"](STUDY["random_system"](seed))
    assert outcome.status.answered and outcome.error < 1e-6


def scaled_system(seed, m, n, row_decades, column_decades, noise, density=1.0):
    """Its answer comes from a well-conditioned problem: the residual is orthogonal by design."""
    rng = np.random.default_rng(seed)
    rows = 10.0 ** (row_decades * (rng.random(m) < 0.05))
    columns = 10.0 ** rng.uniform(-column_decades / 2, column_decades / 2, n)
    if density == 1:
        core = draw(rng, (m // 2, n), False)
    else:
        core = sp.random(m // 2, n, density, random_state=rng) + 2 * sp.eye(m // 2, n)
    y, spare = rng.standard_normal(n), noise * rng.standard_normal(m // 2) * (rows[: m // 2] == 1)
    rows = np.tile(rows[: m // 2], 2)
    A = sp.diags(rows) @ sp.vstack([sp.csr_array(core)] * 2) @ sp.diags(columns)
    b = rows * (np.tile(core @ y, 2) + np.append(spare, -spare))
    return sp.csr_array(A), b, y / columns


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize(("rows", "columns"), [(0, 12), (3, 0), (9, 0), (3, 6), (12, 12)])
@pytest.mark.costly
def test_systems_too_large_for_qr(rows, columns, noise):
    A, b, x = scaled_system(0, 16_000, 4200, rows, columns, noise, 1e-3)
    result = solve(A, b, nodes=3, maxiter=1500)
    assert result.status.answered or rows > 3 or (rows and (noise or columns))
    assert not result.status.answered or scaled_error(A, result.x, x) < 1e-6


@pytest.mark.parametrize("options", NAMED + VECTORS_ONLY, ids=str)
@pytest.mark.parametrize("seed", range(12))
def test_no_method_is_fooled(seed, options):
    rows, columns = [(0, 12), (4, 0), (8, 0), (12, 0), (6, 6), (12, 12)][seed // 2]
    A, b, x = scaled_system(seed, 120, 15, rows, columns, 0.1 * (seed % 2))
    result = solve(A, b, nodes=2, maxiter=1000, **options)
    is_consistent = seed % 2 == 0
    if options.get("method") in ("kaczmarz", "cg"):
        assert result.success or not is_consistent or columns
    else:
        assert result.success or (not is_consistent and 12 in (rows, columns))
    assert not result.status.answered or scaled_error(A, result.x, x) < 3e-6


@pytest.mark.parametrize("precondition", ["auto", "columns", "none"])
@pytest.mark.parametrize("seed", range(12))
def test_bounds_and_damping_on_scaled_columns(seed, precondition):
    rng = np.random.default_rng(seed)
    m, n, columns = 40, 12, 10 ** rng.uniform(-6, 6, 12)
    core, b, damp = (
        with_rank(rng, m, n, n, condition=30),
        rng.standard_normal(m),
        1e-3 * (seed % 3 == 0),
    )
    lower, upper = -rng.random(n) * (seed % 2), np.where(rng.random(n) < 0.5, 1, np.inf)
    bounds = None if seed % 6 == 0 else (lower / columns, upper / columns)
    stacked, padded = np.vstack([core, np.diag(damp / columns)]), np.append(b, np.zeros(n))
    lengths = np.linalg.norm(stacked, axis=0)
    box = (-np.inf, np.inf) if bounds is None else (lower * lengths, upper * lengths)
    expected = lsq_linear(stacked / lengths, padded, box, method="bvls", tol=1e-15).x
    result = solve(
        core * columns, b, bounds=bounds, damp=damp, precondition=precondition, maxiter=1000
    )
    assert result.status.answered or precondition == "none"
    assert not result.status.answered or distance(result.x * columns * lengths, expected) < 1e-6


@pytest.mark.parametrize("precondition", ["auto", "columns"])
@pytest.mark.parametrize("gap", [1e-5, 1e-6, 1e-7])
def test_two_nearly_equal_columns_among_too_many_for_a_quick_factor(gap, precondition):
    """LSQR passes the test on the gradient long before it meets their difference."""
    rng = np.random.default_rng(5)
    A = sp.random_array(
        (8000, 400), density=0.01, random_state=rng, data_sampler=rng.normal
    ).toarray()
    A *= 10 ** rng.uniform(-2, 2, 400)
    A[:, 5] = A[:, 9] * (1 + gap * rng.standard_normal(8000))
    b = rng.standard_normal(8000)
    result = solve(sp.csr_array(A), b, precondition=precondition)
    assert result.status.answered or (precondition, gap) == ("columns", 1e-7)
    if result.status.answered:
        assert scaled_error(A, result.x, np.linalg.lstsq(A, b, rcond=1e-14)[0]) < 1e-5


def test_a_small_residual_is_not_enough_once_the_condition_is_known_to_be_high():
    rng = np.random.default_rng(5)
    A = sp.random_array(
        (4000, 400), density=0.01, random_state=rng, data_sampler=rng.normal
    ).toarray()
    A[:, 5] = A[:, 9] * (1 + 1e-6 * rng.standard_normal(4000))
    units, x = 10 ** rng.uniform(-4, 4, 400), rng.standard_normal(400)
    result = solve(sp.csr_array(A * units), A @ x)
    assert result.status == "converged" and distance(result.x * units, x) < 1e-6


def test_one_short_row_that_anchors_all_others_is_heeded():
    """Differences fix x up to a constant, and only a light last row fixes that."""
    rng, n = np.random.default_rng(0), 300
    ends = np.column_stack(
        [np.arange(6 * n) % n, (np.arange(6 * n) + rng.integers(1, n, 6 * n)) % n]
    )
    D = sp.csr_array((np.tile([1.0, -1], 6 * n), ends.ravel(), 2 * np.arange(6 * n + 1)))
    A, x = sp.vstack([D, 1e-4 * sp.eye(1, n)]), 5 + rng.standard_normal(n)
    b = A @ x + np.append(1e-6 * rng.standard_normal(6 * n), 0)
    for options in ({}, {"method": "lsq"}, {"precondition": "columns"}):
        result = solve(A, b, **options)
        assert not result.status.answered or distance(result.x, x) < 1e-5
        assert result.status.answered or options


@pytest.mark.parametrize("length", [1e6, 1e16])
def test_it_says_when_rounding_may_decide_the_shortest_solution(length):
    A, b = np.array([[length, 1, 2], [length, 3, 1]]), np.ones(2)
    assert any("shortest" in note for note in solve(A, b).notes) == (length > 1e12)
    assert not any("shortest" in note for note in solve(A, b, min_norm=False).notes)
