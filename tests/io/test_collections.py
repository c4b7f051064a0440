"""The formats in which systems are published: PETSc, LIBSVM and SuiteSparse's archives."""

import bz2
import gzip

import numpy as np
import pytest
from scipy import sparse
from whole import read_system

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.opening import Loading
from dkz_mpi.io.distribute.sources import open_system
from dkz_mpi.io.distribute.vectors import read_block
from dkz_mpi.io.readers import tar as tar_reader
from dkz_mpi.io.selection import TableFlags

A, B = np.array([[1, 0, 2.5], [0, -3, 0]]), np.array([7.0, 8])
LIBSVM = "7 1:1 3:2.5\n8 2:-3\n"
MATRIX = b"%%MatrixMarket matrix coordinate real general\n2 3 3\n1 1 1\n1 3 2.5\n2 2 -3\n"
VECTOR = b"%%MatrixMarket matrix array real general\n2 1\n7\n8\n"
PROBLEM = {"p/p_B.mtx": MATRIX, "p/p_b.mtx": VECTOR, "p/p.txt": b"notes", "p/p.mtx": MATRIX}


def is_the_system(*paths):
    system = read_system(*paths)
    return (sparse.csr_array(system.A).toarray() == A).all() and (system.b == B).all()


@pytest.mark.parametrize("layout", ["aij", "dense"])
def test_what_petsc_wrote(layout, request):
    """PETSc 3.18 wrote these: the matrix, an index set, and b."""
    assert is_the_system(request.path.parent / "data" / f"petsc-{layout}.dat")


@pytest.mark.parametrize("index", [">i4", ">i8"])
@pytest.mark.parametrize("scalar", [">f8", ">c16", ">f4"])
def test_builds_of_petsc(index, scalar, petsc, file):
    data = petsc(sparse.csr_array(A), B, 2 * B, 2 * A, index=index, scalar=scalar)
    path = file(data, "system")
    assert is_the_system(path) and read_system(path).A.dtype == np.dtype(scalar[1:])
    system = read_system(f"{path}:A2", f"{path}:b2")
    assert (system.A == 2 * A).all() and (system.b == 2 * B).all()
    with pytest.raises(InputError, match="PETSc file is damaged or truncated"):
        read_system(file(data[:-1], "system"))


@pytest.mark.parametrize(
    ("at", "number", "message"),
    [(4, -1, "negative length"), (4, 1, "do not fit"), (6, 3, "index 3 is out of range")],
)
def test_unsound_petsc_matrix(at, number, message, petsc, file):
    words = np.frombuffer(petsc(sparse.csr_array(A)), ">i4").copy()
    words[at] = number
    with pytest.raises(InputError, match=message):
        read_system(file(words.tobytes(), "system"))


@pytest.mark.parametrize(
    "content",
    [
        LIBSVM,
        bz2.compress(LIBSVM.replace("\n", " \r\n").encode()),
        "# zero-based\n7 0:1 2:2.5\n\n8 1:-3",
        "+7 qid:1 3:.25e1\t1:1 # a remark\n8.0 qid:2 2:-3\n",
    ],
)
def test_libsvm(content, file):
    assert is_the_system(file(content, "data.txt"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1,2 1:1", "the label '1,2' is not one number"),
        ("1 1:1 2:", "'2:' is not index:value"),
        ("1 1:1 -2:1", "'-2:1' is not index:value"),
        ("1 1:1,5", "'1:1,5' is not index:value"),
    ],
)
def test_libsvm_fault_is_placed(line, message, file):
    with pytest.raises(InputError, match=f"data, line 4: .*{message}"):
        read_system(file(f"{LIBSVM}9\n{line}\n", "data"))


@pytest.mark.parametrize(("line", "place"), [("1 2:nan", "row 3, column 2"), ("nan", "entry 3")])
def test_libsvm_nan_is_placed(line, place, file):
    with pytest.raises(InputError, match=f"{place} .* is NaN"):
        read_system(file(f"{LIBSVM}{line}\n", "data"))


@pytest.mark.mpi
@pytest.mark.parametrize("line", ["7 {}:5\n", "1,{},5\n"])
def test_sites_are_as_wide_as_the_widest(world, line):
    def system(index):
        with open(str(world.rank), "w") as file:
            file.write(line.format(index))
        return open_system(world, "{rank}", b_ones=True, flags=TableFlags(triplets="," in line))

    source = system(world.rank + 1)
    (rows,) = source.load(source.held[world.rank])
    assert (rows.A.toarray() == 5 * np.eye(world.size)[world.rank]).all()
    if world.size > 1:
        with pytest.raises(InputError, match="has no index 0, though 0 has"):
            system(world.rank)


def test_suitesparse_archive(tar, file):
    start = VECTOR.replace(b"2 1", b"3 1") + b"9\n"
    path = file(gzip.compress(tar(PROBLEM | {"p/p_x.mtx": start})), "download.tar.gz")
    assert is_the_system(path) and is_the_system(path, path) and is_the_system(f"{path}:B")
    assert f"stored in {path}:p_b" in read_system(path).notes[0]
    assert read_block(Loading.of(World()), path, 3, range(3), name="x0").tolist() == [7, 8, 9]
    assert is_the_system(file(tar({"A.mtx": MATRIX, "b.mtx": VECTOR}), "own.tar"))


def test_archive_in_rutherford_boeing(tar, file, save, tmp_path):
    save(tmp_path / "boeing.rua", A)
    members = {"p/p.rb": (tmp_path / "boeing.rua").read_bytes(), "p/p_b.mtx": VECTOR}
    assert is_the_system(file(tar(members), "p.tar"))


def test_archive_faults(tar, file, monkeypatch):
    whole = tar({"p/p.mtx": MATRIX, "p/p_b.mtx": VECTOR})
    for content, message in [
        (whole[:1024], "its end is missing"),
        (whole[:1024] + b"?" + whole[1025:], "a header is not valid"),
        (gzip.compress(whole)[:-3], "damaged or truncated"),
        (tar({"notes.txt": b"1"}), "no .mtx or .rb file"),
        (tar({"K.mtx": MATRIX, "M.mtx": MATRIX}), "holds 'K', 'M'; say which"),
        (tar({"p/p.mtx": MATRIX, "q/q.mtx": MATRIX}), "holds both"),
        (tar({"p/p.mtx": MATRIX[:-7]}), r"p\.tar:p, line 4: the file is truncated"),
    ]:
        with pytest.raises(InputError, match=message):
            read_system(file(content, "p.tar"))
    monkeypatch.setattr(tar_reader, "MOST_MEMBERS", 3)
    with pytest.raises(InputError, match="more members than the limit, 3"):
        read_system(file(tar(PROBLEM), "p.tar"))
