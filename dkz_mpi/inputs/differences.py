"""The differences between neighbours on a grid, as a penalty that each rank makes its part of."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.inputs.matrices import csr
from dkz_mpi.inputs.values import listed, whole
from dkz_mpi.system import Array, Matrix

WORD = "differences:"
_HIGHEST_ORDER = 20


class Differences:
    """What `differences` returns. ``L @ x``, ``L.T``, ``tocsr`` and ``toarray`` make it whole."""

    dtype, ndim = np.dtype(float), 2

    def __init__(self, grid: tuple[int, ...], order: int) -> None:
        self.grid, self.order, unknowns = grid, order, math.prod(grid)
        self.shape = sum(unknowns // size * max(size - order, 0) for size in grid), unknowns

    def __repr__(self) -> str:
        return f"differences({self.grid}, order={self.order})"

    def check(self, unknowns: int) -> None:
        """Raise `InputError` unless the grid has so many points."""
        if self.shape[1] != unknowns:
            grid = " x ".join(map(str, self.grid))
            raise InputError(
                f"penalty is for a grid of {grid}, with {self.shape[1]} points, but A has "
                f"{unknowns} columns"
            )

    def starting_in(self, part: range) -> Matrix:
        """Return the rows whose first unknown is in ``part``, axis by axis."""
        numbers, steps = np.arange(part.start, part.stop), range(self.order + 1)
        columns, stride = [], self.shape[1]
        for size in self.grid:
            stride //= size
            line = stride * size
            firsts = numbers[numbers - numbers // line * line < line - stride * self.order]
            columns.append(np.stack([firsts + stride * k for k in steps], axis=1).reshape(-1))
        indices = np.concatenate(columns)
        stencil = np.diff(np.eye(len(steps)), self.order, axis=0)[0]
        rows = len(indices) // len(steps)
        return csr(np.tile(stencil, rows), indices, len(steps) * np.arange(rows + 1), self.shape[1])

    @cached_property
    def _whole(self) -> Any:
        return self.starting_in(range(self.shape[1]))

    def tocsr(self) -> Any:
        """Return the whole matrix, as a SciPy CSR array."""
        return self._whole.copy()

    def toarray(self) -> Array:
        """Return the whole matrix, as a dense array."""
        return np.asarray(self._whole.toarray())

    @property
    def T(self) -> Any:
        """The transpose of the whole matrix."""
        return self.tocsr().T

    def __matmul__(self, x: Any) -> Any:
        return self._whole @ x


def differences(shape: int | Sequence[int], order: int = 1) -> Differences:
    """The differences along each axis of a grid, to pass as ``penalty``.

    With ``damp`` they keep x smooth, and with ``l1`` they give total variation. Every rank may
    pass them. They count once, and each rank makes only its own part.

    >>> differences(3).toarray()
    array([[-1.,  1.,  0.],
           [ 0., -1.,  1.]])

    Args:
        shape: The points along each axis. x runs through them in C order, as ``ravel`` does.
        order: 1 for the differences of neighbours, 2 for second differences, and so on.
    """
    sizes = [shape] if isinstance(shape, Real) else listed(shape, "shape")
    grid = tuple(int(whole(size, "each size of a grid", 1)) for size in sizes)
    if (order := int(whole(order, "order", 1))) > _HIGHEST_ORDER:
        raise InputError(f"order must be at most {_HIGHEST_ORDER}, not {order}")
    if max(grid, default=0) <= order:
        raise InputError(f"a grid of shape {grid} has no differences of order {order}")
    return Differences(grid, order)


def parse(text: str) -> Differences:
    """Read the command's ``differences:128x128`` or ``differences:500,order=2``."""
    found = re.fullmatch(rf"{WORD}(\d{{1,18}}(?:[xX]\d{{1,18}})*)(?:,order=(\d{{1,9}}))?", text)
    if not found:
        raise InputError(
            f"--penalty {text}: give a grid, as in differences:128x128 or differences:500,order=2"
        )
    return differences([int(size) for size in found[1].lower().split("x")], int(found[2] or 1))
