"""On real ranks: the caller's own update gives the iterates of a dense formula."""

import numpy as np
import paper
import pytest
import scipy.sparse as sp
from paper import distance, share

from dkz_mpi import InputError, kaczmarz_update, solve

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::dkz_mpi.SolverWarning")]


def whole_nodes(comm, case, seed):
    """This rank's rows, which are those of some nodes, or of none."""
    starts = np.cumsum([0, *case.tree["rows"]])
    nodes = share(comm, len(starts) - 1, seed)
    return slice(starts[nodes.start], starts[nodes.stop])


def clipped_iterate(case, iterations):
    """The paper's recursion, with each node's estimate clipped."""
    parents, weights, counts = (case.tree[key] for key in ("parents", "weights", "rows"))
    starts = np.cumsum([0, *counts])

    def pooled(v, received):
        children = [u for u, parent in enumerate(parents) if parent == v]
        is_single_leaf, x = counts[v] == 1 and not children, received
        omega = (case.leaf_omega or case.omega[v]) if is_single_leaf else case.omega[v]
        for i in range(starts[v], starts[v + 1]):
            a = case.A[i]
            x = x + omega * (case.b[i] - a @ x) / (a @ a or 1) * a
        x = x.clip(-0.3, 0.5) if counts[v] else x
        if children:
            return sum(weights[u] * pooled(u, x) for u in children)
        return x if is_single_leaf else received + (case.leaf_omega or 1) * (x - received)

    x = case.x0
    for _ in range(iterations):
        x = pooled(parents.index(-1), x)
    return x


@pytest.mark.parametrize("make", [paper.random_case, paper.relay_case])
def test_the_papers_update_and_a_clipped_one(comm, make):
    def clipped(x, node):
        return kaczmarz_update(x, node).clip(-0.3, 0.5)

    for seed in range(30):
        case = make(seed)
        mine, form = whole_nodes(comm, case, seed), sp.csr_array if seed % 4 < 2 else np.array
        system = form(case.A[mine]), case.b[mine]
        options = {"method": "kaczmarz", "rtol": 0, "maxiter": 4, **paper.options(case)}
        built_in = solve(*system, comm=comm, **options)
        wrapped = solve(*system, comm=comm, node_update=kaczmarz_update, **options)
        assert distance(wrapped.x, built_in.x) < 1e-14, seed
        if not np.iscomplexobj(case.A):
            result = solve(*system, comm=comm, node_update=clipped, **options)
            assert distance(result.x, clipped_iterate(case, result.iterations)) < 1e-13, seed


A = np.random.default_rng(0).standard_normal((7, 4))
TREE = {"method": "kaczmarz", "tree": "binary", "nodes": 7}


def test_it_runs_where_the_node_is(comm):
    mine, seen = share(comm, 7), set()
    update = lambda x, node: seen.add(node.number) or x  # noqa: E731
    solve(A[mine], np.ones(7)[mine], comm=comm, maxiter=1, node_update=update, **TREE)
    assert seen == set(range(7)[mine])


@pytest.mark.parametrize("number", [0, 2, 6])
@pytest.mark.parametrize(
    ("fault", "said"),
    [
        (lambda x: 1 // 0, "raised ZeroDivisionError"),
        (lambda x: next(iter(())), "raised StopIteration"),
        (lambda x: x[1:], r"returned the shape \(3,\)"),
        (lambda x: None, "returned NoneType"),
        (lambda x: x + 1j, "returned complex numbers"),
        (lambda x: x * np.nan, "returned NaN"),
    ],
)
def test_a_fault_ends_the_call_on_every_rank(world, number, fault, said):
    def update(x, node):
        is_due = (node.number, node.iteration) == (number, 3)
        return fault(x) if is_due else kaczmarz_update(x, node)

    mine = share(world, 7)
    with pytest.raises(InputError, match=f"node {number}, in iteration 3, {said}"):
        solve(A[mine], A[mine].sum(1), comm=world, node_update=update, **TREE)


@pytest.mark.mpi(min_size=2)
def test_what_the_ranks_must_share(world):
    mine, update = share(world, 7), kaczmarz_update if world.rank else None
    with pytest.raises(InputError, match="rank 0 passed no node_update"):
        solve(A[mine], A[mine].sum(1), comm=world, node_update=update, **TREE)
    options = {"method": "kaczmarz", "tree": "chain", "nodes": 1, "node_update": kaczmarz_update}
    with pytest.raises(InputError, match="those of node 0 lie on ranks 0 and 1"):
        solve(A[mine], A[mine].sum(1), comm=world, **options)
