"""Every build of the kernel, for every type, against dense formulas."""

import itertools

import numpy as np
import pytest
from paper import draw
from precise import exact, largest
from scipy.sparse import csr_array

import dkz_mpi
from dkz_mpi.rows.block import RowOrigin, RowUpdate
from dkz_mpi.rows.gram import gram_of
from dkz_mpi.rows.select import builds, norm
from dkz_mpi.rows.stored import StoredBlock

every_build = pytest.mark.parametrize("build", builds().values(), ids=builds())
TYPES = [("f4", "f8"), ("f8", "f8"), ("f4", "c16"), ("f8", "c16"), ("c8", "c16"), ("c16", "c16")]


def make(build, entry, index, n, m=9):
    rng = np.random.default_rng(n)
    A = draw(rng, (m, n), entry[0] == "c").astype(entry)
    if index is None:
        return rng, A.astype(np.result_type(A, float)), build.Kernel(A, None, None, n, 0)
    A *= rng.random(A.shape) < np.linspace(0, 1, m)[:, None]
    S = csr_array(A)
    kernel = build.Kernel(S.data, (S.indices + 5).astype(index), S.indptr.astype("i8"), n, 5)
    return rng, A.astype(np.result_type(A, float)), kernel


def test_the_compiled_kernel_is_in_use():
    assert dkz_mpi.solve([[1]], [1]).kernel.startswith("cython-")


@every_build
@pytest.mark.parametrize(("entry", "scalar"), TYPES)
@pytest.mark.parametrize("index", [None, "u2", "i4", "i8"])
def test_passes_equal_their_matrix_forms(build, entry, scalar, index):
    for n in (1, 2, 3, 4, 5, 6, 7, 8, 13, 32, 77):
        rng, A, kernel = make(build, entry, index, n)
        x, b = (draw(rng, size, scalar == "c16") for size in (n, 9))
        norms = np.empty(9)
        kernel.row_norms(norms)
        np.testing.assert_allclose(norms, np.linalg.norm(A, axis=1), rtol=1e-14)

        weights = 1.3 / np.maximum(norms, 0.1) ** 2
        for backward, rooted, order, rhs in itertools.product(
            (False, True), (False, True), (None, rng.permutation(9)), (b, None)
        ):
            rows = (np.arange(9) if order is None else order)[:: -1 if backward else 1]
            B = A[rows]
            lower = np.diag(1 / weights[rows]) + np.tril(B @ B.conj().T, -1)
            residual = (0 if rhs is None else rhs[rows]) - B @ x
            y = x.copy()
            how = np.sqrt(weights) if rooted else weights, rooted, order, backward
            kernel.sweep(y, rhs, *how)
            steps = np.linalg.solve(lower, residual)
            np.testing.assert_allclose(y, x + B.conj().T @ steps, rtol=1e-11, atol=1e-13)
            z, residuals = x.copy(), np.empty_like(b)
            for part in (range(1), range(1, 9))[:: -1 if backward else 1]:
                kernel.sweep(z, rhs, *how, part, residuals)
            np.testing.assert_allclose(z, y, rtol=1e-11, atol=1e-13)
            np.testing.assert_allclose((residuals * weights)[rows], steps, rtol=1e-10, atol=1e-13)

        u, out = np.empty_like(b), x.copy()
        kernel.multiply(RowUpdate(u, -2.0, b, 3.0, 0.5), x, out)
        np.testing.assert_allclose(u, 3 * b - 2 * A @ x, rtol=1e-12)
        np.testing.assert_allclose(out, x + 0.5 * A.conj().T @ u, rtol=1e-12)
        scales, v, out = rng.random(9), np.empty_like(b), x.copy()
        parts = range(2), range(2, 9)
        update = RowUpdate(v, -2.0, b, 3.0, 0.5)
        square = sum(kernel.multiply(update, x, out, scales, part) for part in parts)
        assert square == pytest.approx(np.linalg.norm(scales * u) ** 2)
        np.testing.assert_allclose(out, x + 0.5 * A.conj().T @ (scales**2 * u), rtol=1e-11)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("size", [1e-200, 1, 1e200])
def test_couplings_are_the_sums_of_the_cosines_with_earlier_rows(is_complex, size):
    A = draw(np.random.default_rng(0), (9, 5), is_complex) * (np.arange(9) != 3)[:, None]
    unit = np.delete(A[:8], 3, axis=0)
    unit /= np.linalg.norm(unit, axis=1)[:, None]
    found = StoredBlock(A * size, range(9), RowOrigin(0)).couplings(8)
    np.testing.assert_allclose(found, np.tril(unit @ unit.conj().T, -1).sum(axis=1), atol=1e-3)


