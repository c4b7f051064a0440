"""Refuse a generated system that the ranks cannot hold, before any of it is made."""

from __future__ import annotations

import argparse

from dkz_mpi import problems
from dkz_mpi.cli import demo
from dkz_mpi.comm.world import World
from dkz_mpi.options import Setup
from dkz_mpi.tree.tree import Tree

# The least that any method needs, so that nothing is refused which could be solved.
_ROW_BYTES, _UNKNOWN_BYTES = 24, 24
_UNCHECKED_BYTES = 1 << 24  # the demo is not to pay for looking up the limits


def check_generated(args: argparse.Namespace, setup: Setup, world: World) -> None:
    """Raise `InputError` unless each host has room for its ranks' shares. Collective."""
    if args.a is not None:
        return
    if args.problem is None:
        name, system = "the demo", problems.demo(demo.size(setup), world)
    else:
        name, system = f"--problem {args.problem}", problems.named(args.problem, world)
    (equations, unknowns), recipe = system.shape, system.recipe
    nodes = len(setup.tree) if isinstance(setup.tree, Tree) else setup.nodes or world.size
    holders, here = min(world.size, nodes, equations), world.ranks_here
    rows = (recipe.stored_bytes + _ROW_BYTES * equations) // holders
    # A chunk's scratch space is given back before the solver makes its vectors.
    mine = rows + max(recipe.scratch_bytes, _UNKNOWN_BYTES * unknowns // world.size)
    if mine * world.size < _UNCHECKED_BYTES:
        return
    from dkz_mpi.memory import require_memory

    whose = "this host's share of " if world.size > 1 else ""
    with world.together():
        require_memory(
            mine,
            f"{name}: {whose}{equations:,} equations in {unknowns:,} unknowns",
            "make it smaller, or spread it over more hosts",
            neighbours=mine * (min(here, holders) - 1),
        )
