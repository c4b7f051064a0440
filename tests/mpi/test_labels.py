"""The ranks' frames are matched by name, and what they pass differently is refused."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from dkz_mpi import InputError, Solver, solve

pytestmark = pytest.mark.mpi(min_size=2)

RNG = np.random.default_rng(0)
NAMES = ["km", "minutes", "toll", "night"]
A = pd.DataFrame(RNG.normal(size=(42, 4)), columns=NAMES)
B = pd.DataFrame(RNG.normal(size=(42, 3)), columns=["fare", "tip", "tax"])
VECTOR, L = pd.Series([0.5, 2, 3, 7], NAMES), pd.DataFrame(RNG.normal(size=(7, 4)), columns=NAMES)


def own(world, frame):
    """This rank's rows, with the columns in an order of its own."""
    return frame.iloc[world.rank :: world.size][np.roll(frame.columns, world.rank)]


@pytest.mark.parametrize(
    "form", [lambda frame: frame, lambda frame: pa.Table.from_pandas(frame, preserve_index=False)]
)
def test_the_columns_of_a_and_of_b_are_matched_by_name(world, form):
    result = solve(form(own(world, A)), form(own(world, B)), comm=world)
    assert result.names == tuple(NAMES)
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, B, rcond=None)[0], atol=1e-9)


def test_numbered_columns_are_matched_too(world):
    result = solve(own(world, pd.DataFrame(A.to_numpy())), own(world, B).fare, comm=world)
    assert result.names is None
    np.testing.assert_allclose(result.x, solve(A, B.fare).x, atol=1e-9)


def test_one_rank_s_names_reach_all_and_an_empty_frame_has_no_say(world):
    rows = A.iloc[world.rank :: world.size]
    given = rows if world.rank == world.size - 1 else rows.to_numpy()
    assert solve(given, own(world, B).fare, comm=world).names == tuple(NAMES)
    given = rows if world.rank else pd.DataFrame(columns=["other"])
    assert solve(given, np.ones(len(given)), comm=world).names == tuple(NAMES)


@pytest.mark.parametrize("penalty", ["diagonal", "rows"])
def test_each_rank_may_label_x0_the_bounds_and_the_penalty_in_its_own_order(world, penalty):
    mine = own(world, A)
    vector = VECTOR[mine.columns]
    own_penalty, whole = (vector, VECTOR) if penalty == "diagonal" else (own(world, L), L)
    options = {"x0": vector, "bounds": (None, vector / 20), "penalty": own_penalty, "damp": 2}
    result = solve(mine, own(world, B).fare, comm=world, **options)
    x0 = VECTOR.to_numpy()
    expected = solve(A, B.fare, x0=x0, bounds=(None, x0 / 20), penalty=whole.to_numpy(), damp=2)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-7)


def test_a_rank_s_part_of_x0_is_matched_by_name(world):
    frame = pd.DataFrame(np.eye(300)).add_prefix("x")
    rows = frame.iloc[world.rank :: world.size]
    solver, x0 = Solver(rows, comm=world), pd.Series(np.arange(300.0), frame.columns)
    part = x0.iloc[solver.indices[::-1]]
    result = solver.solve(np.ones(len(rows)), x0=part, gather=False, maxiter=0)
    np.testing.assert_array_equal(result.x, solver.indices)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda a, b: {"A": a.rename(columns={"km": "miles"})}, "of A cannot .* 'km' is missing"),
        (lambda a, b: {"b": b.rename(columns={"tip": "tips"})}, "of b cannot .* 'tip' is missing"),
        (lambda a, b: {"b": b[::-1]}, "rank 1: b and A have different indexes"),
        (lambda a, b: {"x0": np.arange(4.0)}, "the order of its x0 is unclear"),
        (lambda a, b: {"penalty": np.arange(4.0)}, "the order of its penalty is unclear"),
        (lambda a, b: {"penalty": np.ones((1, 4))}, "the order of its penalty is unclear"),
        (lambda a, b: {"bounds": (0, None)}, "different values of bounds"),
    ],
)
def test_what_cannot_be_matched_is_refused_on_all(world, spoil, cause):
    given = {"A": own(world, A), "b": own(world, B)}
    if world.rank == 1:
        given.update(spoil(*given.values()))
    with pytest.raises(InputError, match=cause):
        solve(comm=world, damp=1, **given)


@pytest.mark.mpi(min_size=3)
def test_an_array_beside_frames_of_two_orders_is_refused(world):
    given = own(world, A).to_numpy() if world.rank == 2 else own(world, A)
    with pytest.raises(InputError, match="no names on rank 2"):
        solve(given, own(world, B).fare, comm=world)


@pytest.mark.parametrize(
    "bounds",
    [
        lambda rank: (0, 1 + rank),
        lambda rank: ([0, 0, rank, 0], None),
        lambda rank: (None, 0) if rank else (0, None),
        lambda rank: None if rank else (0, 1),
    ],
)
@pytest.mark.parametrize("gather", [True, False])
def test_ranks_must_pass_the_same_bounds(world, bounds, gather):
    a, b = own(world, A).to_numpy(), own(world, B).fare
    with pytest.raises(InputError, match="different values of bounds"):
        solve(a, b, comm=world, bounds=bounds(world.rank), gather=gather)


FORMS = [np.asarray, sp.csr_array, aslinearoperator, np.ndarray.tolist]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("other", FORMS[:3])
def test_the_same_penalty_matrix_on_two_ranks_is_refused(world, form, other):
    a, b = A.iloc[world.rank :: world.size], own(world, B).fare
    penalty = other(L.to_numpy()) if world.rank else form(L.to_numpy())
    with pytest.raises(InputError, match="passed the same penalty matrix"):
        solve(a, b, comm=world, penalty=penalty, damp=2)
    result = solve(a, b, comm=world, penalty=None if world.rank else penalty, damp=2)
    np.testing.assert_allclose(result.x, solve(A, B.fare, penalty=L, damp=2).x, atol=1e-7)
