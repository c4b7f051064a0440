"""NumPy's .npz: named arrays, or the sparse matrix that ``scipy.sparse.save_npz`` writes."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import reading
from dkz_mpi.io.readers.compressed import CompressedRows, compressed_columns, read_indices
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.members import SPARSE_PARTS
from dkz_mpi.io.readers.npy import Header, array_in, read_header
from dkz_mpi.io.readers.shard_format import ShardNames, read_names
from dkz_mpi.io.readers.stored import InMemory, OnDisk, Stored, matrix_shape
from dkz_mpi.io.readers.variables import Variable, choose
from dkz_mpi.io.selection import Selection
from dkz_mpi.memory import require_memory
from dkz_mpi.phrases import printable


class _Archive:
    """The members of an .npz file. Each is read from start to end, which verifies its checksum."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.headers: dict[str, Header] = {}
        self._sizes: dict[str, int] = {}
        with zipfile.ZipFile(path) as archive:
            members = [info for info in archive.infolist() if info.filename.endswith(".npy")]
            if any(name.endswith("/data.pkl") for name in archive.namelist()):
                raise InputError(
                    f"{path}: is a PyTorch pickle, which is never loaded; use numpy.save"
                )
            self.shard_names = read_names(archive)
            for info in members:
                with archive.open(info) as file:
                    self.headers[info.filename[:-4]] = read_header(file)
                self._sizes[info.filename[:-4]] = info.file_size

    @contextmanager
    def _open(self, name: str) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(self.path) as archive, archive.open(f"{name}.npy") as file:
            file.read(self.headers[name].offset)  # a seek would switch the checksum off
            yield file

    def array(self, name: str) -> OnDisk:
        if name not in self.headers:
            raise InputError(f"{self.path}: the sparse matrix lacks its array {name!r}")
        opener = partial(self._open, name)
        return array_in(
            f"{self.path}:{printable(name)}", opener, self.headers[name], self._sizes[name]
        )

    def dense(self, name: str) -> Stored:
        array = self.array(name)
        return InMemory(array.where, np.asarray(array.whole()).reshape(self.headers[name].shape))

    def sizes(self) -> tuple[int, ...]:
        array = self.array("shape")
        return tuple(read_indices(array, 0, array.shape[0], 2**62).tolist())

    def sparse_format(self) -> str | None:
        if "format" not in self.headers:
            return None
        with self._open("format") as file:
            return file.read(64).replace(b"\0", b"").decode("ascii")


def _sparse(archive: _Archive, sizes: tuple[int, ...], kind: str) -> Stored:
    """SciPy keeps an array of one dimension as it would a row."""
    rows, columns = matrix_shape(sizes, archive.path)
    if len(sizes) == 2:
        return _sparse_matrix(archive, (rows, columns), kind)
    vector = _sparse_matrix(archive, (1, rows), kind).flipped()
    vector.flat = True
    return vector


def _sparse_matrix(archive: _Archive, shape: tuple[int, int], kind: str) -> Stored:
    from scipy import sparse

    path = archive.path
    if kind in ("csr", "csc"):
        data, indices, starts = map(archive.array, ("data", "indices", "indptr"))
        if kind == "csc":
            return compressed_columns(path, shape, data, indices, starts)
        return InMemory(path, CompressedRows(path, shape, data, indices, starts).whole())
    require_memory(sum(header.end for header in archive.headers.values()), f"{path}: its arrays")
    if kind == "coo":  # the layout of its indices depends on the version of SciPy that saved it
        with np.load(path) as saved:
            *rows, columns = saved["coords"] if "coords" in saved else (saved["row"], saved["col"])
            places = rows[0] if rows else np.zeros_like(columns), columns
            return InMemory(path, sparse.coo_array((saved["data"], places), shape))
    matrix: Any = sparse.load_npz(path)  # which does not unpickle
    if kind == "bsr":
        matrix.check_format(full_check=True)
    return InMemory(path, matrix)


def _name_shard(contents: Contents, names: ShardNames) -> None:
    if len(names.columns or ()) == contents.A.shape[1]:
        contents.columns = names.columns
    if contents.b and len(names.sides or ()) == contents.b.shape[1]:
        contents.side_names = names.sides


def _sparse_variables(archive: _Archive) -> dict[str, Variable]:
    """The sparse matrix as A. If nothing says how it is stored, also as csr and as csc."""
    sizes, kind = archive.sizes(), archive.sparse_format()
    kinds = {"A": kind or "csr"}
    if kind is None and len(sizes) == 2:
        if sizes[0] == sizes[1]:
            kinds |= {"csr": "csr", "csc": "csc"}
        elif archive.headers["indptr"].shape == (sizes[1] + 1,):
            kinds["A"] = "csc"
    return {name: Variable(sizes, partial(_sparse, archive, sizes, k)) for name, k in kinds.items()}


def _check_symmetric(path: str, contents: Contents) -> None:
    """Only then are a square matrix's CSR and CSC the same."""
    matrix: Any = contents.A.whole()
    if (matrix != matrix.T).nnz:
        raise InputError(
            f"{path}: has no array 'format', so this square matrix may be stored by rows or by "
            f"columns; give it as {path}:csr or {path}:csc"
        )


def read(selection: Selection) -> Contents:
    """Read the wanted arrays of an .npz file, whole."""
    with reading(selection.path, ".npz"):
        archive = _Archive(selection.path)
        names, variables = list(archive.headers), {}
        if {"data", "shape"} <= set(names) and {"format", "indptr"} & set(names):
            variables = _sparse_variables(archive)
            names = [name for name in names if name not in SPARSE_PARTS]
        is_doubtful = "csc" in variables and selection.name not in ("csr", "csc")
        for name in names:
            if archive.headers[name].dtype.kind not in "SU":
                shape = archive.headers[name].shape
                variables[name] = Variable(shape, partial(archive.dense, name))
        contents = choose(selection, variables)
        if is_doubtful and contents.A.sparse:
            _check_symmetric(selection.path, contents)
    if archive.shard_names is not None and not selection.vector:
        _name_shard(contents, archive.shard_names)
    return contents
