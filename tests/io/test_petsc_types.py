"""PETSc's files do not say which of two types of one length they hold."""

import math

import numpy as np
import pytest
from scipy import sparse
from whole import read_system

from dkz_mpi.errors import InputError

RNG = np.random.default_rng(0)
STENCIL = 4 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)
REAL = {
    "a stencil": STENCIL,
    "thirds": STENCIL / 6,
    "integers": RNG.integers(-99, 99, (6, 6)) * 1.0,
    "decimals": RNG.normal(size=(6, 6)).round(2),
    "random": RNG.normal(size=(6, 6)),
    "from singles": RNG.normal(size=(6, 6)).astype(np.float32).astype(float),
    "small": 1e-12 * RNG.normal(size=(6, 6)),
    "large": 1e11 * RNG.uniform(1, 2, (6, 6)),
    "the identity": np.eye(6),
}
COMPLEX = {
    "a shifted stencil": STENCIL + 0.5j * np.eye(6),
    "imaginary": 1j * STENCIL,
    "complex random": RNG.normal(size=(6, 12)).view(complex),
    "signs with rounding": np.exp(1j * np.pi * RNG.integers(1, 9, (6, 6))),
    "phases": np.exp(1j * np.outer(range(6), range(6))),
}
ALL = REAL | COMPLEX


def quadruples(values):
    """Big-endian IEEE binary128, as an array of 16-byte items."""

    def bits(value):
        fraction, exponent = math.frexp(abs(value))
        size = (exponent + 16382 << 112) + (int(fraction * 2**53) - 2**52 << 60) if value else 0
        return (size + (int(value < 0) << 127)).to_bytes(16, "big")

    return np.frombuffer(b"".join(map(bits, values.ravel())), ">c16").reshape(values.shape)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("name", "scalar"), [*((name, ">f8") for name in REAL), *((name, ">c16") for name in ALL)]
)
def test_the_usual_builds_need_no_word(name, scalar, layout, petsc, file):
    path = file(petsc(layout(ALL[name]), scalar=scalar), "A.dat")
    np.testing.assert_array_equal(sparse.csr_array(read_system(path).A).toarray(), ALL[name])


@pytest.mark.parametrize("name", ALL)
def test_complex_single_precision_does_not_pass_for_doubles(name, petsc, file):
    A = ALL[name].astype(np.complex64)
    path = file(petsc(sparse.csr_array(A), A[0], 2 * A, scalar=">c8"), "A.dat")
    with pytest.raises(InputError, match=r"A.dat:float64 or .*A.dat:complex64"):
        read_system(path)
    system = read_system(f"{path}:complex64")
    assert (system.A.toarray() == A).all() and (system.b == A[0]).all()
    assert (read_system(f"{path}:A2:complex64").A == 2 * A).all()


@pytest.mark.parametrize("name", REAL)
def test_quadruple_precision_does_not_pass_for_complex_doubles(name, petsc, file):
    with pytest.raises(InputError, match=r"quadruple precision.*A.dat:complex128"):
        read_system(file(petsc(quadruples(REAL[name]), scalar=">c16"), "A.dat"))


def test_doubles_that_are_truly_in_doubt_are_settled_by_their_name(petsc, file):
    A = np.array([[512, -0.0078125]])  # the very bytes of 4 and -1 in complex single precision
    path = file(petsc(A), "A.dat")
    with pytest.raises(InputError, match="does not record the type"):
        read_system(path)
    assert (read_system(f"{path}:float64").A == A).all()
    with pytest.raises(InputError, match="its numbers are not float32"):
        read_system(f"{path}:float32")
