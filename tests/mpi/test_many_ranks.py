"""On real ranks: what a rank sends and holds for a preconditioner does not grow with the job."""

import numpy as np
import pytest
import scipy.sparse as sp
from paper import distance, share
from structured import grid, links, on_ranks

from dkz_mpi import Solver
from dkz_mpi.comm.world import World
from dkz_mpi.precondition.gram import partition
from dkz_mpi.precondition.gram.aggregation import aggregate
from dkz_mpi.precondition.gram.split_matrix import Halo, Ranges

pytestmark = pytest.mark.mpi


def slabs(*shape):
    """A grid whose rows are in the order of their sensors, so that each rank gets a slab."""
    A = grid(*shape)
    return A[np.argsort(A.indices[::2], kind="stable")]


@pytest.fixture
def graphs_cut(world, monkeypatch):
    """A function that gives the entries of each graph that has been cut, on any rank."""
    entries, real = [], partition.metis.partition

    def noted(links, *rest):
        if links.nnz:
            entries.append(links.nnz)
        return real(links, *rest)

    monkeypatch.setattr(partition.metis, "partition", noted)
    return lambda: world.allreduce(entries)


def test_a_cycle_sends_few_messages_and_a_compact_network_is_not_cut(world, graphs_cut):
    A, rng = slabs(4 * world.size, 24, 24), np.random.default_rng(0)
    b, mine = rng.normal(size=A.shape[0]), share(world, A.shape[0])
    solver = Solver(A[mine], comm=world, method="lsq", precondition="multilevel")
    first = solver.solve(b[mine])
    assert first.success and first.iterations <= 20 and not graphs_cut()
    short, long = (
        solver.solve(b[mine], rtol=0, maxiter=count, check=False).traffic.messages
        for count in (4, 10)
    )
    # For each rank: four exchanges with two neighbours on the finest level, the coarser levels
    # on fewer ranks, and the iteration's own halos and sums.
    assert (long - short) / 6 / world.size <= 30
    assert first.traffic.messages / world.size <= 1000


def test_the_factor_leaves_cubes_of_a_network_where_they_are(world, graphs_cut):
    A = slabs(12 * world.size, 12, 12)
    x = A.T @ np.random.default_rng(0).normal(size=A.shape[0])
    result = on_ranks(world, A, A @ x, setup={"method": "lsq", "precondition": "factor"})
    assert result.success and distance(result.x, x) < 1e-6 and not graphs_cut()


@pytest.mark.parametrize("precondition", ["multilevel", "factor"])
def test_a_shuffled_network_is_cut_from_a_small_graph(world, precondition, graphs_cut, monkeypatch):
    monkeypatch.setattr(partition, "_ENTRIES_A_PART", 1000)
    monkeypatch.setattr(partition, "_HALVINGS", 1)
    A, rng = sp.block_diag([grid(90, 90), *[grid(3)] * 200], "csr"), np.random.default_rng(0)
    A = A[rng.permutation(A.shape[0])][:, rng.permutation(A.shape[1])]
    x = A.T @ rng.normal(size=A.shape[0])
    result = on_ranks(world, A, A @ x, setup={"method": "lsq", "precondition": precondition})
    assert result.success and result.iterations <= 25 and distance(result.x, x) < 1e-6
    entries = graphs_cut()
    assert len(entries) == world.size - 1 and max(entries, default=0) <= 1000 * world.size


def test_aggregates_cross_ranks_and_end_on_one(world):
    """In a ring whose vertices are dealt out in turn, no rank has two neighbours."""
    ranges, n = Ranges.of(World(world), 30), 30 * world.size
    order = np.arange(n).reshape(world.size, 30).T.ravel()
    ring = links(order, np.roll(order, 1), n)
    whole = sp.csr_array(2 * sp.eye_array(n) - ring.T @ ring)
    rows = whole[ranges.first : ranges.first + 30]
    rows.eliminate_zeros()
    halo = Halo(ranges, ranges.foreign(rows.indices))
    found = aggregate(rows[:, halo.numbers], halo, n)
    sizes = np.bincount(numbers := np.concatenate(world.allgather(found.numbers)))
    assert sizes.min() >= 3 and sizes.max() <= 5
    assert np.count_nonzero(numbers[order] != np.roll(numbers[order], 1)) == len(sizes)
    assert found.ranges.size == (0 if world.rank else len(sizes))


@pytest.mark.parametrize("tree", ["auto", "binary"])
@pytest.mark.parametrize("damp", [0, 0.1])
def test_heavy_rows_on_every_rank_are_a_term_of_low_rank(world, tree, damp):
    """One unknown is in a heavy row alone, and the last repeats the first."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(2000, 300)) * (rng.random((2000, 300)) < 0.03)
    A[1:, 7], A[0, 7], A[:, -1] = 0, 1, A[:, 0]
    roots, b = np.where(np.arange(2000) % 100 == 0, 1e3, 1), rng.normal(size=2000)
    setup = {"method": "lsq", "precondition": "low-rank", "tree": tree}
    result = on_ranks(world, sp.csr_array(A), b, None, roots**2, setup, damp=damp)
    whole, rhs = np.vstack([roots[:, None] * A, damp * np.eye(300)]), np.r_[roots * b, [0] * 300]
    assert result.success and result.preconditioner == "low-rank" and result.iterations <= 40
    assert distance(result.x, np.linalg.lstsq(whole, rhs, rcond=1e-13)[0]) < 1e-6
