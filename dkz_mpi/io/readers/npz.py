"""NumPy's .npz: named arrays, or the sparse matrix that ``scipy.sparse.save_npz`` writes."""

from __future__ import annotations

import zipfile
from functools import partial
from typing import Any

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import reading
from dkz_mpi.io.readers.compressed import checked
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.npy import check_size, read_header
from dkz_mpi.io.readers.shard_format import ORIGINS, label_of, read_names
from dkz_mpi.io.readers.stored import InMemory, Stored, is_symmetric, working_dtype
from dkz_mpi.io.readers.variables import Variable, choose
from dkz_mpi.io.selection import Selection
from dkz_mpi.memory import require_memory
from dkz_mpi.phrases import printable

SPARSE_PARTS = {"data", "indices", "indptr", "row", "col", "coords", "offsets", "shape", "format"}
SPARSE_PARTS.add("_is_array")


def _dense(where: str, arrays: Any, name: str, dtype: np.dtype[Any], size: int) -> Stored:
    working_dtype(dtype, where)
    require_memory(size, where)
    return InMemory(where, arrays[name])


def _sparse(path: str, arrays: Any, kind: str | None) -> Stored:
    """The matrix that SciPy saved, or else one with these parts as a "csr" or "csc" array."""
    from scipy import sparse

    require_memory(sum(info.file_size for info in arrays.zip.infolist()), f"{path}: its arrays")
    if kind is None:
        return checked(path, sparse.load_npz(path))
    parts, shape = (arrays["data"], arrays["indices"], arrays["indptr"]), tuple(arrays["shape"])
    return checked(path, getattr(sparse, f"{kind}_array")(parts, shape))


def _sparse_variables(path: str, arrays: Any) -> dict[str, Variable]:
    """The sparse matrix as A. If nothing says how it is stored, also as csr and as csc."""
    sizes, kinds = tuple(arrays["shape"].tolist()), dict[str, str | None](A=None)
    if "format" not in arrays:
        kinds["A"] = "csr" if len(arrays["indptr"]) == sizes[0] + 1 else "csc"
        if sizes[0] == sizes[1]:
            kinds |= {"csr": "csr", "csc": "csc"}
    return {name: Variable(sizes, partial(_sparse, path, arrays, k)) for name, k in kinds.items()}


def _read_as_shard(arrays: Any, contents: Contents) -> None:
    """Add the names and the rows' numbers, if the file is a shard."""
    if label_of(arrays.zip):
        (columns, sides), (height, width) = read_names(arrays.zip), contents.A.shape
        if ORIGINS in arrays:
            origins = arrays[ORIGINS].reshape(height)
            contents.carried["origins"] = InMemory(contents.A.where, origins)
        if len(columns or ()) == width:
            contents.columns = columns
        if contents.b and len(sides or ()) == contents.b.shape[1]:
            contents.side_names = sides


def read(selection: Selection) -> Contents:
    """Read the wanted arrays of an .npz file, whole."""
    path, variables = selection.path, dict[str, Variable]()
    with reading(path, ".npz"), open(path, "rb") as file, np.load(file) as arrays:
        archive: zipfile.ZipFile = arrays.zip
        if any(name.endswith("/data.pkl") for name in archive.namelist()):
            raise InputError(f"{path}: is a PyTorch pickle, which is never loaded; use numpy.save")
        for info in (info for info in archive.infolist() if info.filename.endswith(".npy")):
            name = info.filename.removesuffix(".npy")
            with archive.open(info) as member:
                header = read_header(member)
            if header.dtype.kind != "O":  # NumPy verifies the checksum only at a member's end
                check_size(f"{path}:{printable(name)}", header, info.file_size)
            if header.dtype.kind not in "SU":
                where = f"{path}:{printable(name)}"
                load = partial(_dense, where, arrays, name, header.dtype, info.file_size)
                variables[name] = Variable(header.shape, load)
        if {"data", "shape"} <= set(arrays) and {"format", "indptr"} & set(arrays):
            others = {name: found for name, found in variables.items() if name not in SPARSE_PARTS}
            variables = _sparse_variables(path, arrays) | others
        contents = choose(selection, variables)
        is_doubtful = "csc" in variables and selection.name not in ("csr", "csc")
        if is_doubtful and contents.A.sparse and not is_symmetric(contents.A):
            raise InputError(
                f"{path}: has no array 'format', so this square matrix may be stored by rows or by "
                f"columns; give it as {path}:csr or {path}:csc"
            )
        if not selection.vector:
            _read_as_shard(arrays, contents)
    return contents
