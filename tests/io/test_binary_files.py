"""Types, named arrays and refusals in .npy, .npz, MATLAB and HDF5 files."""

import gzip
import pickle
import zipfile

import h5py
import launch
import numpy as np
import pytest
import scipy.io
from scipy import sparse
from whole import read_system

from dkz_mpi.errors import InputError

A, B = np.arange(1.0, 7).reshape(3, 2), np.array([7.0, 8, 9])


@pytest.fixture(params=["npz", "mat", "h5"])
def container(request, tmp_path):
    def write(**arrays):
        path = tmp_path / f"system.{request.param}"
        if request.param == "h5":
            with h5py.File(path, "w") as file:
                file.update(arrays)
                for dataset in file.values():
                    dataset.attrs["encoding-type"] = "array"  # AnnData's, which is row-major
        else:
            np.savez(path, **arrays) if request.param == "npz" else scipy.io.savemat(path, arrays)
        return str(path)

    return write


def test_carried_b_is_used_unless_another_is_given(container):
    path = container(A=A, b=B, other=2 * B, M=A.T)
    system = read_system(path)
    assert (system.A == A).all() and (system.b == B).all() and f"{path}:b" in system.notes[0]
    assert (read_system(path, path).b == B).all()
    system = read_system(path, f"{path}:other")
    assert (system.b == 2 * B).all() and "gives way to B" in system.notes[0]


def test_choice_of_array(container, read_vector):
    path = container(K=A, M=2 * A, f=B)
    with pytest.raises(InputError, match=r"K \(3 x 2\), M \(3 x 2\).*say which"):
        read_system(path)
    with pytest.raises(InputError, match="no array named 'Q'"):
        read_system(f"{path}:Q")
    assert (read_system(f"{path}:M").A == 2 * A).all()
    assert (read_vector(path)[0] == B).all()
    notes = read_system(container(K=A, f=B, a=1.0)).notes
    assert "named K" in notes[0]


def test_carried_b_of_other_shapes(container):
    system = read_system(container(A=A, b=A))
    assert (system.b == A).all() and "has 2 right-hand sides" in system.notes[-1]
    with pytest.raises(InputError, match="b has 2 entries"):
        read_system(container(A=A, b=B[:2]))
    assert "b = A·1" in read_system(container(A=A, B=A)).notes[0]


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        ("f4", "f4"),
        ("c8", "c8"),
        (">f4", "f4"),
        ("?", "f8"),
        ("u1", "f8"),
        ("f2", "f8"),
        ("g", "f8"),
    ],
)
def test_types(given, kept, tmp_path):
    np.save(tmp_path / "A.npy", A.astype(given))
    expected = A.astype(given).astype(kept)
    np.testing.assert_array_equal(read_system(tmp_path / "A.npy").A, expected, strict=True)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([[1, None]]), "never unpickled"),
        (np.array([["1"]]), "holds text"),
        (np.zeros((2, 2, 2)), "3 dimensions"),
        (np.zeros((0, 2)), "0 x 2"),
        (np.zeros(3), "holds a vector"),
    ],
)
def test_not_a_matrix(array, message, tmp_path):
    np.save(tmp_path / "A.npy", array)
    np.savez(tmp_path / "A.npz", A=array, b=B)
    with pytest.raises(InputError, match=message):
        read_system(tmp_path / "A.npy")
    with pytest.raises(InputError, match=message if array.dtype.kind != "U" else "vector"):
        read_system(tmp_path / "A.npz")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"indices": [0, 2]}, "index 2 is out of range"),
        ({"indices": [0, 2**32]}, "out of range"),
        ({"indptr": [0, 3, 2]}, "pointers do not rise"),
        ({"indptr": [0, 2]}, r"pointer size \(?2\)? should be \(?3"),
        ({"shape": [2, 10**15]}, "the limit"),
    ],
)
def test_unsound_sparse_arrays(change, message, tmp_path):
    parts = {"data": [1.0, 2], "indices": [0, 1], "indptr": [0, 1, 2], "shape": [2, 2]}
    np.savez(tmp_path / "A.npz", format="csr", **parts | change)
    with pytest.raises(InputError, match=message):
        read_system(tmp_path / "A.npz")


def test_unsorted_and_repeated_indices(tmp_path):
    np.savez(tmp_path / "A.npz", data=[1, 2, 4], indices=[1, 0, 1], indptr=[0, 3], shape=[1, 2])
    found = read_system(tmp_path / "A.npz").A
    assert (found.indices.tolist(), found.data.tolist()) == ([0, 1], [2, 5])


