"""Files in every format, written by the libraries that users write them with."""

import gzip
import io
import os
import shlex
import tarfile
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import scipy.io
from scipy import sparse

from dkz_mpi.cli import files
from dkz_mpi.cli.parser import Parser
from dkz_mpi.comm.world import World
from dkz_mpi.io.distribute.opening import Loading
from dkz_mpi.io.distribute.vectors import open_vectors, stack_vectors
from dkz_mpi.io.readers.operands import dense_columns
from dkz_mpi.io.selection import Allow


def _mtx(path, A):
    with open(path, "wb") as file:
        scipy.io.mmwrite(file, A, precision=17, symmetry="general")


def _mtx_gz(path, A):
    _mtx(path, sparse.coo_array(A))
    Path(path).write_bytes(gzip.compress(Path(path).read_bytes()))


def _hdf5(path, A, **options):
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("model/A", data=A, **options)
        dataset.attrs["encoding-type"] = "array"  # as AnnData does, which settles the order


def _hdf5_sparse(path, A):
    with h5py.File(path, "w") as file:
        group = file.create_group("A")
        group.attrs.update({"shape": A.shape, "encoding-type": f"{A.format}_matrix"})
        group.update({"data": A.data, "indices": A.indices, "indptr": A.indptr})


def _matlab_73(path, A):
    def paired(values):
        if values.dtype.kind != "c":
            return values
        return np.rec.fromarrays([values.real, values.imag], names="real,imag")

    with h5py.File(path, "w", userblock_size=512) as file:
        if sparse.issparse(A):
            node = file.create_group("Problem/A")
            node.attrs["MATLAB_sparse"] = np.uint64(A.shape[0])
            node["jc"] = A.indptr.astype(np.uint64)
            if A.nnz:
                node["ir"], node["data"] = A.indices.astype(np.uint64), paired(A.data)
        else:
            node = file.create_dataset("Problem/A", data=paired(A.T))
        node.attrs["MATLAB_class"] = np.bytes_("double")
        file["Problem/name"] = np.frombuffer("a name".encode("utf-16-le"), np.uint16)
        file["Problem/name"].attrs["MATLAB_class"] = np.bytes_("char")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def _boeing(path, A):
    A = sparse.csc_array(A)
    values = np.ascontiguousarray(A.data).view(float)

    def cards(numbers, per_line, form):
        starts = range(0, len(numbers), per_line)
        return ["".join(format(n, form) for n in numbers[at : at + per_line]) for at in starts]

    parts = [
        cards(A.indptr + 1, 16, "5d"),
        cards(A.indices + 1, 16, "5d"),
        cards(values, 3, "23.16E"),
    ]
    counts = [len(part) for part in parts]
    kind = "C" if A.dtype.kind == "c" else "R"
    header = [
        "A test matrix".ljust(72) + "KEY",
        "".join(f"{count:14d}" for count in (sum(counts), *counts, 0)),
        f"{kind}RA{'':11}" + "".join(f"{size:14d}" for size in (*A.shape, A.nnz, 0)),
        f"{'(16I5)':16}{'(16I5)':16}(1P,3E23.16)",
    ]
    Path(path).write_text("\n".join([*header, *parts[0], *parts[1], *parts[2], ""]))


def petsc_bytes(*arrays, index=">i4", scalar=None):
    """Vectors, and dense or CSR matrices, as PETSc's binary viewer writes them."""
    parts = []
    for A in arrays:
        if sparse.issparse(A):
            head, values = [1211216, *A.shape, A.nnz, *np.diff(A.indptr), *A.indices], A.data
        else:
            head, values = [1211216, *A.shape, -1] if A.ndim == 2 else [1211214, len(A)], A
        parts += [np.array(head, index), values.astype(scalar or A.dtype.newbyteorder(">"))]
    return b"".join(part.tobytes() for part in parts)


def tar_bytes(members):
    """An uncompressed archive of these names and bytes."""
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        for name, content in members.items():
            (info := tarfile.TarInfo(name)).size = len(content)
            archive.addfile(info, io.BytesIO(content))
    return file.getvalue()


