"""On real ranks: the unknowns are split, and only halos travel. Every rank asserts."""

import math
import tracemalloc

import numpy as np
import paper
import pytest
import scipy.sparse as sp
from paper import distance, share

from dkz_mpi import InputError, Solver, problems, solve
from dkz_mpi.comm.world import World
from dkz_mpi.parallel.ownership import Ownership
from dkz_mpi.parallel.space import Space

pytestmark = pytest.mark.mpi


def grid(size):
    source = problems.named(f"convection:size={size},velocity=5", World())
    return source.load([range(size**3)])[0].A


def scattered(seed, m=90, n=60):
    """Local rows over shuffled columns, a dense column, and columns that nobody touches."""
    rng = np.random.default_rng(seed)
    A = paper.draw(rng, (m, n), seed % 2)
    A *= np.abs(np.arange(m)[:, None] * (n - 9) / m - np.arange(n)) < 3
    A[:, n // 2] = 1
    return rng, A[:, rng.permutation(n)] if seed % 3 else A


def joined(comm, result, n):
    x, parts = np.full(n, np.nan, result.x.dtype), comm.allgather((result.indices, result.x))
    assert sorted(np.concatenate([indices for indices, _ in parts])) == list(range(n))
    for indices, values in parts:
        x[indices] = values
    return x


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    "options",
    [
        {"method": "kaczmarz", "omega": 1.2, "leaf_omega": 2},
        {"method": "cg", "omega": 1.2},
        {"method": "lsq", "damp": 0.3},
        {"method": "kaczmarz", "omega": 1, "bounds": (-0.2, np.linspace(0, 1, 60))},
        {"method": "lsq", "bounds": (-0.2, np.linspace(0, 1, 60))},
    ],
    ids=["kaczmarz", "cg", "damped", "projected", "bounded"],
)
@pytest.mark.filterwarnings("ignore::dkz_mpi.SolverWarning")
def test_every_method_has_the_iterates_of_one_process(world, seed, options):
    rng, A = scattered(seed)
    A = A.real if "bounds" in options else A
    b, x0, mine = rng.standard_normal(90), rng.standard_normal(60), share(world, 90, seed or None)
    form = np.array if seed == 4 and world.rank == 1 else sp.csr_array
    options = {**options, "nodes": (7, 3, 10)[seed % 3], "maxiter": 5, "rtol": 0}
    options["tree"] = {
        "parents": [-1] + [0] * options["nodes"],
        "rows": [0, *np.bincount(np.arange(90) % options.pop("nodes"))],
    }
    given = x0 if seed % 2 or world.rank == world.size - 1 else None
    split = solve(form(A[mine]), b[mine], comm=world, x0=given, gather=False, **options)
    alone = solve(A, b, x0=x0, **options)
    assert distance(joined(world, split, 60), alone.x) < 1e-11
    assert split.residual_norm == pytest.approx(alone.residual_norm, rel=1e-11)


@pytest.mark.parametrize("tree", ["parallel", "binary"])
def test_split_vectors_go_in_as_they_come_out(world, tree):
    rng, A = scattered(2)
    b, mine, lower = rng.standard_normal(90), share(world, 90), -rng.random(60)
    solver = Solver(sp.csr_array(A[mine]), comm=world, tree=tree, method="lsq")
    seen, own = [], solver.indices
    first = solver.solve(b[mine], maxiter=2, gather=False, callback=seen.append)
    assert (seen[-1].x == first.x).all() and (first.indices == own).all()
    split = solver.solve(b[mine], x0=first.x, bounds=(lower[own], 1), damp=1, gather=False)
    whole = solver.solve(b[mine], x0=joined(world, first, 60), bounds=(lower, 1), damp=1)
    assert whole.indices is None and (whole.x[own] == split.x).all()
    with pytest.raises(InputError, match="x0 has 61 entries"):
        solver.solve(b[mine], x0=np.ones(61) if world.rank == 0 else first.x, gather=False)


@pytest.mark.parametrize("shuffled", [False, True])
def test_owners_touch_their_unknowns_and_only_halos_travel(world, shuffled):
    A = grid(14)
    n = A.shape[1]
    A = (A[:, np.random.default_rng(0).permutation(n)] if shuffled else A)[share(world, n)]
    solver, touched = Solver(A, comm=world, method="cg"), np.unique(A.indices)
    assert set(solver.indices) <= set(touched)
    assert len(solver.indices) <= 1.25 * n / world.size
    short, long = (solver.solve(A.sum(axis=1), rtol=0, maxiter=k).traffic for k in (2, 5))
    halos = 8 * (world.allreduce(len(touched)) - n)
    sums = 32 * world.size * (world.size - 1)
    assert 2 * halos <= (long.bytes - short.bytes) / 3 <= 2 * halos + sums


def test_ranks_that_touch_everything_each_move_under_4_n(world):
    A = np.random.default_rng(world.rank).standard_normal((30, 700))
    solver = Solver(A, comm=world, method="cg")
    short, long = (solver.solve(A.sum(axis=1), rtol=0, maxiter=k).traffic for k in (2, 5))
    assert (long.bytes - short.bytes) / 3 / world.size <= 2 * 8 * 700
    assert abs(len(solver.indices) - 700 / world.size) < 1


@pytest.mark.mpi(min_size=7)
@pytest.mark.parametrize("options", [{}, {"bounds": (0, 2)}, {"method": "kaczmarz"}])
def test_no_rank_holds_more_than_its_share(world, options):
    n, rows = 1_400_000, 50
    columns = np.random.default_rng(world.rank).choice(n, (rows, 3), replace=False)
    A = sp.csr_array((np.ones(3 * rows), columns.ravel(), 3 * np.arange(rows + 1)), (rows, n))
    tracemalloc.start()
    try:
        result = solve(A, np.ones(rows), comm=world, gather=False, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.status == "converged"
    peaks = world.allgather(peak)
    assert max(peaks) < 1.1 * min(peaks) and peak < 20 * 8 * n / world.size


@pytest.mark.parametrize("others", [0.0, 1e-300, 1e-160, 3.0, 1e200])
@pytest.mark.parametrize("first", [0.0, 1e-300, 1e-155, 1e-139, 4.0, 1e154, math.inf])
def test_the_ranks_join_norms_of_any_scale(world, first, others):
    team = World(world, timeout=60)
    space = Space(Ownership(team, 0), np.dtype(float), team)
    sizes = [first, *[others] * (world.size - 1)]
    found = space.hypots(sizes[world.rank], 2.0)
    expected = math.hypot(*sizes), 2 * math.sqrt(world.size)
    np.testing.assert_allclose(found, expected, rtol=1e-14)


def test_values_are_merged_in_order_and_only_the_first_rank_holds_them_all(world):
    merged = World(world).merge_on_first([world.rank] * 300, list.__add__)
    assert (len(merged) == 300 * world.size) == (world.rank == 0) and merged == sorted(merged)
