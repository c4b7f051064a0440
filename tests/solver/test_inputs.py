"""Arrays as users have them, and one clear error for those that cannot be used."""

import copy

import numpy as np
import pytest
import scipy.sparse as sp
from launch import python

from dkz_mpi import InputError, solve
from dkz_mpi.rows.select import builds

every_method = pytest.mark.parametrize("method", ["auto", "kaczmarz", "cg", "lsq"])
A = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 2]])
X = np.array([1.0, 2, 3])


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def unordered():
    data, indices = [1.0, 3, 1, 1, 3, 1, 2, 1], [1, 0, 0, 2, 1, 0, 2, 1]
    return sp.csr_array((read_only(np.array(data)), indices, [0, 3, 6, 8]))


def wide_indices():
    S = sp.csr_array(A)
    S.indices, S.indptr = S.indices.astype("i8"), S.indptr.astype("i8")
    return S


FORMS = {
    "list": A.tolist(),
    "read-only": read_only(A),
    "fortran": np.asfortranarray(A),
    "strided": np.repeat(A, 2, axis=1)[:, ::2],
    "big-endian": A.astype(">f8"),
    "object": A.astype(object),
    **{kind: A.astype(kind) for kind in ("int8", "uint64", "f2", "f4", "longdouble", "c8")},
    **{kind: sp.csr_array(A).asformat(kind) for kind in ("csr", "csc", "coo", "lil", "dia", "bsr")},
    "csr_matrix": sp.csr_matrix(A.astype("i2")),
    "unsorted with duplicates": unordered(),
    "64-bit indices": wide_indices(),
}


@every_method
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_matrix_solves_and_is_left_alone(form, method):
    given, b, x0 = FORMS[form], A @ X, np.ones(3)
    before = copy.deepcopy(given)
    result = solve(given, b, x0=x0, method=method, nodes=2, rtol=1e-12)
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, X)
    for name in ("data", "indices") if getattr(given, "format", "") == "csr" else ():
        np.testing.assert_array_equal(getattr(given, name), getattr(before, name))
    np.testing.assert_array_equal(sp.csr_array(given).toarray() if sp.issparse(given) else given, A)
    assert (b == A @ X).all() and (x0 == 1).all()


@pytest.mark.parametrize(
    "b", [(A @ X)[:, None], (A @ X)[None], read_only(A @ X), np.repeat(A @ X, 2)[::2]]
)
def test_forms_of_b(b):
    np.testing.assert_allclose(solve(A, b).x, X, rtol=1e-7)


@every_method
@pytest.mark.parametrize(
    ("matrix", "b", "x"),
    [
        ([[1, 0], [0, 0], [0, 1]], [1, 0, 2], [1, 2]),
        ([[1, 1j]], [2], [1, -1j]),
        ([[1, 0], [0, 2]], [1j, 2 + 2j], [1j, 1 + 1j]),
        (np.array([[16]], np.int8), np.array([32], np.int8), [2]),
        (sp.coo_array((np.array([100, 100], np.int8), ([0, 0], [0, 0]))), [400], [2]),
        (A, [0, 0, 0], [0, 0, 0]),
        (sp.csr_array((2, 2)), [0, 0], [0, 0]),
    ],
)
def test_cases_from_other_solvers(matrix, b, x, method):
    result = solve(matrix, b, method=method)
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, x, rtol=1e-7)


@every_method
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_a_zero_row_with_nonzero_b_is_not_converged(form, method):
    result = solve(form([[1, 0], [0, 0], [0, 1]]), [1, 5, 2], method=method)
    assert result.status == ("least_squares" if method in ("auto", "lsq") else "fixed_point")
    assert result.residual_norm == pytest.approx(5)
    np.testing.assert_allclose(result.x, [1, 2])


@every_method
@pytest.mark.parametrize(("of_a", "of_x"), [(1e170, 1), (1e-170, 1), (1, 1e170), (1e100, 1e-200)])
def test_extreme_scales(of_a, of_x, method):
    result = solve(of_a * A, of_a * of_x * (A @ X), method=method, nodes=2)
    assert result.status == "converged"
    np.testing.assert_allclose(result.x / of_x, X, rtol=1e-6)


