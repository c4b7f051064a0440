"""What the caller's own ``node_update`` sees of a node, and the paper's update in that form."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from dkz_mpi.inputs.arrays import as_matrix, as_vector
from dkz_mpi.inputs.values import non_negative
from dkz_mpi.rows.block import RowOrigin
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.rows.sweeper import RowSweeper
from dkz_mpi.system import Array


@dataclass(frozen=True, eq=False)
class NodeData:
    """A node of the tree, as ``node_update`` gets it. ``dataclasses.replace`` makes a variant."""

    number: int
    """Its number in the tree, from 0."""
    A: Any
    """Its own rows, with all columns. A read-only array, or CSR array if A is sparse."""
    b: Array
    """Its own entries of b. They are read-only."""
    omega: float
    """The relaxation of its rows. On a leaf with one equation, that is the over-relaxation."""
    is_leaf: bool
    """Whether it has no children."""
    iteration: int
    """The iteration that is under way, from 1."""


NodeUpdate: TypeAlias = Callable[[Array, NodeData], Any]


def kaczmarz_update(x: Any, node: NodeData) -> Array:
    """The paper's update, to wrap in a ``node_update`` of your own. It returns a new vector.

    For each row a of the node in turn, ``x += omega (b - a x) / |a|^2 conj(a)``.

    >>> def clipped(x, node):
    ...     return kaczmarz_update(x, node).clip(0, None)
    >>> clipped([0, 0], NodeData(0, [[1, -1]], [2], omega=1, is_leaf=True, iteration=1))
    array([1., 0.])
    """
    A = as_matrix(node.A, "node.A")
    rows, columns = A.shape
    x, b = as_vector(x, "x", columns, "columns"), as_vector(node.b, "node.b", rows, "rows")
    x = x.astype(np.result_type(x, b, A.dtype))
    if rows:
        block = StoredBlock(A, range(rows), RowOrigin(0))
        block.restrict(range(columns))
        sweeper = RowSweeper(block)
        sweeper.relax(np.array([non_negative(node.omega, "node.omega")]))
        sweeper.sweep(x, b.astype(x.dtype))
    return np.asarray(x)
