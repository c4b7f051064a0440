"""HDF5, and so netCDF-4 and MATLAB 7.3. Dense datasets and CSR groups are read a slice at a time.

A sparse group has ``data``, ``indices`` and ``indptr``, an attribute ``shape``, and an attribute
``format`` or AnnData's ``encoding-type``. Records of two fields such as ``r``, ``i`` are complex.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.readers.compressed import CompressedRows, compressed_columns
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.hdf5_access import check_storage, opened
from dkz_mpi.io.readers.packing import default_fill, read_packing
from dkz_mpi.io.readers.stored import InMemory, OnDisk, Stored, matrix_shape, working_dtype
from dkz_mpi.io.readers.variables import NAMED_AS_DIMENSION, Variable, choose
from dkz_mpi.io.selection import Selection
from dkz_mpi.phrases import printable

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
_MERE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def _word(node: Any, *keys: str) -> str:
    """The first of these attributes that ``node`` has, as text."""
    value = next((node.attrs[key] for key in keys if key in node.attrs), "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _is_netcdf(node: Any) -> bool:
    """Older versions of netCDF do not sign a file, but they tell HDF5 their fill value."""
    if "_NCProperties" in node.file.attrs or any(key.startswith("_Netcdf4") for key in node.attrs):
        return True
    return "DIMENSION_LIST" in node.attrs and default_fill(node.dtype).tolist() == [node.fillvalue]


def _dense(path: str, name: str) -> OnDisk:
    where = f"{path}:{printable(name)}"
    with opened(path, name) as node:
        shape, dtype = matrix_shape(node.shape, where), working_dtype(node.dtype, where)
        check_storage(node, where)
        transposed = "MATLAB_class" in node.attrs and node.ndim == 2
        array = OnDisk(
            where,
            shape[::-1] if transposed else shape,
            dtype,
            partial(opened, path, name),
            flat=node.ndim < 2,
            transposed=transposed,
            chunks=matrix_shape(node.chunks or (), where),
        )
        if packing := read_packing(node.attrs, node.dtype, where, is_netcdf=_is_netcdf(node)):
            array.unpack, array.nan_means = packing.unpack, "NaN, or marked as missing"
            array.dtype = np.result_type(dtype, np.float64) if packing.is_scaled else dtype
        return array


def _dangling(path: str, name: str) -> Stored:
    raise InputError(f"{path}:{printable(name)}: is a link to something that cannot be opened")


def _sparse(path: str, name: str, shape: tuple[int, int]) -> Stored:
    where = f"{path}:{printable(name)}"
    with opened(path, name) as group:
        matlab, members = "jc" in group, set(group)
        layout = "csc" if matlab else _word(group, "encoding-type", "h5sparse_format", "format")[:3]
    if matlab and "data" not in members:
        from scipy.sparse import coo_array

        return InMemory(where, coo_array(shape))
    names = ("data", "ir", "jc") if matlab else ("data", "indices", "indptr")
    data, indices, starts = (_dense(path, f"{name}/{member}") for member in names)
    if not layout and shape[0] != shape[1]:
        layout = "csr" if starts.shape[0] == shape[0] + 1 else "csc"
    if layout not in ("csr", "csc"):
        raise InputError(f"{where}: give this group an attribute 'format' of 'csr' or 'csc'")
    return (CompressedRows if layout == "csr" else compressed_columns)(
        where, shape, data, indices, starts
    )


def _sparse_shape(group: Any, where: str) -> tuple[int, int] | None:
    if "MATLAB_sparse" in group.attrs:
        return int(np.ravel(group.attrs["MATLAB_sparse"])[0]), group["jc"].size - 1
    if not all(member in group for member in ("data", "indices", "indptr")):
        return None
    shape = group.attrs.get("shape", group.attrs.get("h5sparse_shape", group.get("shape")))
    if shape is None:
        raise InputError(f"{where}: give this sparse group an attribute 'shape'")
    return matrix_shape(tuple(shape), where)


def _variables(
    path: str, group: Any, prefix: str, seen: set[Any]
) -> Iterator[tuple[str, Variable]]:
    if shape := _sparse_shape(group, f"{path}:{printable(prefix) or '/'}"):
        name = prefix.rstrip("/")
        yield name or "A", Variable(shape, partial(_sparse, path, name or ".", shape))
        if name:
            return
    if "pandas_type" in group.attrs:  # its blocks hold the columns by type, out of order
        raise InputError(f"{path}: is a pandas store; save df.to_numpy(), or use df.to_csv")
    for key in group:
        node, name = group.get(key), f"{prefix}{key}"
        if key.startswith("#") or (node is not None and node.id in seen):  # MATLAB's cells: #refs#
            continue
        if node is None:  # were it passed over, another array would be taken for it
            yield name, Variable((), partial(_dangling, path, name))
        elif hasattr(node, "keys"):
            yield from _variables(path, node, f"{name}/", seen | {node.id})
        elif getattr(node, "shape", None) is not None and node.dtype.kind not in "OSU":
            kind, is_axis = _word(node, "MATLAB_class"), _word(node, "CLASS") == "DIMENSION_SCALE"
            if is_axis and _word(node, "NAME").startswith(_MERE_DIMENSION):
                continue
            if not kind or (kind.startswith(_MATLAB_NUMBERS) and "MATLAB_empty" not in node.attrs):
                sizes = node.shape[::-1] if kind else node.shape
                shown = prefix + key.removeprefix(NAMED_AS_DIMENSION)
                yield shown, Variable(sizes, partial(_dense, path, name), is_axis)


def read(selection: Selection) -> Contents:
    """Open the wanted datasets of an HDF5 file."""
    with opened(selection.path) as root:
        variables = dict(_variables(selection.path, root, "", {root.id}))
    return choose(selection, variables)
