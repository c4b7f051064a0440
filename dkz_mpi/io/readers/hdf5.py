"""HDF5, and so netCDF-4 and MATLAB 7.3. Dense datasets and CSR groups are read a slice at a time.

A sparse group has ``data``, ``indices`` and ``indptr``, an attribute ``shape``, and an attribute
``format`` or AnnData's ``encoding-type``. Records of two fields such as ``r``, ``i`` are complex.

Fortran, Julia and R store the transpose of a dense matrix, and C and h5py do not. Only MATLAB's
and AnnData's files say which, so for any other a matrix is refused unless a transpose would show.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.readers.compressed import CompressedRows
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.hdf5_access import opened, stored_in
from dkz_mpi.io.readers.packing import DEFAULT_FILLS, PACKING, scaling, unpack
from dkz_mpi.io.readers.stored import (
    InMemory,
    OnDisk,
    Stored,
    is_symmetric,
    matrix_shape,
    working_dtype,
)
from dkz_mpi.io.readers.variables import NAMED_AS_DIMENSION, Variable, choose
from dkz_mpi.io.selection import Selection
from dkz_mpi.phrases import printable

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
_MERE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_LARGEST_COMPARED = 2048  # rows of a matrix that each rank reads whole, to see if it is symmetric
_ORDERS = ("row-major", "column-major")


def _word(node: Any, *keys: str) -> str:
    """The first of these attributes that ``node`` has, as text."""
    value = next((node.attrs[key] for key in keys if key in node.attrs), "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _is_netcdf(node: Any) -> bool:
    """Older versions of netCDF do not sign a file, but they tell HDF5 their fill value."""
    if "_NCProperties" in node.file.attrs or any(key.startswith("_Netcdf4") for key in node.attrs):
        return True
    return (
        "DIMENSION_LIST" in node.attrs and DEFAULT_FILLS.get(node.dtype.str[1:]) == node.fillvalue
    )


def _dense(path: str, name: str, order: str | None = None) -> OnDisk:
    where = f"{path}:{printable(name)}"
    with opened(path, name) as node:
        shape, dtype = matrix_shape(node.shape, where), working_dtype(node.dtype, where)
        stored_in(node, where)
        if "MATLAB_class" in node.attrs:
            order = "column-major"
        elif _word(node, "encoding-type") == "array":
            order = "row-major"
        transposed = order == "column-major" and node.ndim == 2
        array = OnDisk(
            where,
            shape[::-1] if transposed else shape,
            dtype,
            partial(opened, path, name),
            flat=node.ndim < 2,
            transposed=transposed,
            chunks=matrix_shape(node.chunks or (), where),
        )
        if order is None:
            array.unsure_axes = [axis[0].name if len(axis) else "" for axis in node.dims]
        attributes = {key: node.attrs[key] for key in PACKING if key in node.attrs}
        if _is_netcdf(node) and (fill := DEFAULT_FILLS.get(node.dtype.str[1:])):
            attributes.setdefault("_FillValue", np.array(fill, node.dtype))
        is_scaled = scaling(attributes, where) != (1, 0)
        if node.dtype.names and is_scaled:
            raise InputError(f"{where}: holds records, which scale_factor cannot be applied to")
        if attributes and not node.dtype.names:
            array.unpack = partial(unpack, attributes, where)
            array.nan_means = "NaN, or marked as missing"
            array.dtype = np.result_type(dtype, np.float64) if is_scaled else dtype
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
    if layout == "csr":
        return CompressedRows(where, shape, data, indices, starts)
    return CompressedRows(where, shape[::-1], data, indices, starts).flipped()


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
    path: str, order: str | None, group: Any, prefix: str, seen: set[Any]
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
            yield from _variables(path, order, node, f"{name}/", seen | {node.id})
        elif getattr(node, "shape", None) is not None and node.dtype.kind not in "OSU":
            kind, is_axis = _word(node, "MATLAB_class"), _word(node, "CLASS") == "DIMENSION_SCALE"
            if is_axis and _word(node, "NAME").startswith(_MERE_DIMENSION):
                continue
            if not kind or (kind.startswith(_MATLAB_NUMBERS) and "MATLAB_empty" not in node.attrs):
                sizes = node.shape[::-1] if kind else node.shape
                shown = prefix + key.removeprefix(NAMED_AS_DIMENSION)
                yield shown, Variable(sizes, partial(_dense, path, name, order), is_axis)


def linked_files(path: str) -> Iterator[str]:
    """The files in which the datasets of this one keep their numbers."""
    with opened(path) as root:
        nodes, seen = [root], set()
        for node in nodes:
            if hasattr(node, "keys") and node.id not in seen:
                seen.add(node.id)
                nodes += map(node.get, node)
            elif hasattr(node, "is_virtual"):
                with suppress(InputError):  # the reader will say what is wrong
                    yield from stored_in(node, path)


def _check_order(selection: Selection, contents: Contents) -> None:
    """Refuse a matrix that may have been stored as its transpose, unless that would show.

    It shows if b or A must fit the sides, and these differ in length or, in netCDF, in name.
    """
    b = None if selection.b_given or selection.b_column else contents.b
    for array in filter(None, (contents.A, b)):
        axes, (rows, columns) = array.unsure_axes, array.shape
        if axes is None or array.flat or not min(array.shape):
            continue
        if rows != columns:
            is_settled = bool(selection.vector or selection.b_given or b)
        else:
            is_named = b is not None and all(axes) and b.unsure_axes == axes[:1] != axes[1:]
            is_settled = is_named or (rows <= _LARGEST_COMPARED and is_symmetric(array))
        if not is_settled:
            raise InputError(
                f"{array.where}: may be stored as its transpose, as Fortran, Julia and R do; give "
                f"it as {array.where}:column-major if so, or as {array.where}:row-major if it is "
                "as h5dump shows it"
            )


def read(selection: Selection) -> Contents:
    """Open the wanted datasets of an HDF5 file. ``FILE:NAME:column-major`` transposes them."""
    name, _, last = (selection.name or "").rpartition(":")
    order = last if last in _ORDERS else None
    if order:
        selection = selection._replace(name=name or None)
    with opened(selection.path) as root:
        variables = dict(_variables(selection.path, order, root, "", {root.id}))
    _check_order(selection, contents := choose(selection, variables))
    return contents
