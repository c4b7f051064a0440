"""The names of all that an archive holds, found without reading any array."""

from __future__ import annotations

import os
import zipfile

from dkz_mpi.io.faults import reading
from dkz_mpi.io.readers.detect import binary_format
from dkz_mpi.io.readers.hdf5_access import opened
from dkz_mpi.io.readers.npz import SPARSE_PARTS


def members(path: str) -> list[str]:
    """What a zip, HDF5 or MATLAB file holds. Any other file, or a pipe, has no members.

    A sparse matrix is one member. Those that no reader takes, such as text, count too. Raises
    `InputError` if the archive is damaged.
    """
    if not os.path.isfile(path):
        return []
    with reading(path), open(path, "rb") as file:
        kind, names = binary_format(path, file.read(4096)), list[str]()
    if kind == "zip":
        with reading(path, ".npz"), zipfile.ZipFile(path) as archive:
            names = [name.removesuffix(".npy") for name in archive.namelist()]
    elif kind == "hdf5":
        with opened(path) as root:
            root.id.links.visit(lambda link: names.append(os.fsdecode(link)))
        folders = {os.path.dirname(name) for name in names}
        names = [name for name in names if name not in folders]
    elif kind == "matlab":
        from scipy.io import whosmat

        with reading(path, "MATLAB"):
            for name, _, held in whosmat(path, appendmat=False):
                names += [name, f"what {name} holds"] if held in ("struct", "cell") else [name]
    ends = {os.path.basename(name) for name in names}
    is_sparse = (
        "data" in ends and 2 < len(ends) == len(names) and ends <= {*SPARSE_PARTS, "ir", "jc"}
    )
    return ["a sparse matrix"] if is_sparse else sorted(names)