def test_larger_than_memory(tmp_path):
    with h5py.File(tmp_path / "A.h5", "w") as file:
        file.create_dataset("A", (10**7, 10**7), float, chunks=(8, 8))[0, 0] = 1
    with pytest.raises(InputError, match=r"800 TB of memory, and the limit of this machine is \d"):
        read_system(tmp_path / "A.h5:row-major")


def test_unknown_matlab_type_does_not_crash(tmp_path):
    scipy.io.savemat(path := tmp_path / "A.mat", {"A": A})
    data = bytearray(path.read_bytes())
    data[data.index(A.T.tobytes()) - 8] = 8
    path.write_bytes(data)
    with pytest.raises(InputError, match="no known type"):
        read_system(path)


def test_foreign_files_are_named(file, tmp_path):
    with zipfile.ZipFile(tmp_path / "A.xlsx", "w") as archive:
        archive.writestr("xl/workbook.bin", "")
    np.save(tmp_path / "A.npy", A)
    for path, message in [
        (tmp_path / "A.xlsx", r"save it as \.xlsx or CSV"),
        (file(pickle.dumps(A), "A.pkl"), "pickle"),
        (file(gzip.compress((tmp_path / "A.npy").read_bytes()), "A.npy.gz"), "unpack it"),
        (file("# Created by Octave\n# name: A\n# type: sparse matrix\n1 1 1\n", "A.mat"), "-v7"),
        (file(b"ARROW1\0\0\xff\xff\xff\xff", "A.feather"), "a Feather or Arrow file"),
        (file(b"CDF\1\0\0\0\0", "A.nc"), "nccopy"),
        (file(gzip.compress(b"X\n\0\0\0\3\0\4"), "A.rds"), "an R data file"),
        (file(b"\x28\xb5\x2f\xfd\x04\x58", "A.csv.zst"), "Zstandard"),
        (file(b"\1\0\2\0\0\7", "A.bin"), "in no format that is known"),
        (tmp_path, "directory"),
        (tmp_path / "a.npy", "no such file"),
        (f"{tmp_path}/A.npy:x", "drop the ':x'"),
    ]:
        with pytest.raises(InputError, match=message):
            read_system(path)


@pytest.mark.parametrize("name", ["PAR1", "ORC", "BZh", "FEA1"])
def test_a_header_is_no_signature(name, file):
    assert read_system(file(f"{name},x\n1,2\n")).A.tolist() == [[1, 2]]


def test_sparse_arrays_without_a_format(tmp_path):
    def read(matrix, name=""):
        parts = {key: getattr(matrix, key) for key in ("data", "indices", "indptr", "shape")}
        np.savez(tmp_path / "A.npz", **parts)
        return read_system(f"{tmp_path}/A.npz{name}").A.toarray().tolist()

    square, symmetric = [[1, 2], [0, 3]], [[1, 2], [2, 3]]
    assert read(sparse.csc_array(A)) == read(sparse.csr_array(A)) == A.tolist()
    assert (
        read(sparse.csc_array(square), ":csc") == read(sparse.csr_array(square), ":csr") == square
    )
    assert read(sparse.csc_array(symmetric)) == symmetric
    for matrix, name in [(square, ""), (square, ":A"), ([[1, 1j], [-1j, 3]], "")]:
        with pytest.raises(InputError, match=r"no array 'format'.*A.npz:csr or .*A.npz:csc"):
            read(sparse.csr_array(matrix), name)


@pytest.mark.parametrize("kind", ["csr", "coo"])
def test_sparse_array_of_one_dimension(kind, save, tmp_path):
    pytest.importorskip("scipy", "1.15")
    sparse.save_npz(
        path := tmp_path / "b.npz", sparse.coo_array(np.array([7.0, 0, 9])).asformat(kind)
    )
    assert read_system(save(tmp_path / "c.npy", A), path).b.tolist() == [7, 0, 9]
    with pytest.raises(InputError, match="holds a vector"):
        read_system(path)


def test_names_of_arrays_cannot_steer_a_terminal(container):
    path = container(**{"K\x1b[2J": A, "f\x1b[2J": B})
    notes = "".join(read_system(path).notes)
    assert notes.isprintable() and r"K\x1b[2J" in notes


def test_without_h5py(save, tmp_path):
    script = (
        "import sys; sys.modules['h5py'] = None;"
        "from whole import read_system; read_system(sys.argv[1])"
    )
    done = launch.python("-c", script, save(tmp_path / "v73.mat", A))
    assert "InputError" in done.stderr and "pip install 'dkz_mpi[hdf5]'" in done.stderr
