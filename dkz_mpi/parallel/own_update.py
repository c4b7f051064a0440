"""Run the caller's ``node_update`` in place of the paper's, on the nodes that this rank hosts."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dkz_mpi import kaczmarz
from dkz_mpi.errors import InputError
from dkz_mpi.inputs import callers
from dkz_mpi.kaczmarz import Node
from dkz_mpi.node_update import NodeData, NodeUpdate
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.system import Array
from dkz_mpi.tree.layout import Layout
from dkz_mpi.tree.stages import Stage


class OwnUpdate:
    """For one solve. Each node must be one stage, whose vectors have all the unknowns.

    If the ``function`` fails, its node hands on NaN, which ends the iteration. The node's block
    keeps the failure until all ranks can be told.
    """

    def __init__(self, function: NodeUpdate, layout: Layout, stages: dict[Node, Stage]) -> None:
        self._function, self._layout, self._stages = function, layout, stages
        self._errstate = np.geterr()
        self._data: dict[Node, NodeData] = {}
        self.iteration = 0

    def update(self, node: Node) -> Array:
        """``x_v = function(x_u, v)``. A node without equations hands x_u on."""
        node.x[...] = node.received
        if node.rows is None or not np.isfinite(node.received).all():
            return node.x
        try:
            data = self._data_of(node)
            if len(data.b):
                node.x[...] = self._called(node.received.copy(), data)
        except Exception as error:
            node.rows.block.failure = error
            node.x.fill(np.nan)
        return node.x

    def finish(self, node: Node) -> None:
        """`kaczmarz.take_step`, but a leaf with one equation has already been over-relaxed."""
        if self._is_single_leaf(node):
            node.x[...] = (self._stages[node].weight or 1.0) * (node.x - node.received)
        else:
            kaczmarz.take_step(node)

    def _is_single_leaf(self, node: Node) -> bool:
        stage = self._stages[node]
        return len(stage.rows) == 1 and not self._layout.tree.children[stage.node]

    def _data_of(self, node: Node) -> NodeData:
        """Rows of weight 0 are left out."""
        assert node.rows is not None
        assert node.b is not None
        stage, block = self._stages[node], node.rows.block
        assert isinstance(block, StoredBlock)
        counted = slice(None) if block.scales is None else np.flatnonzero(block.scales)
        if node not in self._data:
            ((_, A),) = block.chunks(block.rows)
            is_leaf = not self._layout.tree.children[stage.node]
            self._data[node] = NodeData(stage.node, _read_only(A[counted]), node.b, 0, is_leaf, 0)
        omega = float(node.rows.omega)
        if self._is_single_leaf(node):
            omega *= node.weight / (stage.weight or 1.0)
        b = _read_only(node.b[counted])
        return replace(self._data[node], b=b, omega=omega, iteration=self.iteration)

    def _called(self, x: Array, data: NodeData) -> Array:
        place = f"node_update on node {data.number}, in iteration {data.iteration},"
        try:
            with np.errstate(**self._errstate):
                returned = callers.call(self._function, x, data)
            estimate = np.asarray(returned)
        except Exception as error:
            if not isinstance(cause := callers.unwrapped(error), Exception):
                raise  # such as KeyboardInterrupt
            raise InputError(f"{place} raised {callers.described(error)}") from cause
        if estimate.shape != x.shape or estimate.dtype.kind not in "biufc":
            what = f"the shape {estimate.shape}" if estimate.ndim else type(returned).__name__
            raise InputError(f"{place} returned {what}, and not a vector of {len(x)} numbers")
        if estimate.dtype.kind == "c" and x.dtype.kind != "c":
            raise InputError(f"{place} returned complex numbers, but the unknowns are real")
        if not np.isfinite(estimate).all():
            raise InputError(f"{place} returned NaN or infinity")
        return estimate


def _read_only(given: Any) -> Any:
    """Protect a view or a copy of ours, dense or sparse, from being written to."""
    array = given if isinstance(given, np.ndarray) else given.data
    array.flags.writeable = False
    return given