WRITERS = {
    "array.mtx": _mtx,
    "coordinate.mtx": lambda path, A: _mtx(path, sparse.coo_array(A)),
    "coordinate.mtx.gz": _mtx_gz,
    "c.npy": np.save,
    "fortran.npy": lambda path, A: np.save(path, np.asfortranarray(A)),
    "swapped.npy": lambda path, A: np.save(path, A.astype(A.dtype.newbyteorder())),
    "dense.npz": lambda path, A: np.savez_compressed(path, A=np.asfortranarray(A)),
    **{
        f"{kind}.npz": lambda path, A, kind=kind: sparse.save_npz(
            path, sparse.coo_array(A).asformat(kind), compressed=kind != "csr"
        )
        for kind in ("csr", "csc", "coo", "bsr", "dia")
    },
    "commas.csv": lambda path, A: np.savetxt(path, A, delimiter=","),
    "spaces.txt": np.savetxt,
    "v4.mat": lambda path, A: scipy.io.savemat(path, {"A": A}, format="4"),
    "v6.mat": lambda path, A: scipy.io.savemat(path, {"Problem": {"A": sparse.csc_matrix(A)}}),
    "v7.mat": lambda path, A: scipy.io.savemat(path, {"K": A}, do_compression=True),
    "v73.mat": _matlab_73,
    "v73sparse.mat": lambda path, A: _matlab_73(path, sparse.csc_array(A)),
    "plain.h5": _hdf5,
    "chunked.h5": lambda path, A: _hdf5(path, A, chunks=(min(len(A), 2), 1), compression="gzip"),
    "csr.h5": lambda path, A: _hdf5_sparse(path, sparse.csr_array(A)),
    "csc.h5": lambda path, A: _hdf5_sparse(path, sparse.csc_array(A)),
    "boeing.rua": _boeing,
    "petsc.dat": lambda path, A: Path(path).write_bytes(petsc_bytes(A)),
}


@pytest.fixture
def save():
    """`save(path, A)` writes A in the form that the end of the file's name gives."""

    def write(path, A):
        WRITERS[max((n for n in WRITERS if Path(path).name.endswith(n)), key=len)](path, A)
        return str(path)

    return write


@pytest.fixture
def read_vector():
    """`read_vector(path)` is a row or a column of any length, read whole, and the notes."""

    def read(path, allow_infinite=False):
        allow = Allow.INFINITE if allow_infinite else Allow.FINITE
        loading, spec = Loading.of(World()), os.fspath(path)
        mine, _ = open_vectors(loading, spec, ("x0", "x"), None, allow=allow)
        vector = stack_vectors(loading.world, mine, 0, False)
        (values,) = vector.fetch([range(vector.shape[0])], allow)
        return dense_columns(values, spec), loading.notes

    return read


@pytest.fixture
def petsc():
    return petsc_bytes


@pytest.fixture
def tar():
    return tar_bytes


@pytest.fixture(params=WRITERS)
def form(request):
    """Each form in turn."""
    return request.param


@pytest.fixture
def draw():
    """`draw(seed, m, n)` is a matrix with zeros and many sizes of entry, complex for odd seeds."""

    def matrix(seed, m, n):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(m, n)) * 10.0 ** rng.integers(-30, 30, (m, n))
        if seed % 2:
            A = A + 1j * rng.normal(size=(m, n))
        return np.where(rng.random((m, n)) < 0.6, A, 0)

    return matrix


@pytest.fixture
def dense():
    return lambda A: A.toarray() if sparse.issparse(A) else A


@pytest.fixture
def file(tmp_path):
    """`file(text or bytes, name)` is the path of a new file with that content."""

    def write(content, name="A.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(path)

    return write


@pytest.fixture
def world(tmp_path, monkeypatch):
    """All ranks. Each works in a folder of its own, which stands for its own disk."""
    from mpi4py import MPI

    world = World(MPI.COMM_WORLD, timeout=30)
    (disk := tmp_path / f"disk{world.rank}").mkdir()
    monkeypatch.chdir(disk)
    return world


@pytest.fixture
def common(world):
    """A folder that all ranks see."""
    return world.broadcast(os.getcwd(), 0)


@pytest.fixture
def command(tmp_path, monkeypatch, dense):
    """`command(words)` is what a command line reads in the test's folder."""
    monkeypatch.chdir(tmp_path)

    def system(words):
        files.add_files(parser := Parser("run", ""))
        parser.add_argument("--row-weights"), parser.add_argument("--clusters")
        files.check_flags(args := parser.read(shlex.split(words)))
        source = files.open_files(args, World())
        (rows,) = source.load([range(source.shape[0])])
        return SimpleNamespace(
            A=dense(rows.A).tolist(),
            b=rows.b.tolist(),
            weights=source.weights and source.weights[0].tolist(),
            clusters=source.clusters,
            is_sparse=sparse.issparse(rows.A),
            names=source.column_names,
            notes="\n".join(source.notes),
        )

    return system
