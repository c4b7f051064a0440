"""A given as a list of matrices or operators, which stand one below the other."""

from __future__ import annotations

from typing import Any

from dkz_mpi.errors import InputError
from dkz_mpi.inputs import labels
from dkz_mpi.inputs.arrays import OperatorList, as_rows, is_operator
from dkz_mpi.inputs.matrices import stack


def is_list_of_blocks(A: Any) -> bool:
    """Whether A is a list of things with two dimensions, and not a list of rows."""
    return isinstance(A, list | tuple) and any(len(getattr(a, "shape", ())) == 2 for a in A)


def stacked(blocks: Any, keeps_blocks: bool) -> Any:
    """Return one matrix, or an `OperatorList` if there is an operator or it ``keeps_blocks``."""
    from scipy.sparse.linalg import LinearOperator

    if any(len(getattr(block, "shape", ())) != 2 for block in blocks):
        raise InputError("A is a list of matrices or operators, so each must have 2 dimensions")
    if any(labels.names_of(block, 1) for block in blocks):
        raise InputError("A is a list with data frames, whose labels would be lost; join them")
    checked = [as_rows(block, f"A[{k}]") for k, block in enumerate(blocks)]
    for k, block in enumerate(checked):
        if block.shape[1] != checked[0].shape[1]:
            raise InputError(
                f"A[{k}] has {block.shape[1]} columns, but A[0] has {checked[0].shape[1]}"
            )
    checked = [block for block in checked if block.shape[0]] or checked[:1]
    if not (checked[0].shape[0] and (keeps_blocks or any(map(is_operator, checked)))):
        return stack(checked)

    def as_operator(M: Any) -> Any:
        if is_operator(M):
            return M
        return LinearOperator(M.shape, M.dot, lambda y: (y.conj() @ M).conj(), dtype=M.dtype)

    return OperatorList(list(map(as_operator, checked)))
