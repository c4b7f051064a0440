"""The names of all that an archive holds, found without reading any array."""

from __future__ import annotations

import os
import zipfile
from typing import Any

from dkz_mpi.io.faults import reading
from dkz_mpi.io.readers.hdf5_access import opened

SPARSE_PARTS = {"data", "indices", "indptr", "row", "col", "coords", "offsets", "shape", "format"}
SPARSE_PARTS.add("_is_array")
_HDF5_STARTS = 0, 512, 1024, 2048  # where the signature may stand, after a block of the user's


def members(path: str) -> list[str]:
    """What a zip, HDF5 or MATLAB file holds. Any other file, or a pipe, has no members.

    A sparse matrix is one member. Those that no reader takes, such as text, count too. Raises
    `InputError` if the archive is damaged.
    """
    if not os.path.isfile(path):
        return []
    with reading(path), open(path, "rb") as file:
        start = file.read(_HDF5_STARTS[-1] + 8)
    if start.startswith(b"PK\3\4"):
        with reading(path, ".npz"), zipfile.ZipFile(path) as archive:
            names = {name.removesuffix(".npy") for name in archive.namelist()}
        return ["a sparse matrix"] if _is_sparse(names) else sorted(names)
    if any(start.startswith(b"\x89HDF\r\n\x1a\n", offset) for offset in _HDF5_STARTS):
        with opened(path) as root:
            return _in_group(root, "", set())
    # Version 4 of MATLAB's format has no signature, and starts with a small binary number.
    if start.startswith(b"MATLAB") or (path.lower().endswith(".mat") and b"\0" in start[:4]):
        return _in_mat(path)
    return []


def _is_sparse(names: set[str]) -> bool:
    return {"data", "shape"} <= names <= SPARSE_PARTS


def _in_mat(path: str) -> list[str]:
    from scipy.io import whosmat

    with reading(path, "MATLAB"):
        found = whosmat(path, appendmat=False)
    names = [name for name, _, _ in found]
    return names + [f"what {name} holds" for name, _, kind in found if kind in ("struct", "cell")]


def _in_group(group: Any, prefix: str, seen: set[Any]) -> list[str]:
    if "MATLAB_sparse" in group.attrs or _is_sparse(set(group)):
        return [prefix.rstrip("/") or "a sparse matrix"]
    names = []
    for key in group:
        node = group.get(key)
        if hasattr(node, "keys") and len(node) and node.id not in seen:
            names += _in_group(node, f"{prefix}{key}/", seen | {group.id, node.id})
        else:
            names.append(f"{prefix}{key}")
    return names
