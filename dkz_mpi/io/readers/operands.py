"""Make A, b or another vector of what a file holds: shapes, orientation, the column that is b."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import quoted
from dkz_mpi.io.readers.contents import RIGHT_SIDES, Contents, Selection
from dkz_mpi.io.readers.detect import open_file, split_name
from dkz_mpi.io.readers.stored import check_width
from dkz_mpi.memory import require_memory
from dkz_mpi.phrases import plural, printable
from dkz_mpi.system import Array, Matrix


def dense_columns(block: Matrix, where: str) -> Array:
    """Vectors side by side as a dense array, which is flat if there is just one."""
    if not isinstance(block, np.ndarray):
        rows, columns = block.shape
        require_memory(rows * columns * block.dtype.itemsize, f"{where}: {rows} x {columns} values")
        block = block.toarray()
    return block.reshape(-1) if block.shape[1] == 1 else block


def is_one_vector(shapes: Sequence[tuple[int, int]], length: int) -> bool:
    """Whether files of these shapes stack to one vector, and not to ``length`` rows of several."""
    shapes = [shape for shape in shapes if min(shape)]
    if any(min(shape) > 1 for shape in shapes):
        return False
    return sum(map(max, shapes)) == length or sum(rows for rows, _ in shapes) != length


def as_column(contents: Contents) -> Contents:
    """A row or a column, as a column."""
    vector, names = contents.A, contents.columns
    rows, columns = vector.shape
    if columns == 1 or not rows:
        return contents
    if rows == 1:
        return replace(contents, A=vector.flipped(), columns=None)
    hint = f"; name one, as in {vector.where}:{printable(names[-1])}" if names else ""
    raise InputError(
        f"{vector.where}: is {rows} x {columns}, but a vector is one row or column{hint}"
    )


def check_length(
    b: str, shape: tuple[int, int], a: str, of_a: tuple[int, int], name: str = "b"
) -> None:
    """Raise `InputError` unless the file ``b``, which holds ``name``, has as many rows as ``a``."""
    rows = of_a[0]
    if shape[0] == rows:
        return
    found = f"has {plural(shape[0], 'entry', 'entries')}"
    hint = "; each right-hand side must be a column, so transpose it" * (shape[1] == rows > 1)
    if shape[1] > 1:
        found = f"is {shape[0]} x {shape[1]}"
    if of_a[1] == 3 and shape[0] < rows - 1 and not hint:
        hint = "; if that is a table of entries, pass --triplets"
    raise InputError(f"{b}: {name} {found}, but {a} has {plural(rows, 'row')}{hint}")


def check_one_b(b: str | None, b_column: str | None) -> None:
    """Raise `InputError` if both name a right-hand side."""
    if b is not None and b_column is not None:
        raise InputError(
            f"both {b} and --b-column give b; drop one, or write {b}:{b_column} for a column of B"
        )


def select_matrix(a: str, b: str | None, weights: str | None = None, **how: Any) -> Selection:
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
    contents.A, contents.b = A.split_column(A.shape[1] - 1)
    contents.side_names = contents.columns and contents.columns[-1:]
    contents.columns = contents.columns and contents.columns[:-1]
    contents.notes.append(f"{A.where}: b is column {A.shape[1]}")


def _fit_b(contents: Contents, path: str) -> None:
    """Make the right-hand side that came with A a column of the right length."""
    b, rows = contents.b, contents.A.shape[0]
    if b is None:
        return
    if not contents.every_side:
        if b.shape[0] == rows and b.shape[1] > 1:
            contents.notes.append(
                f"{b.where}: has {b.shape[1]} right-hand sides; took the first; to solve for all, "
                f"give {b.where if b.where.startswith(f'{path}:') else path} as B"
            )
            b = b.split_column(0)[1]
        contents.b = b = as_column(Contents(b)).A
    check_length(b.where, b.shape, contents.A.where, contents.A.shape)


def _doubt_b(contents: Contents, selection: Selection) -> None:
    """A table is seldom all of A, so one that comes with no b has likely lost a flag."""
    if contents.b is None and not selection.b_given:
        named = [name for name in contents.columns or [] if name.lower() in ("b", "rhs", "y")]
        contents.warnings.append(
            f"{contents.A.where}: no right-hand side was given, so all its columns of numbers are "
            f"part of A; if one of them is b, pass --b-column {named[0] if named else 'NAME'}"
        )


def as_matrix(contents: Contents, selection: Selection, *, partial: bool = False) -> Contents:
    """A file's contents as A, with the b that it carries unless another is given.

    A ``partial`` file is one site's. It may have no rows, and a flat array in it is one equation.
    """
    A = contents.A
    if A.flat and not partial:
        raise InputError(f"{A.where}: holds a vector, but A must be a matrix; A comes before B")
    if A.flat:
        contents.A = A = A.flipped()
    if contents.table is not None:
        _doubt_b(contents, selection)
    elif selection.b_column is not None:
        if A.shape[1]:
            _take_last_column(contents, selection.b_column)
    elif contents.b is not None and selection.b_given:
        contents.notes.append(f"{contents.b.where}: this right-hand side gives way to B")
        contents.b = None
    elif contents.b is not None:
        contents.notes.append(f"b is the right-hand side stored in {contents.b.where}")
    rows, columns = contents.A.shape
    if not (selection.flags.is_model or (columns and (rows or partial))):
        raise InputError(f"{A.where}: A is {rows} x {columns}, so there is no system to solve")
    check_width(columns, A.where)
    _fit_b(contents, selection.path)
    return contents


def open_vectors(spec: str, usual: tuple[str, ...] = RIGHT_SIDES, **how: Any) -> Contents:
    """A vector, or several side by side, from ``file`` or ``file:name``, as it lies in the file.

    Of a file that holds a system, it is b. ``usual`` and ``how`` are fields of a `Selection`.
    """
    contents = open_file(Selection(*split_name(spec), vector=True, usual=usual, **how))
    return replace(contents, A=contents.b or contents.A, b=None)
