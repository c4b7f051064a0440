"""On real ranks: sets of dummies give the shortest x and the rank, with one run of the probe."""

import numpy as np
import pytest
import scipy.sparse as sp
from paper import distance
from structured import on_ranks

from dkz_mpi.accuracy.probe import Probe

pytestmark = pytest.mark.mpi

M = 1500


def dummies(levels, count):
    return sp.csr_array((np.ones(M), (np.arange(M), levels)), (M, count))


def design(kind, rng):
    """Workers and firms in 12 regions that share none, and one level that no row holds."""
    worker = rng.integers(240, size=M)
    firm, year = worker % 12 * 4 + rng.integers(4, size=M), rng.integers(5, size=M)
    two = [dummies(worker, 241), dummies(firm, 48)]
    covariates = sp.csr_array(rng.normal(size=(M, 2)) * (rng.random((M, 2)) < 0.8))
    return {
        "two sets": two,
        "three sets, covariates first": [covariates, dummies(year, 5), *two],
        "covariates last": [dummies(year * 0, 1), *two, 1e4 * covariates],
        "nested": [*two, dummies(year, 5), dummies(year // 3, 2)],
        "a covariate twice": [*two, 1e9 * covariates, 3e9 * covariates[:, [0]]],
    }[kind]


@pytest.mark.parametrize("tree", ["auto", "binary"])
@pytest.mark.parametrize(
    ("kind", "left"),
    [
        ("two sets", 0),
        ("three sets, covariates first", 0),
        ("covariates last", 0),
        ("nested", 1),
        ("a covariate twice", 1),
    ],
)
@pytest.mark.costly
def test_the_probe_finds_only_what_the_sets_do_not_show(world, monkeypatch, kind, left, tree):
    found, add = [], Probe.add
    monkeypatch.setattr(Probe, "add", lambda *args: found.append(add(*args)))
    rng = np.random.default_rng(0)
    A = sp.hstack(design(kind, rng), "csr")
    b, weights = rng.normal(size=M), rng.uniform(0.5, 2, M) * (rng.random(M) < 0.9)
    result = on_ranks(world, A, b, None, weights, {"precondition": "columns", "tree": tree})
    x, rank = shortest(A, b, weights)
    assert result.success and result.rank == rank and max(world.allgather(len(found))) == left
    assert distance(result.x, x) < 1e-6


def shortest(A, b, weights):
    """Columns of more than a million are scaled down alike, which keeps their null vector."""
    rows = np.sqrt(weights)[:, None] * A.toarray()
    scales = np.where(np.abs(rows).max(axis=0) > 1e6, 1e-9, 1)
    y, _, rank, _ = np.linalg.lstsq(rows * scales, np.sqrt(weights) * b, rcond=1e-12)
    return y * scales, rank


@pytest.mark.parametrize("light", [1, 1e-3])
def test_a_row_that_the_sample_misses_still_fixes_its_component(world, light):
    rng = np.random.default_rng(1)
    A = sp.hstack(design("two sets", rng), "csr")
    A = sp.vstack([A[:1], light * sp.eye_array(1, 289), A[1:], A, A, A, A], "csr")
    b = A @ rng.normal(size=289)
    result = on_ranks(world, A, b, setup={"precondition": "columns"})
    x, rank = shortest(A, b, np.ones(len(b)))
    assert result.success and result.rank == rank and distance(result.x, x) < 1e-6
