"""Each build of one rank's part of the factor, against dense formulas."""

import numpy as np
import pytest
import scipy.sparse as sp
from paper import draw
from precise import exact, largest, rounded

from dkz_mpi.precondition.cholesky.lower import single_front
from dkz_mpi.rows.select import builds

every_build = pytest.mark.parametrize("build", builds().values(), ids=builds())
both_kinds = pytest.mark.parametrize("is_complex", [False, True])


def factored(build, A, pivots, terms=1, extra=None, pause=None, seed=0):
    """In a random order. Returns the columns of A in the order of the factor, too."""
    S, n = sp.csr_array(A), A.shape[1]
    arrays = S.data, S.indices, S.indptr.astype("i8")
    values, columns, starts = build.gram(*arrays, n, terms, 1e9, None)
    rows = np.arange(n, dtype="i4").repeat(np.diff(starts))
    wanted = np.random.default_rng(seed).permutation(n).astype("i4")
    fronts, entries, position = build.analyse(rows, columns, wanted, pivots, 1e9, None)
    assert (position == wanted)[wanted >= pivots].all()
    order, extra = np.argsort(position), np.zeros(n) if extra is None else extra
    found = build.factorise(
        fronts, entries, values, extra[order[:pivots]], np.zeros((n, 4)), 1e-13**terms, 1, pause
    )
    return fronts, order, *found


def whole(front):
    return np.triu(front).T + np.triu(front, 1).conj()


@every_build
@both_kinds
@pytest.mark.parametrize("seed", range(24))
def test_solves_schur_complements_and_inverses(build, is_complex, seed):
    rng = np.random.default_rng(seed)
    n = [1, 2, 9, 40, 130, 330][seed % 6]
    pivots, terms = [n, n, n * 2 // 3, 0][seed // 6], 1 + (seed // 6 == 1 and n < 100)
    A = draw(rng, (n, n), is_complex) * (rng.random((n, n)) < rng.uniform(0.5, 4) / n)
    A, extra = np.vstack([A, np.eye(n)]), rng.random(n)
    fronts, order, factor, zero_pivots, schur = factored(build, A, pivots, terms, extra, None, seed)
    G = (A.conj().T @ A)[np.ix_(order, order)] + np.diag(extra[order] * (np.arange(n) < pivots))
    inverse = np.linalg.inv(G)
    later = inverse[pivots:, pivots:]
    assert not zero_pivots.any() and len(factor) == build.room_for(fronts)[0]
    np.testing.assert_allclose(whole(schur[0]), np.linalg.inv(later), atol=1e-11)
    for count in (1, 3, 5, 37):
        x = (b := draw(rng, (n, count), is_complex)).copy()
        build.substitute(fronts, factor, x, False)
        x[pivots:] = later @ x[pivots:]
        build.substitute(fronts, factor, x, True)
        np.testing.assert_allclose(x, inverse @ b, atol=1e-11)
    diagonal, _ = build.invert(fronts, factor, zero_pivots, later.T.copy(), None)
    np.testing.assert_allclose(diagonal, inverse.diagonal()[:pivots].real, 1e-11)


@every_build
@both_kinds
@pytest.mark.parametrize(
    ("n", "width"), [(1, 1), (7, 3), (50, 50), (300, 290), (830, 20), (900, 850)]
)
@pytest.mark.costly
def test_a_dense_front(build, is_complex, n, width):
    rng = np.random.default_rng(n)
    R, some = draw(rng, (n + 300, n), is_complex), np.flatnonzero(rng.random(n) < 0.5)
    front, child = np.zeros((1, n, n), R.dtype), np.zeros((1, len(some), len(some)), R.dtype)
    build.subtract_gram(front, R[None], None)
    build.subtract_gram(child, R[None, :9, some].copy(), None)
    build.extend_add(front, child, some.astype("i4"))
    G, front = R.conj().T @ R, -front
    G[np.ix_(some, some)] += R[:9, some].conj().T @ R[:9, some]
    zero_pivots = build.eliminate(front, width, rng.standard_normal((n, 4)), 1e-13, None)
    factor, inverse = front[0, :width].ravel(), np.linalg.inv(G)
    np.testing.assert_allclose(
        np.tril(front[0, :width].T), np.linalg.cholesky(G)[:, :width], atol=1e-11
    )
    fronts, later = single_front(width, n), inverse[width:, width:].T.copy()
    found = build.invert(fronts, factor, zero_pivots, later, None)[1]
    np.testing.assert_allclose(whole(found), inverse, atol=1e-14)


@every_build
@both_kinds
def test_twice_the_precision_takes_a_condition_of_1e11(build, is_complex):
    A = draw(np.random.default_rng(0), (60, 30), is_complex)
    A[:, 3] = A[:, 20] + 1e-11 * A[:, 3]
    assert factored(build, A, 30)[3].sum() == 1
    fronts, order, factor, zero_pivots, _ = factored(build, A, 30, 2)
    expected = rounded((exact(A.conj().T) * exact(A)).inv()).diagonal().real[order]
    found = build.invert(fronts, factor, zero_pivots, np.empty((0, 0), A.dtype), None)[0]
    assert not zero_pivots.any() and found.max() == pytest.approx(expected.max(), rel=1e-4)
    front = np.zeros((2, 30, 30), A.dtype)
    build.subtract_gram(front, np.array([A, 0 * A]), None)
    assert (
        largest(exact(whole(front[0])) + exact(whole(front[1])) + exact(A.conj().T) * exact(A))
        < 1e-27
    )


@every_build
@pytest.mark.parametrize("terms", [1, 2])
def test_each_free_network_has_one_zero_pivot_however_uneven_its_weights(build, terms):
    rng, links = np.random.default_rng(0), np.diff(np.eye(12), axis=0)
    parts = [links * 10 ** rng.uniform(-2, 2, (11, 1)) for _ in range(9)]
    A = sp.block_diag(parts).toarray() * 10 ** rng.uniform(-8, 8, 108)
    fronts, order, factor, zero_pivots, _ = factored(build, A, 108, terms)
    assert sorted(order[zero_pivots] // 12) == list(range(9))
    for pivot in np.flatnonzero(zero_pivots):
        build.substitute(fronts, factor, null := np.eye(108)[:, [pivot]].copy(), True)
        assert np.abs(A[:, order] @ null).max() < 1e-7 * (np.abs(A[:, order]) @ np.abs(null)).max()


@every_build
@pytest.mark.parametrize("terms", [1, 2])
def test_an_infinite_diagonal_leaves_an_unknown_out(build, terms):
    A, fixed = draw(np.random.default_rng(0), (30, 12), False), np.arange(12) % 3 == 0
    with np.errstate(invalid="ignore"):
        found = factored(build, A, 12, terms, np.where(fixed, np.inf, 0))
    fronts, order, factor, zero_pivots, _ = found
    diagonal = build.invert(fronts, factor, zero_pivots, np.empty((0, 0)), None)[0][
        np.argsort(order)
    ]
    assert (zero_pivots == fixed[order]).all() and not diagonal[fixed].any()
    expected = np.linalg.inv(A[:, ~fixed].T @ A[:, ~fixed]).diagonal()
    np.testing.assert_allclose(diagonal[~fixed], expected)


@every_build
def test_a_long_call_can_be_ended(build):
    def pause():
        raise TimeoutError

    with pytest.raises(TimeoutError):
        build.eliminate(np.eye(1500)[None], 1500, np.ones((1500, 4)), 1e-13, pause)
