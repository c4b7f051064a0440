"""What `auto` does, and when, follows from pure functions. No test here solves anything."""

import itertools
import math
import random

import pytest

from dkz_mpi import Status
from dkz_mpi.auto.candidates import choose
from dkz_mpi.auto.cost_model import passes_left
from dkz_mpi.auto.policy import AutoStage, Facts, Kind, Run, SolveProgress, next_stage
from dkz_mpi.precondition.cholesky.symbolic import first_cost
from dkz_mpi.precondition.cost import NEVER, Cost
from dkz_mpi.precondition.gram.counts import Counts

SOLVED, FITTED, STALLED = Status.CONVERGED, Status.LEAST_SQUARES, Status.STALLED
UNEVEN = Facts(column_spread=50, has_even_columns=False, may_sweep=False, may_use_cg=False)


def course(facts, *ends):
    """The stages that are asked for, if each ends as the next of `ends` says, and what follows.

    An end has fields of `Run` and of `SolveProgress`. A preconditioner stays ready for one stage.
    """
    progress, asked = SolveProgress((Run(None),)), []
    for end in ends:
        stage = next_stage(facts, progress)
        asked.append(f"{stage.kind.name} {stage.variant}".strip())
        run = Run(stage, end.get("status"), end.get("is_certified", False), "ready" in end)
        known = {name: value for name, value in end.items() if name in SolveProgress._fields}
        progress = progress._replace(runs=(*progress.runs, run), **{"ready": None, **known})
    return asked, next_stage(facts, progress)


def test_sweeps_that_solve_the_system_are_checked():
    ends = {"status": SOLVED}, {}, {"status": SOLVED, "is_certified": True}
    assert course(Facts(), *ends) == (["SWEEPS", "SET_UP as the check", "CHECK"], SOLVED)
    assert course(Facts(check=False), ends[0]) == (["SWEEPS"], SOLVED)


@pytest.mark.parametrize(("end", "then"), [(STALLED, Kind.CG), (Status.FIXED_POINT, Kind.LSQR)])
def test_slow_sweeps_lead_to_cg_and_level_ones_to_lsqr(end, then):
    assert course(Facts(), {"status": end}, {})[1].kind is then


def test_scaled_columns_wait_for_the_null_space():
    assert course(UNEVEN, {}, {"nullity": 2})[1] == AutoStage(Kind.LSQR, "scaled")
    assert course(UNEVEN, {}, {})[1] == AutoStage(Kind.LSQR, "unscaled")
    assert course(UNEVEN._replace(needs_null_space=False), {})[1] == AutoStage(Kind.LSQR, "scaled")


def test_a_factor_that_postpones_its_step_takes_it_after_some_iterations():
    ready = {"ready": "factor"}
    asked, status = course(UNEVEN, ready, ready, ready, {"status": FITTED, "is_certified": True})
    assert asked[1:] == ["REFINEMENT may wait", "SEMICONVERGENCE", "REFINEMENT at once"]
    assert status is FITTED


def test_after_a_factor_has_failed_another_may_cost_far_more():
    usual = course(UNEVEN)[1]
    another = course(UNEVEN, {"ready": "factor"}, {"status": STALLED})[1]
    assert usual.kind is another.kind is Kind.SET_UP and another.budget > 100 * usual.budget


def test_an_answer_that_nothing_can_check_is_none():
    asked, status = course(Facts(), {"status": SOLVED}, {}, {"status": STALLED}, {})
    assert asked[-2:] == ["CHECK", "SET_UP last resort"] and status is STALLED


def test_a_failed_check_goes_on_with_the_bound():
    failed = {"status": STALLED, "knows_sigma_min": True}
    assert course(Facts(), {"status": SOLVED}, {}, failed, {})[1].kind is Kind.LSQR


def test_a_stop_ends_all_but_the_check():
    stop = {"stop": Status.TIME_LIMIT}
    assert course(Facts(), stop)[1] is Status.TIME_LIMIT
    assert course(Facts(), {"status": SOLVED, **stop}, {})[1].kind is Kind.CHECK
    assert course(Facts(), {"status": SOLVED, **stop}, {}, {"status": STALLED})[1] is stop["stop"]


@pytest.mark.parametrize("seed", range(200))
def test_any_course_ends_and_a_strict_success_was_judged_twice_or_certified(seed):
    lots = random.Random(seed)
    flags = [name for name, value in Facts()._asdict().items() if isinstance(value, bool)]
    facts = Facts(**{name: lots.random() < 0.5 for name in flags})
    facts = facts._replace(precondition=lots.choice(["auto", "none", "columns", "given"]))
    progress, left = SolveProgress((Run(None),)), ["factor", "other", "factor"]
    for count in itertools.count():
        if not isinstance(stage := next_stage(facts, progress), AutoStage):
            break
        status = lots.choice([FITTED, STALLED, STALLED, Status.MAX_ITERATIONS])
        if stage.kind in (Kind.SET_UP, Kind.NULL_SPACE):
            status = None
        ready = left.pop() if left and lots.random() < 0.2 else None
        run = Run(stage, status, stage.kind in (Kind.REFINEMENT, Kind.CHECK), ready is not None)
        progress = SolveProgress(
            (*progress.runs, run), count, None, ready, lots.choice([None, 1]), lots.random() < 0.5
        )
        assert count < 30
    passed = [run for run in progress.runs if run.status is FITTED]
    assert stage is not FITTED or passed[-1].is_certified or len(passed) > 1 or not facts.check


def sparse(unknowns, row, width, ranks=2):
    entries = 3 * unknowns * row / ranks
    return Counts(unknowns, ranks, entries, entries * row, 0, 0, width, False)


def test_the_cheapest_preconditioner_within_the_budget_is_chosen():
    costs = [Cost.known(9e6), NEVER, Cost.known(4e6), Cost.known(5e6)]
    assert [choose(costs, budget) for budget in (0, 3.9e6, 4e6, 1e9)] == [None, None, 2, 2]
    assert choose([NEVER], math.inf) is None and choose([], math.inf) is None


def test_a_stage_that_may_come_to_nothing_needs_far_more_to_be_expected():
    cost = Cost(least=2e6, most=1e12, next=1e6)
    assert choose([cost], 4e6) is None and choose([cost], 2e7) == 0


def test_a_band_is_a_safe_bet_and_long_rows_make_the_gram_matrix_dear():
    def least_passes(counts):
        costs = [first_cost(counts)]
        return next(k for k in range(1, 10**6) if choose(costs, k * counts.entries) == 0)

    band, mesh, rays = (sparse(10**6, *shape) for shape in ((4, 8), (4, 1000), (300, 10**6)))
    assert 2 * least_passes(band) < least_passes(mesh) < least_passes(rays) / 10


def test_more_ranks_do_not_share_a_factor_s_first_separators():
    few, many = (first_cost(sparse(10**8, 2, 10**4, ranks)).least for ranks in (64, 4096))
    assert many > few / 2
    few, many = (first_cost(sparse(10**8, 2, 2, ranks)).least for ranks in (64, 4096))
    assert many < few / 20


def test_the_passes_left_follow_the_rate():
    assert passes_left(10, 1e8, 1e6) == pytest.approx(30)
    assert passes_left(10, 5, 0.5) == 0
    assert passes_left(10, 1e6, 1e6) == passes_left(10, math.inf, math.inf) == math.inf
