"""From a rank's matrices, weights and penalty to the blocks of its stages."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.inputs.arrays import OperatorList, double, is_operator, real_rows
from dkz_mpi.inputs.matrices import csr
from dkz_mpi.options import Setup
from dkz_mpi.parallel.forest import Forest
from dkz_mpi.relaxation.row_order import SMALL
from dkz_mpi.rows.block import Block, RowOrigin
from dkz_mpi.rows.columns import Columns, as_array
from dkz_mpi.rows.matrix_free import OperatorBlock
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.system import Array
from dkz_mpi.tree.layout import Layout, consecutive
from dkz_mpi.tree.stages import NO_NODE, Stage, leaf_stages, stages_of


class Equations(NamedTuple):
    """This rank's checked input. There is a matrix, and perhaps weights, for each of its ranges.

    If they are ``expendable``, sparse matrices have their columns renumbered in place.
    """

    matrices: Sequence[Any]
    unknowns: int
    weights: Sequence[Array] | None = None
    penalty: Any = None
    expendable: bool = False


class Placement:
    """Which rank and stage each row of A and of the penalty has. Making one is collective.

    With ``real``, each equation becomes two, and ``layout`` counts those. The penalty's rows follow
    all of A's, on stages of their own that take part in products only.
    """

    def __init__(
        self, world: World, layout: Layout, equations: Equations, setup: Setup, is_traced: bool
    ) -> None:
        real = setup.real
        self._world, self._equations = world, equations
        self._parts = 2 if real else 1
        self.layout = _doubled(layout) if real else layout
        self.equations = sum(self.layout.counts)
        penalty, matrices = equations.penalty, equations.matrices
        self._penalty_parts = self._parts if penalty is not None and _is_complex(penalty) else 1
        mine = (
            None if penalty is None else self._penalty_parts * penalty.shape[0],
            any(map(is_operator, [*matrices, penalty])),
            any(map(_is_complex, matrices)),
            setup.node_update is not None,
        )
        counts, operators, complexes, own_updates = zip(*world.allgather(mine), strict=True)
        self.is_stored, self.was_complex = not any(operators), any(complexes)
        if any(own_updates):
            _check_for_node_update(layout, own_updates, self.is_stored)
        self.is_observed = is_traced or any(own_updates)
        """Whether the caller sees each node's estimate."""
        self.has_penalty = any(count is not None for count in counts)
        self.penalty_rows = sum(filter(None, counts))
        spans = consecutive([self.equations, *(count or 0 for count in counts)])[1:]
        self._penalties = {rank: span for rank, span in enumerate(spans) if span}
        # For a few unknowns, a trip down the tree and up takes fewer messages than halos and sums.
        is_small = equations.unknowns < SMALL and world.size > 1 and self.is_stored
        may_choose_tree = setup.tree == "auto" and setup.nodes is None
        self.is_along_tree = (
            self.is_observed or layout.has_inner_rows or (is_small and may_choose_tree)
        )
        self._places: dict[int, tuple[int, slice]] = {}

    def forest(self, apart: Collection[int]) -> Forest:
        """This rank's view of the stages. Each node in ``apart`` opens one. Not collective."""
        layout, rank, equations = self.layout, self._world.rank, self._equations
        apart = range(len(layout.tree)) if self.is_observed else apart
        stages = (
            stages_of(layout, apart) if self.is_along_tree else leaf_stages(layout, self._penalties)
        )
        roots = {stage.rank: index for index, stage in enumerate(stages) if stage.parent < 0}
        for home, rows in self._penalties.items():
            stages.append(
                Stage(0 if self.is_along_tree else roots[home], home, rows, NO_NODE, None)
            )
        matrices, blocks = [_split(A, self._parts) for A in equations.matrices], {}
        for index, stage in enumerate(stages):
            if stage.rank != rank or not stage.rows:
                continue
            source = RowOrigin(stage.rows.start, parts=self._parts)
            if stage.node == NO_NODE:
                A, part = _split(equations.penalty, self._penalty_parts), slice(0, len(stage.rows))
                source = source._replace(first_penalty=self.equations, parts=self._penalty_parts)
            else:
                which, part = self._places[source.start] = self._locate(stage.rows)
                A = matrices[which]
                if equations.weights is not None:
                    own = slice(part.start // self._parts, part.stop // self._parts)
                    source = source._replace(
                        weights=equations.weights[which][own].repeat(self._parts)
                    )
            blocks[index] = self._block(A, range(part.start, part.stop), source)
        return Forest(self._world, stages, blocks)

    def _block(self, A: Any, part: range, source: RowOrigin) -> Block:
        if is_operator(A):
            return OperatorBlock(A.operators if isinstance(A, OperatorList) else [A], source)
        return StoredBlock(A, part, source, self._equations.expendable)

    def _locate(self, rows: range) -> tuple[int, slice]:
        """Which of this rank's ranges holds ``rows``, and where in it."""
        held = self.layout.held[self._world.rank]
        which = bisect_right(held, rows.start, key=lambda part: part.start) - 1
        return which, slice(rows.start - held[which].start, rows.stop - held[which].start)

    def own_numbers(self, rows: Array) -> Array:
        """Turn the global numbers of some of this rank's rows into positions among its rows."""
        held = self.layout.held[self._world.rank]
        starts = np.array([part.start for part in held], np.int64) // self._parts
        before = np.cumsum([0, *map(len, held)]) // self._parts
        which = starts.searchsorted(rows, "right") - 1
        return np.asarray(rows - starts[which] + before[which])

    def side_of(self, block: Block, rhs: Sequence[Array], columns: Any = ...) -> Array | None:
        """Return a block's part of some ``columns`` of b, or None for the penalty.

        ``rhs`` has an array for each of this rank's ranges of rows.
        """
        if block.is_penalty:
            return None
        which, part = self._places[block.start]
        b = rhs[which][part.start // self._parts : part.stop // self._parts]
        b = np.asarray(b[:, columns], double(b.dtype)) if b.ndim > 1 else b
        return b if self._parts == 1 else np.stack([b.real, b.imag], 1).reshape(-1, *b.shape[1:])


def _check_for_node_update(layout: Layout, passed: Sequence[bool], is_stored: bool) -> None:
    """``passed`` says which ranks have passed one. Each node needs all its rows on its own rank."""
    if not all(passed):
        raise InputError(
            f"rank {passed.index(False)} passed no node_update, but rank {passed.index(True)} did"
        )
    if not is_stored:
        raise InputError("node_update needs the rows of A, and an operator has none")
    for stage in stages_of(layout, ()):
        if stage.rows and stage.weight is None:
            raise InputError(
                f"node_update needs each node's rows on one rank, but those of node {stage.node} "
                f"lie on ranks {layout.homes[stage.node]} and {stage.rank}; give each rank whole "
                "nodes, or set the rows of the tree"
            )


def with_identity(forest: Forest, owned: Columns, first: int, unknowns: int) -> Forest:
    """Return the forest with the identity as its penalty, whose rows count from ``first``.

    Each rank has the rows of the unknowns that it owns. One that no row touches stays at x0 anyway.
    """
    numbers = np.intersect1d(as_array(owned), as_array(forest.columns[forest.local[0]]), True)
    if not len(numbers):
        return forest
    rows = csr(np.ones(len(numbers)), numbers, np.arange(len(numbers) + 1), unknowns)
    return forest.with_leaf(StoredBlock(rows, range(len(numbers)), RowOrigin(first, None, first)))


def _is_complex(A: Any) -> bool:
    return bool(np.dtype(A.dtype).kind == "c")


def _split(A: Any, parts: int) -> Any:
    """With two ``parts``, return the real and the imaginary part of each row as two rows."""
    return real_rows(A) if parts == 2 and not is_operator(A) else A


def _doubled(layout: Layout) -> Layout:
    """Return the layout in which each row has become two."""
    held = [[range(2 * rows.start, 2 * rows.stop) for rows in ranges] for ranges in layout.held]
    return replace(layout, counts=[2 * count for count in layout.counts], held=held)
