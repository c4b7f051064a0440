"""Gather and scatter vectors of which each rank holds one block: at once, or block by block."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.system import Array, even_counts, share

_MOST_COUNTED = 2**31 - 1  # bytes; MPI before 4.0 counts in 32 bits


def cut(x: Array, ranks: int) -> dict[int, Array]:
    """Views of each rank's block of a whole vector."""
    return dict(enumerate(np.array_split(x, ranks)))


def whole(world: World, length: int, block: Array) -> Array:
    """A new array with all the blocks, on every rank. Collective."""
    x = np.empty((length, *block.shape[1:]), block.dtype)
    mine = share(length, world.size, world.rank)
    x[mine.start : mine.stop] = block
    if world.size > 1 and x.nbytes <= _MOST_COUNTED:
        sizes = [count * x[:1].nbytes for count in even_counts(length, world.size)]
        world.allgather_in_place(x, sizes)
    elif world.size > 1:
        for rank, part in cut(x, world.size).items():
            world.broadcast_array(part, rank)
    return x


def fetch(world: World, length: int, block: Array, rank: int, root: int) -> Array:
    """Bring the block of ``rank`` to ``root``, which gets it back. Other ranks do nothing."""
    if rank == root or world.rank not in (rank, root):
        return block
    # The root asks first. Otherwise MPI might keep every rank's block for it at once.
    if world.rank == rank:
        world.receive(np.empty(1, bool), root)
        world.send(np.ascontiguousarray(block), root)
        return block
    other = np.empty((len(share(length, world.size, rank)), *block.shape[1:]), block.dtype)
    world.send(np.ones(1, bool), rank)
    world.receive(other, rank)
    return other


def collect(
    world: World, length: int, block: Array, root: int, consume: Callable[[Iterator[Array]], None]
) -> None:
    """Have ``root`` pass the blocks, in order, to ``consume``. Collective, even if that fails."""
    if world.rank != root:
        fetch(world, length, block, world.rank, root)
        return
    blocks = (fetch(world, length, block, rank, root) for rank in range(world.size))
    try:
        consume(blocks)
    finally:
        for _ in blocks:
            pass


def deal(
    world: World, length: int, block: Array, root: int, fill: Callable[[Array], None] | None
) -> None:
    """Have ``root`` ``fill`` each rank's ``block``, in order. Collective, even if that fails."""
    if world.rank != root:
        world.receive(block, root)
        world.agree(None)
        return
    error = None
    for rank in range(world.size):
        part = block
        if rank != root:
            part = np.empty((len(share(length, world.size, rank)), *block.shape[1:]), block.dtype)
        try:
            if fill and error is None:
                fill(part)
        except Exception as caught:  # the other ranks still wait for their blocks
            error = caught
        if rank != root:
            world.send(part, rank)
    world.agree(error)


def scatter(world: World, length: int, block: Array, root: int, x: Array | None) -> Array:
    """Fill and return each rank's ``block`` of the whole ``x``, which ``root`` has. Collective."""
    is_sender = world.rank == root and x is not None
    outgoing = cut(np.ascontiguousarray(x, block.dtype), world.size) if is_sender else {}
    world.swap(outgoing, {root: block})
    return block
