"""Make A, b or another vector of what a file holds: shapes, orientation, the column that is b."""

from __future__ import annotations

import os
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import quoted
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.detect import split_name
from dkz_mpi.io.readers.stored import Stored, check_width
from dkz_mpi.io.selection import Selection
from dkz_mpi.memory import require_memory
from dkz_mpi.phrases import plural
from dkz_mpi.system import Array, Matrix


def dense_columns(block: Matrix, where: str) -> Array:
    """Vectors side by side as a dense array, which is flat if there is just one."""
    if not isinstance(block, np.ndarray):
        rows, columns = block.shape
        require_memory(rows * columns * block.dtype.itemsize, f"{where}: {rows} x {columns} values")
        block = block.toarray()
    return block.reshape(-1) if block.shape[1] == 1 else block


def is_one_vector(shapes: Collection[tuple[int, int]], length: int) -> bool:
    """Whether files of these shapes stack to one vector, and not to ``length`` rows of several."""
    shapes = [shape for shape in shapes if min(shape)]
    if any(min(shape) > 1 for shape in shapes):
        return False
    return sum(map(max, shapes)) == length or sum(rows for rows, _ in shapes) != length


def as_column(vector: Stored) -> Stored:
    """A row or a column, as a column."""
    rows, columns = vector.shape
    if columns == 1 or not rows:
        return vector
    if rows == 1:
        return vector.flipped()
    raise InputError(
        f"{vector.where}: is {rows} x {columns}, but a vector is one row or column; "
        "in a table, name one, as in FILE:NAME"
    )


def check_length(
    b: str, shape: tuple[int, int], a: str, of_a: tuple[int, int], name: str = "b"
) -> None:
    """Raise `InputError` unless the file ``b``, which holds ``name``, has as many rows as ``a``."""
    rows = of_a[0]
    if shape[0] == rows:
        return
    found, hint = f"has {plural(shape[0], 'entry', 'entries')}", ""
    if shape[1] > 1:
        found = f"is {shape[0]} x {shape[1]}"
    if shape[1] == rows > 1:
        hint = "; each right-hand side must be a column, so transpose it"
    elif shape[0] == of_a[1]:
        hint = "; A may be transposed: for HDF5 from Fortran, Julia or R, write FILE:column-major"
    if of_a[1] == 3 and shape[0] < rows - 1:
        hint = "; if that is a table of entries, pass --triplets"
    raise InputError(f"{b}: {name} {found}, but {a} has {plural(rows, 'row')}{hint}")


def select_matrix(a: str, b: str | None, weights: str | None, **how: Any) -> Selection:
    """What to ask of the file ``a``, whose columns the other two may name."""
    (path, name), taken = split_name(a), {}
    for role, spec in (("b", b), ("weights", weights)):
        other, column = split_name(spec or "")
        with suppress(OSError):
            if column is not None and os.path.samefile(path, other):
                taken[role] = column
    how |= {"b_given": b is not None, "weights_given": weights is not None}
    return Selection(path, name, taken=taken, **how)


def _take_last_column(contents: Contents, name: str) -> None:
    """Only tables have names for their columns, and their reader has seen to those."""
    A = contents.A
    if contents.first_index is not None:
        raise InputError(f"{A.where}: its labels are b, so drop --b-column, or give a file B")
    if name.lower() != "last":
        raise InputError(
            f"{A.where}: has no header to name a column {quoted(name)}; 'last' needs none"
        )
    contents.A, contents.b = A.split_last_column()
    contents.side_names = contents.columns and contents.columns[-1:]
    contents.columns = contents.columns and contents.columns[:-1]
    contents.notes.append(f"{A.where}: b is column {A.shape[1]}")


def as_matrix(contents: Contents, selection: Selection, *, partial: bool) -> Contents:
    """A file's contents as A, with the b that it carries unless another is given.

    A ``partial`` file is one site's. It may have no rows, and a flat array in it is one equation.
    """
    A = contents.A
    if A.flat and not partial:
        raise InputError(f"{A.where}: holds a vector, but A must be a matrix; A comes before B")
    if A.flat:
        contents.A = A = A.flipped()
    if selection.b_column is not None:
        if A.shape[1]:
            _take_last_column(contents, selection.b_column)
    elif contents.b is not None and selection.b_given:
        contents.notes.append(f"{contents.b.where}: this right-hand side gives way to B")
        contents.b = None
    elif contents.b is not None:
        contents.notes.append(f"b is the right-hand side stored in {contents.b.where}")
    rows, columns = contents.A.shape
    if not (columns and (rows or partial)):
        raise InputError(f"{A.where}: A is {rows} x {columns}, so there is no system to solve")
    check_width(columns, A.where)
    if (b := contents.b) is not None:
        if is_one_vector([b.shape], rows):
            contents.b = b = as_column(b)
        check_length(b.where, b.shape, A.where, contents.A.shape)
    return contents
