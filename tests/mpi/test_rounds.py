"""On real ranks: dense rows that are swept in rounds, with extreme and bad ones among them."""

import numpy as np
import pytest
from paper import distance, share

from dkz_mpi import InputError, Solver, solve

pytestmark = pytest.mark.mpi

N = 260


@pytest.fixture
def system(world, monkeypatch):
    """Two leaves a rank, with work enough for rounds. It counts as large."""
    monkeypatch.setattr("dkz_mpi.relaxation.row_order.IN_CACHE", 0)
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((1402 * world.size, N)), rng.standard_normal(N)
    return A, x, share(world, len(A)), {"comm": world, "nodes": 2 * world.size}


@pytest.mark.parametrize("length", [1e-200, 1e130])
def test_a_row_of_extreme_length_that_alone_fixes_an_unknown(system, length):
    A, x, mine, options = system
    A[:, 0], A[-1] = 0, length * np.eye(N)[0]
    result = solve(A[mine], (A @ x)[mine], **options)
    assert result.status.answered and distance(result.x, x) < 1e-6


@pytest.mark.parametrize("length", [1e-200, 1e200])
@pytest.mark.parametrize("rows", [slice(None), slice(-300, None)], ids=["all", "the last"])
def test_many_rows_of_extreme_length(system, rows, length):
    A, x, mine, options = system
    A[rows] *= length
    result = solve(A[mine], (A @ x)[mine], **options)
    assert result.status.answered and distance(result.x, x) < 1e-6


@pytest.mark.parametrize(
    "case", ["plain", "no iteration", "damp", "x0", "complex b", "two b", "zero b", "lsq"]
)
def test_a_bad_row_is_named_on_all_ranks_and_no_watcher_sees_its_effect(system, case):
    A, x, mine, options = system
    b, seen = A @ x, []
    A[-2, 7] = np.nan if len(case) % 2 else np.inf
    b = {"complex b": 1j * b, "two b": np.c_[b, b], "zero b": 0 * b}.get(case, b)
    more = {"no iteration": {"maxiter": 0}, "damp": {"damp": 1}, "x0": {"x0": x}}
    options |= more.get(case, {"method": "lsq"} if case == "lsq" else {})
    with pytest.raises(InputError, match=f"A has NaN or infinity in row {len(A) - 2} "):
        solve(A[mine], b[mine], callback=seen.append, **options)
    assert not seen


def test_a_solver_refuses_it_at_once(system):
    A, _, mine, options = system
    A[-2, 7] = np.nan
    with pytest.raises(InputError, match="NaN"):
        Solver(A[mine], **options)
