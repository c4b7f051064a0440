"""The caller's own update in place of the paper's, in one process."""

from dataclasses import replace

import numpy as np
import paper
import pytest
import scipy.sparse as sp
from paper import distance
from posed import operator

from dkz_mpi import InputError, Solver, kaczmarz_update, solve

RNG = np.random.default_rng(0)
A, X = RNG.standard_normal((21, 6)), RNG.standard_normal(6)
TREE = {"method": "kaczmarz", "tree": "binary", "nodes": 7}


@pytest.mark.parametrize("seed", range(12))
def test_with_the_default_relaxation_the_papers_update_changes_nothing(seed):
    case, _ = paper.consistent(paper.random_case(seed))
    options = {"method": "kaczmarz", "tree": case.tree, "maxiter": 60}
    built_in = solve(case.A, case.b, **options)
    wrapped = solve(case.A, case.b, node_update=kaczmarz_update, **options)
    assert (wrapped.status, wrapped.iterations) == (built_in.status, built_in.iterations)
    assert distance(wrapped.x, built_in.x) < 1e-13


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_a_node_sees_its_own_rows_that_count(form):
    weights, seen = np.where(np.arange(21) % 4 == 1, 0.0, 2.0), {}

    def update(x, node):
        seen[node.number, node.iteration] = node
        return x

    b = np.where(weights, A @ X, np.nan)
    solve(form(A), b, row_weights=weights, omega=1.25, maxiter=2, node_update=update, **TREE)
    assert sorted(seen) == [(v, k) for v in range(7) for k in (1, 2)]
    for (v, _), node in seen.items():
        rows = [i for i in range(3 * v, 3 * v + 3) if weights[i]]
        assert sp.issparse(node.A) == (form is sp.csr_array)
        assert np.array_equal(node.A @ np.eye(6), A[rows]) and np.array_equal(node.b, b[rows])
        assert (node.omega, node.is_leaf) == (1.25, v > 2)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("field", ["A", "b"])
def test_the_rows_cannot_be_written_to(form, field):
    def update(x, node):
        given = getattr(node, field)
        (given.data if sp.issparse(given) else given)[0] = 0

    mine, b = form(A), A @ X
    with pytest.raises(InputError, match="read-only"):
        solve(mine, b, node_update=update, **TREE)
    assert (mine.data if sp.issparse(mine) else mine).flags.writeable and b.flags.writeable


def test_a_random_update_with_idle_steps_converges_on_the_true_residual():
    rng = np.random.default_rng(1)

    def update(x, node):
        row = [rng.integers(len(node.b))]
        is_idle = node.iteration % 3 == 1
        return x if is_idle else kaczmarz_update(x, replace(node, A=node.A[row], b=node.b[row]))

    result = solve(A, A @ X, node_update=update, **TREE)
    assert result.status == "converged" and distance(A @ result.x, A @ X) <= 1e-8


def test_an_update_that_comes_to_rest_elsewhere_is_no_success():
    result = solve(A, A @ X, node_update=lambda x, node: np.ones(6), omega=1, **TREE)
    assert result.status == "fixed_point" and "node_update" in result.notes[0]


def test_each_right_hand_side_is_seen_in_turn():
    many = np.c_[X, 2 * X, -X]
    result = solve(A, A @ many, node_update=kaczmarz_update, **TREE)
    assert result.status == "converged" and distance(result.x, many) < 1e-7


def test_the_solver_lives_on_after_a_fault():
    faults = [KeyError("once")]

    def update(x, node):
        if faults and (node.number, node.iteration) == (4, 3):
            raise faults.pop()
        return kaczmarz_update(x, node)

    solver = Solver(A, node_update=update, **TREE)
    with pytest.raises(InputError, match="node 4, in iteration 3, raised KeyError") as caught:
        solver.solve(A @ X)
    assert isinstance(caught.value.__cause__, KeyError)
    assert distance(solver.solve(A @ X).x, X) < 1e-7


def test_ctrl_c_in_an_update_stays_what_it_is():
    def update(x, node):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(A, A @ X, node_update=update, **TREE)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "auto"}, "needs method kaczmarz"),
        ({"method": "cg"}, "needs method kaczmarz"),
        ({"leaf_omega": "tune"}, "tune does not go with node_update"),
        ({"leaf_omega": "adaptive"}, "adaptive does not go with node_update"),
        ({"damp": 1}, "damp does not go with node_update"),
        ({"shuffle": 0}, "shuffle does not go with node_update"),
        ({"node_update": 3}, "node_update must be"),
    ],
)
def test_what_needs_projections_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        solve(A, A @ X, **{**TREE, "node_update": kaczmarz_update, **options})


def test_an_operator_is_refused():
    with pytest.raises(InputError, match="needs the rows"):
        solve(operator(A), A @ X, method="kaczmarz", node_update=kaczmarz_update)
