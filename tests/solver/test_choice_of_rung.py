"""What `auto` makes, and when, follows from counts alone. No test here solves anything."""

import math

import pytest

from dkz_mpi.precondition.cholesky.counts import Counts
from dkz_mpi.precondition.cholesky.symbolic import Quote, first_quote
from dkz_mpi.solver.auto.choice import choose, passes_left
from dkz_mpi.precondition.base import FREE, NEVER


def firm(work):
    return Quote(work, work, work)


def sparse(unknowns, row, width, ranks=2):
    entries = 3 * unknowns * row / ranks
    return Counts(unknowns, ranks, entries, entries * row, 0, 0, width, False)


def test_the_cheapest_rung_below_the_expected_work_is_chosen():
    quotes = [firm(9e6), NEVER, firm(4e6), firm(5e6)]
    assert [choose(quotes, work) for work in (0, 3.9e6, 4e6, 1e9)] == [None, None, 2, 2]


def test_what_is_made_costs_nothing_and_what_has_failed_is_never_chosen():
    assert choose([firm(1), FREE], 0) == 1
    assert choose([NEVER], math.inf) is None and choose([], math.inf) is None


def test_a_stage_that_may_come_to_nothing_needs_far_more_to_be_expected():
    quote = Quote(least=2e6, most=1e12, next=1e6)
    assert choose([quote], 5e6) is None and choose([quote], 2e7) == 0


def test_a_band_is_a_safe_bet_and_long_rows_make_the_gram_matrix_dear():
    def least_passes(counts):
        quotes = [first_quote(counts)]
        return next(k for k in range(1, 10**6) if choose(quotes, k * counts.entries) == 0)

    band, mesh, rays = (sparse(10**6, *shape) for shape in ((4, 8), (4, 1000), (300, 10**6)))
    assert least_passes(band) < 100 < least_passes(mesh) < least_passes(rays) / 10


def test_the_passes_left_follow_the_rate():
    assert passes_left(10, 1e8, 1e6) == pytest.approx(30)
    assert passes_left(10, 5, 0.5) == 0
    assert passes_left(10, 1e6, 1e6) == passes_left(10, math.inf, math.inf) == math.inf
