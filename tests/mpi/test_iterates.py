"""On real ranks: the iterates are the paper's, wherever the rows lie. Every rank asserts."""

import tracemalloc

import numpy as np
import paper
import pytest
import scipy.io
import scipy.sparse as sp
from launch import DATA, needs_data
from paper import distance, draw, share, with_rank
from posed import operator, pose

from dkz_mpi import Solver, solve
from dkz_mpi.parallel.requests import HEADER_BYTES

pytestmark = pytest.mark.mpi


@pytest.mark.filterwarnings("ignore::dkz_mpi.SolverWarning")
@pytest.mark.parametrize("make", [paper.random_case, paper.relay_case], ids=["tree", "neighbours"])
def test_iterates_equal_the_dense_formulas(comm, make):
    for seed in range(105):
        case = make(seed)
        mine = share(comm, len(case.b), seed)
        form = sp.csr_array if seed % 4 == 1 or (seed % 4 and (seed + comm.rank) % 5) else np.array
        options = {"method": "kaczmarz", "rtol": 0, "maxiter": 4, **paper.options(case)}
        result = solve(form(case.A[mine]), case.b[mine], comm=comm, **options)
        assert result.iterations == 4 or result.residual_norm == 0
        assert distance(result.x, paper.iterate(case, result.iterations)) < 1e-12, seed
        residual = np.linalg.norm(case.b - case.A @ result.x)
        assert result.residual_norm == pytest.approx(residual, abs=1e-12)


