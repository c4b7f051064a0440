"""The order of elimination, and what finding it may cost."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from dkz_mpi import differences, solve
from dkz_mpi.precondition.cholesky import ordering
from dkz_mpi.precondition.gram.graph import Graph
from dkz_mpi.precondition.gram.metis import partition


def fill(gram, positions):
    order = np.argsort(positions)
    return splu(gram[order][:, order].tocsc(), "NATURAL", diag_pivot_thresh=0).L.nnz


@pytest.mark.parametrize("method", [ordering.minimum_degree, ordering.nested_dissection])
def test_a_shuffled_mesh_fills_less_than_in_its_own_order(method):
    D, mixed = differences((30, 30)).tocsr(), np.random.default_rng(0).permutation(900)
    gram = (D.T @ D + sp.eye(900)).tocsr()
    shuffled = gram[mixed][:, mixed]
    positions = method(Graph(*(ends.astype(np.int32) for ends in sp.triu(shuffled).nonzero())), 900)
    assert sorted(positions) == list(range(900))
    assert fill(shuffled, positions) < fill(gram, np.arange(900)) / 2


@pytest.mark.parametrize(
    ("bounds", "least_cut"), [([0, 1, 2], 0), ([3, 4, 6], 30), (range(9), 120)]
)
def test_bisection_gives_each_part_its_share_and_cuts_few_edges(bounds, least_cut):
    """Two shuffled squares of 30 by 30."""
    D, bounds = sp.block_diag([differences((30, 30)).tocsr()] * 2, "csr"), np.array(bounds)
    D = D[:, np.random.default_rng(0).permutation(1800)]
    links = sp.csr_array(-sp.triu(D.T @ D, 1))
    parts = bounds[partition(sp.csr_array(links + links.T), np.diff(bounds), np.ones(1800))]
    shares = np.diff(bounds) / (bounds[-1] - bounds[0])
    np.testing.assert_allclose(np.bincount(parts)[bounds[:-1]], 1800 * shares, rtol=0.01)
    assert np.count_nonzero(D @ parts) <= 1.5 * least_cut


@pytest.mark.parametrize(("asked", "dissections"), [("auto", 0), ("factor", 1)])
def test_a_factor_that_is_not_made_is_not_dissected(monkeypatch, asked, dissections):
    calls, real = [], ordering.nested_dissection
    monkeypatch.setattr(ordering, "nested_dissection", lambda *a: calls.append(a) or real(*a))
    rng, A = np.random.default_rng(0), differences((34, 34, 34)).tocsr()
    x, weights = rng.normal(size=A.shape[1]), 10 ** rng.uniform(-2, 2, A.shape[0])
    result = solve(A, A @ x, row_weights=weights, precondition=asked)
    assert (len(calls), result.preconditioner == "factor") == (dissections, asked == "factor")
    np.testing.assert_allclose(result.x, x - x.mean(), atol=1e-5)


@pytest.mark.parametrize("is_mesh", [False, True])
def test_minimum_degree_is_kept_from_a_small_network_of_far_links(monkeypatch, is_mesh):
    calls, real = [], ordering.minimum_degree
    monkeypatch.setattr(ordering, "minimum_degree", lambda *a: calls.append(a) or real(*a))
    rng, A = np.random.default_rng(0), differences((55, 55)).tocsr()
    if not is_mesh:
        A = sp.vstack([A, A[:, rng.permutation(3025)]], "csr")
    A, x = A[:, rng.permutation(3025)], rng.normal(size=3025)
    np.testing.assert_allclose(solve(A, A @ x, precondition="factor").x, x - x.mean(), atol=1e-7)
    assert len(calls) == is_mesh
