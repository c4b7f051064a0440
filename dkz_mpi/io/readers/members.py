"""Tell whether a file holds more than one array, without reading any."""

from __future__ import annotations

import os
import zipfile
from typing import Any

from dkz_mpi.io.faults import reading
from dkz_mpi.io.readers.detect import format_of
from dkz_mpi.io.readers.hdf5_access import opened
from dkz_mpi.io.readers.text.decode import open_text

_SPARSE_PARTS = {"data", "indices", "indptr", "row", "col", "coords", "offsets", "shape", "format"}


def holds_several(path: str) -> bool:
    """Whether one array would not take the place of all that is in the file.

    Members that no reader takes, such as text, count too. A pipe is left unread. Raises
    `InputError` if the file is damaged.
    """
    if not os.path.isfile(path):
        return False
    with open_text(path) as text:
        kind = format_of(text)
    if kind == "npz":
        return _in_npz(path)
    if kind == "matlab":
        return _in_mat(path)
    if kind == "hdf5":
        with opened(path) as root:
            return _in_group(root)
    return kind not in ("npy", "table", "matrix_market")


def _are_several(names: set[str]) -> bool:
    is_sparse = {"data", "shape"} <= names <= {*_SPARSE_PARTS, "_is_array"}
    return len(names) > 1 and not is_sparse


def _in_npz(path: str) -> bool:
    with reading(path, ".npz"), zipfile.ZipFile(path) as archive:
        return _are_several({name.removesuffix(".npy") for name in archive.namelist()})


def _in_mat(path: str) -> bool:
    from scipy.io import whosmat

    with reading(path, "MATLAB"):
        classes = [kind for _, _, kind in whosmat(path, appendmat=False)]
    return len(classes) > 1 or "struct" in classes


def _in_group(root: Any) -> bool:
    node, seen = root, set()
    while hasattr(node, "keys") and node.id not in seen:
        seen.add(node.id)
        if len(node) != 1:
            return "MATLAB_sparse" not in node.attrs and _are_several(set(node))
        node = node.get(next(iter(node)))
    return False
