"""Harwell-Boeing: Fortran's fields, symmetries and right-hand sides."""

import numpy as np
import pytest
import scipy.io
from scipy import sparse
from whole import read_system

from dkz_mpi.errors import InputError

SYMMETRIC = """\
A symmetric matrix, in fields that touch                                KEY
             5             1             1             1             1
RSA                        2             2             3             0
(3I1)           (3I1)           (1P,3D9.2)          (1P,2F6.1)
FNN                        1             0
134
122
 4.00D 00-1.50D+00 2.00-100
  70.0 -80.0
"""
FULL = np.array([[4, -1.5], [-1.5, 2e-100]])


@pytest.mark.parametrize("end", ["\n", "\r\n", "   \n\n"])
def test_fortran_fields(end, file):
    system = read_system(file(SYMMETRIC.replace("\n", end), "A.RSA"))
    assert (system.A.toarray() == FULL).all() and system.b.tolist() == [7, -8]


@pytest.mark.parametrize(
    ("form", "fields", "b"),
    [
        ("(1P,2F6.0)", "   70.   -85", [7, -8.5]),
        ("(-2P2F6.0)", "    7.  1.E1", [700, 10]),
        ("(2(1PG6.0))", "   70. -8.D0", [7, -8]),
        ("(1P,2I6)", "    70   -80", [70, -80]),
    ],
)
def test_scale_factor(form, fields, b, file):
    text = SYMMETRIC.replace("(1P,2F6.1)", form).replace("  70.0 -80.0", fields)
    assert read_system(file(text, "A.rsa")).b.tolist() == b


def test_sparse_right_hand_side(file):
    text = SYMMETRIC.replace("FNN", "MNN").replace("1             0\n134", "1             1\n134")
    assert read_system(file(text.replace("  70.0 -80.0", "12\n2\n  30.0"), "A.rsa")).b.tolist() == [
        0,
        3,
    ]


def test_rutherford_boeing_pattern(file):
    text = "title\n 2 1 1 0\npsa 2 2 2 0\n(3I2) (3I2)\n 1 3 3\n 1 2\n"
    assert read_system(file(text, "A.rb")).A.toarray().tolist() == [[1, 1], [1, 0]]


def test_what_scipy_writes(draw, tmp_path):
    A = draw(0, 12, 12)
    scipy.io.hb_write(str(tmp_path / "A.hb"), sparse.csc_matrix(A))
    np.testing.assert_array_equal(read_system(tmp_path / "A.hb").A.toarray(), A)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("RSA", "RSE", "line 3: .*unassembled"),
        ("RSA", "XYZ", "line 3: expected a type"),
        ("RSA", "RZA", "line 7: .*zero diagonal"),
        ("   3             0", f"   {10**15} 0", "line 3: .*the limit"),
        ("3D9.2", "3Q9.2", "line 4: .* is not a format"),
        ("134", "143", "line 6: the column pointers must rise"),
        ("134", "1 3 " + "4" * 400, "line 6: the column pointers must rise"),
        ("122", "132", "line 7: the row index 3 is out of range"),
        ("-1.50D+00", "*********", "line 8: .*not a number"),
        ("  70.0", "   700", "line 9: '700' has no decimal point"),
        ("  70.0 -80.0\n", "", "line 8: .*truncated within the right-hand side"),
    ],
)
def test_fault_is_placed(old, new, message, file):
    with pytest.raises(InputError, match=rf"A\.rsa, {message}"):
        read_system(file(SYMMETRIC.replace(old, new), "A.rsa"))