def test_each_rank_is_one_node_by_default(comm):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((20, 6)), rng.standard_normal(20)
    mine = share(comm, 20, seed=1)
    counts = comm.allgather(len(b[mine]))
    options = {"method": "kaczmarz", "omega": 1.2, "maxiter": 3}
    tree = {"parents": [(v - 1) // 2 for v in range(comm.size)], "rows": counts}
    result = solve(A[mine], b[mine], comm=comm, tree="binary", **options)
    assert distance(result.x, solve(A, b, tree=tree, **options).x) < 1e-13


@pytest.mark.parametrize("method", ["auto", "kaczmarz", "cg", "lsq"])
@pytest.mark.parametrize("tree", ["auto", "binary", "chain"])
def test_a_wide_system_ends_at_the_solution_nearest_x0(comm, tree, method):
    rng = np.random.default_rng(1)
    A = with_rank(rng, 9, 20, 9, is_complex=True, condition=2)
    b, x0, mine = draw(rng, 9, True), draw(rng, 20, False), share(comm, 9, seed=2)
    solver = Solver(A[mine], comm=comm, tree=tree, method=method)
    inverse = np.linalg.pinv(A)
    assert distance(solver.solve(b[mine], rtol=1e-11).x, inverse @ b) < 1e-9
    result = solver.solve(b[mine], x0=x0 if comm.rank == comm.size - 1 else None, rtol=1e-11)
    assert distance(result.x, inverse @ b + x0 - inverse @ A @ x0) < 1e-9


@pytest.mark.parametrize("options", [{}, {"damp": 0.5}, {"bounds": (0, None)}])
def test_least_squares_does_not_depend_on_the_ranks(comm, options):
    rng = np.random.default_rng(2)
    A = sp.csr_array(rng.standard_normal((40, 12)) * (rng.random((40, 12)) < 0.3))
    b, mine = rng.standard_normal(40), share(comm, 40, seed=3)
    result = solve(A[mine], b[mine], comm=comm, rtol=1e-11, **options)
    assert result.status == "least_squares"
    assert distance(result.x, solve(A, b, rtol=1e-11, **options).x) < 1e-9


@pytest.mark.parametrize("tree", ["parallel", "binary"])
def test_the_shortest_x_does_not_depend_on_the_lengths_of_the_rows(world, tree):
    """A column with an entry in a long row is 1e13 times as long as one without."""
    rng = np.random.default_rng(3)
    A = rng.standard_normal((30, 60)) * ((rng.random((30, 60)) < 0.1) | np.eye(30, 60, dtype=bool))
    b, lengths = rng.standard_normal(30), 2.0 ** (44 * (np.arange(30) % 6 == 0))
    mine = share(world, 30)
    result = solve((lengths[:, None] * A)[mine], (lengths * b)[mine], comm=world, tree=tree)
    assert result.status.answered and distance(result.x, np.linalg.pinv(A) @ b) < 1e-7


def test_one_complex_rank_makes_the_system_complex(comm):
    entry = 1j if comm.rank == comm.size - 1 else 1
    result = solve(np.eye(comm.size)[[comm.rank]] * entry, [2], comm=comm)
    np.testing.assert_allclose(result.x, [2] * (comm.size - 1) + [-2j])


def test_runs_repeat_bit_for_bit_and_all_ranks_get_the_same(world):
    rng = np.random.default_rng(3)
    A, mine = rng.standard_normal((60, 40)), share(world, 60)
    runs = [solve(A[mine], A[mine].sum(axis=1), comm=world, tree="star") for _ in range(3)]
    seen = world.allgather([(run.x.tobytes(), run.history) for run in runs])
    assert len({run for runs in seen for run in runs}) == 1


@pytest.mark.parametrize("stride", [1, 3])
def test_edges_and_ranks_hold_only_the_columns_they_touch(world, stride):
    n = 1_000_000
    columns = 1000 * world.rank + stride * np.arange(10)
    A = sp.csr_array((np.ones(10), columns, np.arange(11)), shape=(10, n))
    solver = Solver(A, comm=world, method="kaczmarz", tree="star", omega=0.5)
    short, long = (solver.solve(np.ones(10), rtol=0, maxiter=k).traffic for k in (2, 4))
    assert long.messages - short.messages == 2 * 2 * (world.size - 1)
    assert long.bytes - short.bytes == 2 * 2 * (world.size - 1) * (HEADER_BYTES + 8 * 10)
    tracemalloc.start()
    try:
        solver.solve(np.ones(10), rtol=0, maxiter=2)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # The result's x, which comes after the last iteration, is the only long vector elsewhere.
    assert peak < (7 if world.rank == 0 else 1.1) * 8 * n


def test_long_messages_between_many_nodes_do_not_block_each_other(world):
    rng = np.random.default_rng(4)
    A, mine = rng.standard_normal((24, 40_000)), share(world, 24)
    options = {"tree": paper.random_tree(rng, 24), "method": "cg", "maxiter": 3, "omega": 1}
    result = solve(A[mine], np.ones(24)[mine], comm=world, **options)
    assert distance(result.x, solve(A, np.ones(24), **options).x) < 1e-12


@needs_data
@pytest.mark.parametrize(
    "path", sorted((DATA / "real").glob("*[!b].mtx")), ids=lambda path: path.stem
)
def test_public_matrices_end_at_the_minimum_norm_solution(world, path):
    A = sp.csr_array(scipy.io.mmread(path))
    # A solution in the row space is the one of least norm.
    x = A.conj().T @ np.random.default_rng(0).standard_normal(A.shape[0])
    b, mine = A @ x, share(world, A.shape[0])
    result = solve(A[mine], b[mine], comm=world)
    assert result.status == "converged"
    assert np.linalg.norm(b - A @ result.x) <= 1.0001e-8 * np.linalg.norm(b)
    if path.stem in ("Maragal_2", "Ragusa16", "lp_afiro", "lp_e226"):  # those with a null space
        dense = A.toarray()
        assert distance(np.linalg.pinv(dense, 1e-10) @ (dense @ result.x), result.x) < 1e-9


@pytest.mark.parametrize("make", [paper.random_case, paper.relay_case], ids=["tree", "neighbours"])
def test_adaptive_iterates_equal_the_dense_formulas(world, make):
    for seed in range(30):
        case, z = paper.consistent(make(seed))
        mine = share(world, len(case.b), seed)
        options = {**paper.options(case), "leaf_omega": "adaptive", "rtol": 1e-6, "maxiter": 2}
        A = sp.csr_array(case.A[mine])
        result = solve(A, case.b[mine], comm=world, method="kaczmarz", **options)
        assert distance(result.x, [case.x0, *paper.adaptive_iterates(case, z, result)][-1]) < 1e-9


@pytest.mark.parametrize("features", ["weights x0", "bounds real tree", "many tree sparse"])
def test_damped_sweeps_end_at_the_minimiser(world, features):
    posed = pose(1, {"damp", *features.split()})
    posed.options.update(damp=8, method="kaczmarz")
    A, b, options = posed.arguments(share(world, len(posed.A), 3))
    posed.check(solve(A, b, comm=world, **options))


@pytest.mark.parametrize(
    ("spec", "options"),
    [
        ("tomography:size=24,angles=70", {"bounds": (0, None), "maxiter": 8, "method": "kaczmarz"}),
        ("sparse:rows=30000,columns=300", {"maxiter": 1, "rtol": 0, "precondition": "none"}),
    ],
)
def test_sweeps_in_rounds_have_the_iterates_of_one_process(world, spec, options):
    A, b = paper.generated(spec)
    b, mine = b + np.sin(np.arange(len(b))) / 10, share(world, len(b))
    counts = world.allgather(len(b[mine]))
    alone = solve(A, b, tree={"parents": [-1] + [0] * world.size, "rows": [0, *counts]}, **options)
    result = solve(A[mine], b[mine], comm=world, **options)
    assert result.method == "kaczmarz"
    assert distance(result.x, alone.x) < 1e-9


@pytest.mark.parametrize("method", ["auto", "kaczmarz"])
@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_ranks_sweep_lists_of_any_length_beside_stored_rows(comm, method, bounds):
    rng = np.random.default_rng(5)
    A, x = rng.standard_normal((140, 20)), rng.random(20)
    mine = A[share(comm, 140, seed=3)]
    given = [operator(rows) for rows in np.array_split(mine, 5 + comm.rank)]
    given = mine if comm.rank == 2 else given
    result = solve(given, mine @ x, comm=comm, method=method, bounds=bounds)
    assert result.status == "converged" and result.method.startswith("kaczmarz")
    assert distance(result.x, x) < 1e-6