@every_build
@pytest.mark.parametrize(("entry", "scalar"), TYPES)
@pytest.mark.parametrize("index", [None, "u2", "i4", "i8"])
def test_squares_equal_their_matrix_forms(build, entry, scalar, index):
    rng, A, kernel = make(build, entry, index, 7, 70)
    rows, columns, x, scales = np.empty(70), np.zeros(7), rng.random(7), rng.random(70)
    kernel.row_squares(rows, x)
    kernel.column_squares(columns, 2.0, scales)
    np.testing.assert_allclose(rows, np.linalg.norm(A * x, axis=1) ** 2)
    np.testing.assert_allclose(columns, np.linalg.norm(2 * scales * A.T, axis=1) ** 2)


@every_build
@pytest.mark.parametrize(("entry", "scalar"), TYPES)
@pytest.mark.parametrize("index", [None, "u2", "i4", "i8"])
def test_an_ascent_leaves_each_dual_at_the_slope_of_its_term(build, entry, scalar, index):
    for n, limit, backward in (3, 0.2, False), (13, 0.0, True), (40, 0.02, True):
        rng, A, kernel = make(build, entry, index, n)
        x, b, old = (draw(rng, size, scalar == "c16") for size in (n, 9, 9))
        metric, roots, order = rng.random(n), rng.random(9) * (np.arange(9) % 3), rng.permutation(9)
        K, new, duals = 0.7 * A * metric @ A.conj().T, x.copy(), old.copy()
        squares = K.diagonal().real / 0.7
        total = kernel.ascend(new, metric, 0.7, limit, b, duals, squares, roots, order, backward)
        change, turns = duals - old, np.argsort(order) * (-1 if backward else 1)
        np.testing.assert_allclose(new, x + 0.7 * metric * (A.conj().T @ change), atol=1e-12)
        assert total == pytest.approx(K.diagonal().real @ np.abs(change) ** 2)
        left = b - A @ x - K * (turns[:, None] >= turns) @ change
        for r, slope in np.c_[left, duals - roots**2 * left][squares > 0]:
            assert abs(slope) <= limit if abs(r) < 1e-12 else np.isclose(slope, limit * r / abs(r))


@every_build
@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_gradient_in_twice_the_precision(build, is_complex, is_sparse):
    rng = np.random.default_rng(0)
    A, scales = draw(rng, (9, 4), is_complex) * (rng.random((9, 4)) < 0.8), rng.random(9)
    b, S, total = draw(rng, 9, is_complex), csr_array(A), np.zeros((2, 4), A.dtype)
    x = np.linalg.lstsq(A * scales[:, None], b * scales, rcond=None)[0]
    rows = (S.data, S.indices, S.indptr.astype("i8")) if is_sparse else (A, None, None)
    build.add_gradient_double_double(total, *rows, scales, b, x, 4.0)
    roots = exact(np.diag(scales))
    expected = 4 * exact(A.conj().T) * roots * roots * (exact(b) - exact(A) * exact(x))
    assert largest(exact(total[0]) + exact(total[1]) - expected) < 1e-29 < largest(expected)


@every_build
@pytest.mark.parametrize("entry", ["f4", "f8"])
def test_dense_rows_among_sparse_ones(build, entry):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((600, 50)).astype(entry)
    A[11:256] *= rng.random((245, 50)) < 0.05
    A[256:, :3] = A[256:, 40:] = A[300, 20] = 0
    S, x, b = csr_array(A), rng.standard_normal(50), rng.standard_normal(600)
    kernel = build.Kernel(S.data, S.indices + 2, S.indptr.astype("i8"), 50, 2)
    for t in (0.0, 1.0):
        u, out = np.empty(600), np.zeros(50)
        kernel.multiply(RowUpdate(u, t, b, 1.0, 1.0), x, out)
        np.testing.assert_allclose(u, b + t * (A @ x), atol=1e-13)
        np.testing.assert_allclose(out, u @ A, atol=1e-11)


@every_build
@pytest.mark.parametrize("index", ["i4", "i8"])
@pytest.mark.parametrize("at", [0, 1, 4095, 4096, 4097, 8999])
def test_faulty_column_numbers_are_found_anywhere(build, index, at):
    starts = np.arange(0, 9001, 3, dtype="i8")

    def verdict(column):
        indices = np.tile(np.array([1, 2, 4], index), 3000)
        indices[at] = indices[at] if column is None else column
        seen = np.zeros(6, bool)
        found = build.Kernel(np.ones(9000), indices, starts, 6, 0).mark_columns(seen)
        return found, np.flatnonzero(seen).tolist()

    assert verdict(None) == (True, [1, 2, 4])
    assert not any(verdict(column)[0] for column in (4 if at % 3 < 2 else 2, 6, -1))


