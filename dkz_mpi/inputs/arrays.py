"""Users' matrices and vectors in the forms that the kernel reads. Inputs are never written."""

from __future__ import annotations

from typing import Any

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.inputs.matrices import csr
from dkz_mpi.inputs.missing import with_nan
from dkz_mpi.system import Array, Matrix

_NOT_FINITE = "a masked entry, NaN or infinity"
_KERNEL_TYPES = tuple(map(np.dtype, (np.float32, np.float64, np.complex64, np.complex128)))


def double(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The type of double precision that holds this one."""
    return np.dtype(np.complex128 if dtype.kind == "c" else np.float64)


def _numbers(given: Any, name: str) -> Array:
    """Return an array of numbers, in which a missing entry is NaN."""
    try:
        array = with_nan(given)
        if array.dtype == object and array.ndim:
            array = array.astype(complex)
            array = array if array.imag.any() else array.real
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} is not a rectangular array of numbers: {error}") from error
    if array.dtype.kind not in "biufc":
        what = f"entries of type {array.dtype}" if array.ndim else f"a {type(given).__name__}"
        raise InputError(f"{name} must be an array of numbers, not {what}")
    return array


def _for_kernel(array: Array) -> Array:
    dtype = array.dtype if array.dtype in _KERNEL_TYPES else double(array.dtype)
    with np.errstate(over="ignore"):
        return np.require(array, dtype, ["C", "A", "E"])


class OperatorList:
    """SciPy ``operators`` with the same columns, one below the other."""

    def __init__(self, operators: list[Any]) -> None:
        self.operators = operators
        self.shape = sum(each.shape[0] for each in operators), operators[0].shape[1]
        self.dtype = np.result_type(*(each.dtype for each in operators))


def is_operator(A: Any) -> bool:
    """Whether A gives only products, as a `LinearOperator` does, and no rows."""
    has_products = hasattr(A, "matvec") or isinstance(A, OperatorList)
    return has_products and hasattr(A, "shape") and not hasattr(A, "tocsr")


def as_rows(A: Any, name: str = "A") -> Any:
    """Return A as a matrix, or as a SciPy operator. An operator of no rows is an empty matrix."""
    if not is_operator(A):
        return as_matrix(A, name)
    from scipy.sparse.linalg import aslinearoperator

    try:
        operator = aslinearoperator(A)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} cannot be used as an operator: {error}") from error
    return operator if operator.shape[0] else np.empty(operator.shape)


def as_matrix(A: Any, name: str = "A") -> Matrix:
    """A C-ordered array or a CSR array of a type the kernel takes; a copy only if it must be."""
    sparse = hasattr(A, "tocsr")
    A = A if sparse else _numbers(A, name)
    if A.shape == (0,):
        return np.empty((0, 0))
    if A.ndim != 2:
        raise InputError(f"{name} must have 2 dimensions, but its shape is {A.shape}")
    return _as_csr(A, name) if sparse else _for_kernel(A)


def _as_csr(A: Any, name: str) -> Matrix:
    if A.format == "coo" and A.dtype not in _KERNEL_TYPES:
        # Converting sums the duplicates, which could overflow a small integer type.
        A = type(A)((_for_kernel(A.data), (A.row, A.col)), shape=A.shape)
    A = A.tocsr()
    starts, entries = A.indptr, min(len(A.indices), len(A.data))
    sound = len(starts) == A.shape[0] + 1 and starts[0] == 0 and starts[-1] <= entries
    if not sound or (starts[1:] < starts[:-1]).any():
        raise InputError(f"{name} is not a valid CSR matrix: its indptr does not match its entries")
    index = np.int32 if A.indices.dtype == starts.dtype == np.int32 else np.int64
    indices = np.require(A.indices, index, ["C", "A"])
    return csr(_for_kernel(A.data), indices, starts, A.shape[1], narrow=False)


def diagonal_rows(values: Array, first: int, unknowns: int) -> Matrix:
    """The rows of a diagonal matrix, from number ``first``."""
    starts = np.arange(len(values) + 1)
    return as_matrix(csr(values, first + starts[:-1], starts, unknowns))


def real_rows(A: Matrix) -> Matrix:
    """A real copy, in which the real part of each row is followed by its imaginary part."""
    if isinstance(A, np.ndarray):
        return np.stack([A.real, A.imag], 1).reshape(2 * len(A), A.shape[1])
    counts = np.diff(A.indptr).repeat(2)
    starts, used = np.concatenate([[0], counts.cumsum()]), slice(A.indptr[-1])
    is_imaginary = np.resize([False, True], len(counts)).repeat(counts)
    values, indices = np.empty(starts[-1], A.data.real.dtype), np.empty(starts[-1], A.indices.dtype)
    for where, part in (~is_imaginary, A.data.real), (is_imaginary, A.data.imag):
        values[where], indices[where] = part[used], A.indices[used]
    return as_matrix(csr(values, indices, starts, A.shape[1]))


def _dense(given: Any, name: str) -> Array:
    return _numbers(given.toarray() if hasattr(given, "toarray") else given, name)


def _flat(vector: Array, name: str, length: int, of: str) -> Array:
    if vector.ndim > 2 or (vector.ndim == 2 and min(vector.shape) > 1):
        raise InputError(f"{name} must be one vector, but its shape is {vector.shape}")
    if vector.size != length:
        raise InputError(f"{name} has {vector.size} entries, but A has {length} {of}")
    with np.errstate(over="ignore"):
        return np.require(vector.reshape(-1), double(vector.dtype), ["C", "A", "E"])


def _refuse(bad: Array, name: str, fault: str, first: int = 0) -> None:
    if bad.any():
        row, *column = np.unravel_index(bad.argmax(), bad.shape)
        place = f"row {first + row} of column {column[0]}" if column else f"entry {first + row}"
        raise InputError(f"{name} has {fault} in {place} (counting from 0)")


def as_vector(given: Any, name: str, length: int, of: str, *, infinite: bool = False) -> Array:
    """A contiguous double-precision vector with as many entries as A has ``of`` (rows, columns)."""
    vector = _flat(_dense(given, name), name, length, of)
    bad = np.isnan(vector) if infinite else ~np.isfinite(vector)
    _refuse(bad, name, "a masked entry or NaN" if infinite else _NOT_FINITE)
    return vector


def as_columns(
    given: Any, name: str, length: int, of: str, weights: Array | None = None, first: int = 0
) -> Array:
    """One vector, as `as_vector` gives it, or several side by side, as they were given.

    Entries of weight zero may hold anything. ``first`` is the number of the first, for messages.
    """
    array = _dense(given, name)
    if array.ndim > 2:
        raise InputError(f"{name} must have 1 or 2 dimensions, but its shape is {array.shape}")
    if array.ndim < 2 or array.shape[1] < 2 or len(array) == 1 != length or not array.size:
        array = _flat(array, name, length, of)
    elif len(array) != length:
        hint = "; each vector must be a column" if array.shape[1] == length else ""
        raise InputError(f"{name} has shape {array.shape}, but A has {length} {of}{hint}")
    elif array.dtype not in _KERNEL_TYPES:
        array = _for_kernel(array)
    with np.errstate(all="ignore"):
        if np.isfinite(array.sum()):
            return array
    if weights is not None:
        array = np.where(weights.reshape(-1, *[1] * (array.ndim - 1)) > 0, array, 0)
    _refuse(~np.isfinite(array), name, _NOT_FINITE, first)
    return array


def as_weights(given: Any, rows: int, first: int = 0) -> Array:
    """Return the checked weights of so many ``rows``, which messages count from ``first``."""
    name = "row_weights"
    weights = _flat(_dense(given, name), name, rows, "rows")
    if weights.dtype.kind == "c":
        raise InputError(f"{name} must be real")
    _refuse(~np.isfinite(weights), name, _NOT_FINITE, first)
    _refuse(weights < 0, name, "a negative number", first)
    return weights


def is_vector_of(given: Any, length: int) -> bool:
    """Whether something that is yet to be checked has this many entries."""
    try:
        return len(given) == length
    except TypeError:
        return False


def is_pair(given: Any) -> bool:
    """Whether it is a tuple or a list of two things."""
    return isinstance(given, tuple | list) and len(given) == 2


def _may_be_pair_for_each(bounds: Any) -> bool:
    """Whether bounds on two unknowns are written as for SciPy's ``minimize``.

    A tuple of two lists is not: that is how its ``lsq_linear`` takes (lower, upper).
    """
    if not (is_pair(bounds) and all(map(is_pair, bounds))):
        return False
    return isinstance(bounds, list) or any(isinstance(side, tuple) for side in bounds)


def sides_of(bounds: Any) -> tuple[Any, Any]:
    """Return the lower and the upper bound of ``bounds``, yet to be checked."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's, which keeps a number as a vector
        bounds = [
            np.ravel(side)[0] if np.size(side) == 1 else side for side in (bounds.lb, bounds.ub)
        ]
    if not is_pair(bounds):
        raise InputError("bounds must be a pair (lower, upper) of numbers, vectors or None")
    return bounds[0], bounds[1]


def as_bounds(
    given: Any, length: int, of: str = "columns", first: int = 0
) -> tuple[Array, Array] | None:
    """Lower and upper bounds on ``length`` unknowns from number ``first``, or None if none binds.

    A bound that is the same for all of them is an array of no dimensions.
    """
    if given is None:
        return None
    if length == 2 and _may_be_pair_for_each(given):
        raise InputError(
            "bounds is ambiguous: it may be (lower, upper), or a pair for each of the two "
            "unknowns; write bounds=([lower0, lower1], [upper0, upper1]), a tuple of two lists, "
            "or pass a scipy.optimize.Bounds"
        )
    sides = []
    for side, name, default in zip(
        sides_of(given), ("lower", "upper"), (-np.inf, np.inf), strict=True
    ):
        name = f"the {name} bound"
        if isinstance(side, tuple | list) or (
            isinstance(side, np.ndarray) and side.ndim and side.dtype.kind == "O"
        ):
            side = [default if value is None else value for value in side]
        values = _numbers(default if side is None else side, name)
        if values.dtype.kind == "c":
            raise InputError(f"{name} must be real")
        values = as_vector(values, name, length if values.ndim else 1, of, infinite=True)
        sides.append(values[0, ...] if len(values) and values.min() == values.max() else values)
    lower, upper = np.broadcast_arrays(*sides)
    empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        j = empty.argmax()
        raise InputError(
            f"the bounds leave no value for unknown {first + j}: {lower.flat[j]} to {upper.flat[j]}"
        )
    return (sides[0], sides[1]) if np.isfinite(lower).any() or np.isfinite(upper).any() else None
