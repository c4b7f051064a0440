"""This rank's view of the `Stage` tree: its blocks of rows, and the columns on each edge."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.rows import columns as column_sets
from dkz_mpi.rows.block import Block
from dkz_mpi.rows.block_sweeper import BlockSweeper
from dkz_mpi.rows.columns import Columns, Places
from dkz_mpi.rows.matrix_free import OperatorBlock
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.rows.sweeper import RowSweeper, Sweeper
from dkz_mpi.tree.stages import NO_NODE, Stage
from dkz_mpi.tree.tree import children_of


class Forest:
    """One tree of stages, or several. ``blocks`` has the rows of this rank's stages, by index."""

    def __init__(self, world: World, stages: Sequence[Stage], blocks: dict[int, Block]) -> None:
        self.world, self.stages, self.blocks = world, stages, blocks
        self.sweepers = {
            index: _sweeper(block) for index, block in blocks.items() if not block.is_penalty
        }
        self.children = children_of([stage.parent for stage in stages])
        self.depths = [0] * len(stages)
        for index, stage in enumerate(stages):
            self.depths[index] = self.depths[stage.parent] + 1 if stage.parent >= 0 else 0
        self.height = max(self.depths) + 1
        self.local = sorted(
            (index for index, stage in enumerate(stages) if stage.rank == world.rank), key=self.turn
        )
        self.columns: dict[int, Columns] = {}
        """The columns that each subtree touches, for this rank's stages and their children."""
        self.places: dict[int, Places] = {0: slice(None)}
        """For each child of this rank's stages: where its columns are in its parent's vector."""

    def turn(self, index: int) -> tuple[bool, int, int]:
        """A stage's key in the order of work. Leaves come last, when all estimates are sent."""
        return not self.children[index], self.depths[index], index

    def gather_columns(self, unknowns: int) -> None:
        """Tell each stage which columns its children's subtrees touch. Collective."""
        world, stages, columns = self.world, self.stages, self.columns
        # Every rank takes the edges in the same order, children first, so blocking is safe.
        for index in reversed(range(len(stages))):
            stage = stages[index]
            if stage.rank == world.rank:
                sets = [columns[child] for child in self.children[index]]
                if index in self.blocks:
                    sets.append(self.blocks[index].columns)
                columns[index] = column_sets.union(sets, unknowns)
            above = stages[stage.parent].rank if stage.parent >= 0 else stage.rank
            if stage.rank == world.rank != above:
                _send_columns(world, columns[index], above)
            elif above == world.rank != stage.rank:
                columns[index] = _receive_columns(world, stage.rank)

    def settle(self) -> None:
        """Number each block's columns as its stage's vector does. ``columns`` are then final."""
        for index in self.local:
            for child in self.children[index]:
                self.places[child] = column_sets.positions(self.columns[child], self.columns[index])
        for index, block in self.blocks.items():
            block.restrict(self.columns[index])

    def below(self, tops: Sequence[Sequence[int]]) -> Forest:
        """Return a forest whose tree k has the sibling stages ``tops[k]``, under an empty root."""
        old = [max(self.stages[group[0]].parent, 0) for group in tops]  # a lone root is its own
        stages = [replace(self.stages[i], parent=-1, rows=range(0), weight=None) for i in old]
        pending = [(top, root) for root, group in enumerate(tops) for top in group]
        for index, parent in pending:
            pending += [(child, len(stages)) for child in self.children[index]]
            stages.append(replace(self.stages[index], parent=parent))
            old.append(index)
        members = list(enumerate(old))[len(tops) :]
        part = Forest(
            self.world, stages, {k: self.blocks[i] for k, i in members if i in self.blocks}
        )
        part.sweepers = {k: self.sweepers[i] for k, i in members if i in self.sweepers}
        part.columns = {k: self.columns[i] for k, i in enumerate(old) if i in self.columns}
        part.places = {k: self.places[i] for k, i in members if i in self.places}
        return part

    def with_leaf(self, block: Block) -> Forest:
        """Return a copy with one more block, as a leaf of this rank's root.

        The root must already touch the block's columns. So no other rank needs to know of it.
        """
        root, index = self.local[0], len(self.stages)
        stage = Stage(
            root, self.world.rank, range(block.start, block.start + block.rows), NO_NODE, None
        )
        forest = Forest(self.world, [*self.stages, stage], {**self.blocks, index: block})
        forest.sweepers, forest.columns = self.sweepers, {**self.columns, index: block.columns}
        places = column_sets.positions(block.columns, self.columns[root])
        forest.places = {**self.places, index: places}
        block.restrict(block.columns)
        return forest

    def name(self, index: int) -> str:
        """Name a stage for an error message."""
        stage = self.stages[index]
        rank = self.world.name(stage.rank)
        return rank if stage.node == NO_NODE else f"node {stage.node} ({rank})"


def _sweeper(block: Block) -> Sweeper:
    if isinstance(block, OperatorBlock):
        return BlockSweeper(block)
    assert isinstance(block, StoredBlock)
    return RowSweeper(block)


def _send_columns(world: World, columns: Columns, rank: int) -> None:
    start = columns.start if isinstance(columns, range) else -1
    world.send(np.array([start, len(columns)], np.int64), rank)
    if not isinstance(columns, range):
        world.send(columns.astype(np.int64, copy=False), rank)


def _receive_columns(world: World, rank: int) -> Columns:
    header = np.empty(2, np.int64)
    world.receive(header, rank)
    start, count = header.tolist()
    if start >= 0:
        return range(start, start + count)
    columns = np.empty(count, np.int64)
    world.receive(columns, rank)
    return columns