@every_build
@pytest.mark.parametrize("is_complex", [False, True])
def test_vector_operations(build, is_complex):
    rng = np.random.default_rng(0)
    for n in (0, 5, 32, 101):
        x, y = draw(rng, n, is_complex), draw(rng, n, is_complex)
        assert build.dot(x, y) == pytest.approx((x.conj() * y).sum().real)
        out = x.copy()
        square = build.combine(out, 2.0, out, -3.0, y)
        np.testing.assert_allclose(out, 2 * x - 3 * y)
        assert square == pytest.approx(np.linalg.norm(out) ** 2)


@every_build
@pytest.mark.parametrize("size", [1e-300, 1e-170, 1e170, 1e300])
def test_norms_neither_overflow_nor_vanish(build, size):
    norms = np.empty(1)
    build.Kernel(np.array([[3 * size, 4j * size]]), None, None, 2, 0).row_norms(norms)
    assert norms[0] / size == pytest.approx(5)
    assert norm(np.array([3 * size, -4 * size])) / size == pytest.approx(5)


def sparse_rows(n, is_complex=False):
    rng = np.random.default_rng(n)
    A = draw(rng, (9, n), is_complex) * (rng.random((9, n)) < np.linspace(0, 0.7, 9)[:, None])
    S = csr_array(A)
    return rng, A, (S.data, S.indices, S.indptr.astype("i8"), n)


@every_build
@pytest.mark.parametrize("n", [1, 2, 7, 40])
def test_the_gram_matrix_has_its_entries_or_is_given_up(build, n):
    _, A, rows = sparse_rows(n)
    size = len(build.gram(*rows, 1, np.inf, None)[0])
    assert size == np.count_nonzero(np.triu(A.T @ A))
    assert build.gram(*rows, 1, size, None) and build.gram(*rows, 1, size - 1, None) is None


@every_build
@pytest.mark.parametrize("terms", [1, 2])
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_gram_matrix_has_the_precision_that_was_asked_for(build, is_complex, terms):
    _, A, rows = sparse_rows(12, is_complex)
    values, *pattern = build.gram(*rows, terms, np.inf, None)
    error = exact(A.conj().T) * exact(A)
    for plane in values.T:
        upper = csr_array((plane, *pattern), (12, 12)).toarray()
        error -= exact(upper) + exact(upper.conj().T)
    assert largest(error) < 1e-14**terms


@every_build
def test_roots_claim_whole_neighbourhoods_that_are_free(build):
    """A path of ten, whose last vertex has no row. One vertex is taken."""
    path = csr_array(np.eye(9, 10, 1) + np.eye(9, 10, -1))
    arrays = path.indices.astype("i4"), path.indptr.astype("i8")
    roots = build.claim_neighbourhoods(*arrays, np.arange(10) == 6)
    assert roots.tolist() == [0, 0, 3, 3, 3, -1, -1, 8, 8, 8]


@every_build
@pytest.mark.parametrize("n", [1, 2, 7, 40])
@pytest.mark.parametrize("is_complex", [False, True])
def test_gauss_seidel_there_and_back(build, n, is_complex):
    rng, A, _ = sparse_rows(n)
    G, b = A.T @ A + np.eye(n), draw(rng, n, is_complex)
    x = np.zeros_like(b)
    L = csr_array(np.tril(G, -1))
    rows = L.data, L.indices.astype(np.int32), L.indptr.astype(np.int64), 1 / G.diagonal()
    build.gauss_seidel(*rows, rest := b.copy(), x, False)
    np.testing.assert_allclose([np.tril(G) @ x, G @ x], [b, b - rest], atol=1e-11)
    expected = x + np.linalg.solve(np.triu(G), rest)
    build.gauss_seidel(*rows, b.copy(), x, True)
    np.testing.assert_allclose(x, expected, atol=1e-11)


def test_a_block_s_own_gram_matrix_multiplies_as_its_rows_do():
    rng = np.random.default_rng(0)
    for _ in range(100):
        A = rng.normal(size=(30, 30)) * (rng.random((30, 30)) < 0.1) + np.eye(30)
        block = StoredBlock(csr_array(A), range(30), RowOrigin(0))
        block.restrict(range(30))
        x, out = rng.normal(size=30), np.zeros(30)
        gram_of(block, 1000).add_product(x, out)
        np.testing.assert_allclose(out, A.T @ (A @ x))
