"""Tell a file's format from its contents, whatever it is called, and hand it to its reader."""

from __future__ import annotations

import os
import re
import zipfile
from contextlib import suppress
from importlib import import_module
from typing import cast

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import reading
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.foreign import refuse_foreign
from dkz_mpi.io.readers.hdf5 import linked_files
from dkz_mpi.io.readers.libsvm import is_libsvm
from dkz_mpi.io.readers.matrix_market import BANNER
from dkz_mpi.io.selection import NO_FLAGS, Selection
from dkz_mpi.io.tables.table import Table
from dkz_mpi.io.text.decode import Text, open_text

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    rb".{124}(?:\0\x01IM|\x01\0MI)": "matlab",
    rb"PAR1.*[\0-\x08]": "parquet",  # a header in text may start with the same letters
    rb"(?:\0{4})?\0\x12\x7b[\x4e\x50\x52]": "petsc",  # the class of the first object
    rb"\x93NUMPY": "npy",
    rb"PK\x03\x04|PK\x05\x06": "zip",
}
_BINARY_ENDINGS = {".npy": "npy", ".npz": "npz", ".h5": "hdf5", ".hdf5": "hdf5", ".mat": "matlab"}
_STREAMED = ("matrix_market", "harwell_boeing", "libsvm", "table", "tar")
_WITH_PARTS = ("npz", "hdf5", "matlab", "petsc", "tar", "zipped", "excel")
_WITH_COLUMNS = ("table", "parquet", "zipped", "excel")
_BOEING_HEADER = re.compile(r"^ *[RCPIQ][SUHZR][AE] +\d+ +\d+ +\d.*\n\s*\(", re.I | re.M)
_BOEING_ENDING = re.compile(r"\.(?:[rcpi][suhzr][ae]|hb|rb)")
_TAR = re.compile(rb"(?s).{257}ustar[\0 ]")


def split_name(spec: str) -> tuple[str, str | None]:
    """Split ``file:name``, unless a file has that very name."""
    if not os.path.lexists(spec):
        for colon in reversed([match.start() for match in re.finditer(":", spec)]):
            if os.path.isfile(spec[:colon]):
                return spec[:colon], spec[colon + 1 :]
    return spec, None


def _ending(path: str) -> str:
    return os.path.splitext(re.sub(r"\.(?:gz|bz2|xz)$", "", path.lower()))[1]


def binary_format(path: str, start: bytes) -> str | None:
    """The format that a file's first bytes show, or else its ending if they are no text."""
    if any(start.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):  # MATLAB 7.3, JLD
        return "hdf5"
    for signature, name in _SIGNATURES.items():
        if re.match(signature, start, re.S):
            return name
    return _BINARY_ENDINGS.get(_ending(path)) if b"\0" in start[:128] else None


def _zip_format(path: str) -> str:
    """NumPy's archives and Excel's workbooks are zip files too."""
    with reading(path, ".npz" if _ending(path) == ".npz" else "zip"), zipfile.ZipFile(path) as file:
        names = file.namelist()
    if "xl/workbook.bin" in names:
        raise InputError(f"{path}: is a binary Excel workbook; save it as .xlsx or CSV")
    if "xl/workbook.xml" in names:
        return "excel"
    is_npz = not names or any(name.endswith((".npy", "/data.pkl")) for name in names)
    return "npz" if is_npz else "zipped"


def format_of(text: Text) -> str:
    """The name of the module that reads this file."""
    path, ending = text.path, _ending(text.path)
    start = text.start[:4096]
    if _TAR.match(start):
        return "tar"
    refuse_foreign(path, start)
    binary = binary_format(path, start)
    if binary is None and "\0" in text.head[:128]:
        raise InputError(
            f"{path}: is in no format that is known here: it is not .npy, .npz, MATLAB, HDF5, "
            "PETSc, Parquet, zip or tar, and it has zero bytes, which text has not"
        )
    if binary is not None:
        if not text.plain:
            raise InputError(f"{path}: only text can be compressed or piped; unpack it to a file")
        return _zip_format(path) if binary == "zip" else binary
    if not text.head.strip():
        raise InputError(f"{path}: is empty")
    if BANNER.search(text.head):
        return "matrix_market"
    if _BOEING_HEADER.search(text.head) or _BOEING_ENDING.fullmatch(ending):
        return "harwell_boeing"
    if ending in (".mtx", ".mm") or re.match(r"\s*%%\s*Matrix", text.head, re.I):
        return "matrix_market"  # as a table, its sizes and indices would pass for entries
    return "libsvm" if is_libsvm(text.head) else "table"


def files_behind(path: str) -> set[str]:
    """The other files that reading this one may open. A pipe is left unread."""
    if os.path.isfile(path):
        with suppress(InputError), open_text(path) as text:
            if format_of(text) == "hdf5":
                return set(linked_files(path)) - {path}
    return set()


def reader_for(selection: Selection, text: Text) -> str:
    """The `format_of` a file, once it is known to have what ``selection`` asks for."""
    name, path, flags = format_of(text), selection.path, selection.flags
    has_columns = name in _WITH_COLUMNS
    if selection.name is not None and not (
        name in _WITH_PARTS or (has_columns and selection.vector)
    ):
        raise InputError(f"{path}: holds one matrix, so drop the ':{selection.name}'")
    if selection.vector or has_columns:
        return name
    unused = ["columns", "drop_columns", "triplets", "intercept", "categories", "drop_missing"]
    unused += ["skip_rows", "union_columns", "clusters"]
    if not selection.b_given:  # which may be a table
        unused += ["header", "missing", "comments", "skip_footer"]
    for field in unused:
        if getattr(flags, field) != getattr(NO_FLAGS, field):
            raise InputError(f"{path}: is not a table, so drop --{field.replace('_', '-')}")
    return name


def read_opened(selection: Selection, text: Text) -> Contents | Table:
    """Hand an open file to its reader."""
    name = reader_for(selection, text)
    reader = import_module(f"dkz_mpi.io.readers.{name}")
    arguments = (selection, text) if name in _STREAMED else (selection,)
    return cast("Contents | Table", reader.read(*arguments))


def open_file(selection: Selection) -> Contents | Table:
    """Read what is wanted of a file in any format, or just its header if it can be sliced."""
    with open_text(selection.path, selection.flags.encoding) as text:
        return read_opened(selection, text)