@pytest.mark.parametrize("method", ["auto", "kaczmarz", "cg"])
def test_huge_and_tiny_rows_in_one_system(method):
    scales = np.array([1e170, 1, 1e-170])
    result = solve(scales[:, None] * A, scales * (A @ X), method=method)
    np.testing.assert_allclose(result.x, X, rtol=1e-6)


def broken(field, position, value):
    S = sp.csr_array(A)
    getattr(S, field)[position] = value
    return S


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"A": [1, 2, 3]}, "2 dimensions"),
        ({"A": [[1, 2], [3]]}, "rectangular"),
        ({"A": "A.mtx"}, "numbers"),
        ({"A": None}, "NoneType"),
        ({"A": np.empty((0, 3)), "b": []}, "no rows"),
        ({"A": np.empty((3, 0))}, "no columns"),
        ({"A": np.ma.masked_equal(A, 0)}, "A has NaN"),
        ({"A": broken("data", 3, np.nan)}, "NaN or infinity in row 1"),
        ({"A": broken("data", 6, np.inf).toarray()}, "NaN or infinity in row 2"),
        ({"A": broken("indices", 3, 3)}, "column index"),
        ({"A": broken("indptr", 1, 6)}, "indptr"),
        ({"A": np.full((3, 3), 1.7e308)}, "beyond the range"),
        ({"b": [1, 2]}, "b has 2 entries, but A has 3 rows"),
        ({"b": A[:2]}, "each vector must be a column"),
        ({"b": [1, np.inf, 2]}, "entry 1"),
        ({"x0": [1]}, "x0 has 1 entries, but A has 3 columns"),
        *[({"omega": w}, "omega") for w in (0, -1, np.nan, np.inf, "fast", [1, 1], 1j, True)],
        *[({"leaf_omega": w}, "leaf_omega") for w in (0, -1, np.nan, "fast", [1])],
        ({"scale": 0}, "scale"),
        ({"rtol": -1}, "rtol"),
        ({"atol": np.nan}, "atol"),
        ({"maxiter": 1.5}, "maxiter"),
        ({"nodes": 0}, "nodes"),
        ({"timeout": 0}, "timeout"),
        ({"method": "gmres"}, "unknown method"),
        ({"callback": 3}, "callback"),
        ({"tree": "bush"}, "unknown tree"),
        ({"tree": "kary:0"}, "K at least 1"),
        ({"tree": [-1, 0], "nodes": 3}, "has 2 nodes"),
        ({"tree": {"parents": [-1, 0], "rows": [1, 1]}}, "rows sum to 2"),
        ({"method": "cg", "omega": 2}, "positive definite"),
        ({"method": "cg", "damp": 1}, "inconsistent"),
        ({"method": "cg", "bounds": (0, None)}, "conjugacy"),
        ({"b": [1j, 0, 0], "bounds": (0, None)}, "no order"),
        ({"bounds": (1, 0)}, "no value for unknown 0"),
        ({"bounds": 0}, "pair"),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    with pytest.raises(InputError, match=cause):
        solve(**{"A": A, "b": X, **change})


def test_a_serial_solve_loads_neither_mpi_nor_scipy():
    done = python(
        "-c",
        "import sys, dkz_mpi; assert 'numpy' not in sys.modules; dkz_mpi.solve([[1]], [1]);"
        "print([name for name in sys.modules if name.startswith(('mpi4py', 'scipy'))])",
    )
    assert (done.stdout, done.stderr) == ("[]\n", "")


def test_a_kernel_that_the_host_lacks_gives_way_to_its_fastest():
    code = "import numpy, dkz_mpi; r = dkz_mpi.solve(numpy.ones((3000, 1)), [2] * 3000); "
    done = python("-c", code + "print(r.kernel, r.x)", env={"DKZ_KERNEL": "numpy"})
    assert done.stdout == f"cython-{next(iter(builds()))} [2.]\n"
