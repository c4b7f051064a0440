"""On real ranks: standard errors and a chosen damping, where A has a null space or b an offset."""

import numpy as np
import pytest
import scipy.sparse as sp
from panels import panel
from paper import share
from posed import operator

from dkz_mpi import InputError, differences, solve

pytestmark = pytest.mark.mpi


def on_ranks(world, A, b, **options):
    mine = share(world, len(b))
    return solve(A[mine], b[mine], comm=world, **options)


@pytest.mark.parametrize("count", [5, 43])
@pytest.mark.parametrize("damp", [0, 1e-7, 1e-15])
def test_free_chains_have_the_errors_of_one_process(world, count, damp):
    chains = sp.kron(sp.eye_array(count), differences(7).tocsr())
    A = sp.vstack([chains, sp.eye_array(1, 7 * count)] * 2, "csr")
    b = np.random.default_rng(0).normal(size=A.shape[0])
    options = {"damp": damp, "standard_errors": True, "covariance": [3, 7]}
    result, alone = on_ranks(world, A, b, **options), solve(A, b, **options)
    np.testing.assert_allclose(result.standard_errors, alone.standard_errors, 1e-6)
    np.testing.assert_allclose(result.covariance.diagonal(), alone.covariance.diagonal(), 1e-6)


def test_slight_noise_is_that_of_the_minimum(world):
    N = np.random.default_rng(0).normal
    A = N(size=(1000, 100))
    b = A @ N(size=100) + 1e-10 * N(size=1000)
    result = on_ranks(world, A, b, standard_errors=True, precondition="columns")
    assert result.success and result.standard_errors == pytest.approx(1e-10 / 30, 0.2, 0)


@pytest.mark.parametrize(("n", "order"), [(100, 2), (300, 2), (700, 2), (900, 0)])
def test_the_damping_is_that_of_one_process(world, n, order):
    rng = np.random.default_rng(0)
    A = sp.eye_array(n).tocsr() if order else rng.normal(size=(30, n))
    b = A @ np.sin(np.arange(n) / 20) + rng.normal(size=A.shape[0]) + (1.7e9 if order else 0)
    options = {"damp": "auto", "penalty": differences(n, order) if order else None}
    result = on_ranks(world, A, b, **options)
    assert result.success and result.damp == pytest.approx(solve(A, b, **options).damp, 1e-3)


@pytest.mark.parametrize("kind", ["known", "robust", "clusters"])
@pytest.mark.parametrize(
    ("form", "levels", "clusters", "options"),
    [
        (np.array, 6, 35, {}),
        (np.array, 20, 8, {"tree": "binary", "nodes": 10}),
        (sp.csr_array, 270, 70, {}),
        (operator, 6, 35, {}),
    ],
)
@pytest.mark.costly
def test_each_kind_of_errors_is_that_of_statsmodels(world, kind, form, levels, clusters, options):
    data = panel(levels, clusters)
    mine, expected = share(world, len(data.b)), data.covariance(kind)
    options = {**options, **data.options(kind, mine), "comm": world, "covariance": [0, 1]}
    for columns, determined in ((slice(-1), None), (slice(None), 2)):
        result = solve(form(data.A[mine, columns]), data.b[mine], **options)
        errors = np.sqrt(expected.diagonal()[:determined])
        np.testing.assert_allclose(result.standard_errors[:determined], errors, 1e-8)
        np.testing.assert_allclose(result.covariance, expected[:2, :2], 1e-8)
    assert np.flatnonzero(~result.undetermined).tolist() == [0, 1]


def test_labels_match_across_ranks_whatever_their_type(world):
    data = panel()
    rows = np.array_split(np.arange(len(data.b)), max(world.size - 1, 1))
    mine = rows[world.rank] if world.rank < len(rows) else rows[0][:0]
    options = data.options("clusters", mine)
    labels = options.pop("clusters").astype([float, int, str][world.rank % 3])
    arguments = data.A[mine, :-1], data.b[mine]
    result = solve(*arguments, clusters=labels if len(mine) else None, comm=world, **options)
    expected = np.sqrt(data.covariance("clusters").diagonal())
    np.testing.assert_allclose(result.standard_errors, expected, 1e-8)
    with pytest.raises(InputError, match="no label in row"):
        gaps = np.where(mine == len(data.b) - 1, None, labels)
        solve(*arguments, clusters=gaps, comm=world, **options)
