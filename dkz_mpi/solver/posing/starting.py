"""From the x0 and the bounds of a library call to each rank's part of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.inputs.agreement import check_same, digests
from dkz_mpi.inputs.arrays import as_bounds, as_columns, is_pair, is_vector_of, sides_of
from dkz_mpi.network import blocks
from dkz_mpi.network.ownership import Ownership
from dkz_mpi.options import Goal
from dkz_mpi.result import Measurement
from dkz_mpi.system import Array


class Start(NamedTuple):
    """Where a solve starts. Each vector is this rank's part, and a bound may be one number."""

    x0: Array | None = None
    bounds: tuple[Array, Array] | None = None
    x: Array | None = None
    """An iterate of an earlier solve from ``x0``, with the ``history`` that led to it."""
    history: Sequence[Measurement] = ()
    """With several right-hand sides: the last measurement of each."""

    def of_column(self, column: int) -> Start:
        """Where one of several right-hand sides starts."""
        x0, x = (v if v is None or v.ndim == 1 else v[:, column] for v in (self.x0, self.x))
        return Start(x0, self.bounds, x, self.history[column : column + 1])


class Wishes(NamedTuple):
    """What the ranks must know of each other's goal.

    With ``gather=False``, a vector is taken for each rank's part if any rank's has that length.
    """

    splits_x0: bool
    splits_bounds: bool
    has_any: bool
    digests: dict[str, int]

    @classmethod
    def of(cls, ownership: Ownership, goal: Goal) -> Wishes:
        owned = len(ownership.owned)

        def is_split(given: Any) -> bool:
            return not goal.gather and is_vector_of(given, owned) and owned != ownership.unknowns

        sides = sides_of(goal.bounds) if is_pair(goal.bounds) or hasattr(goal.bounds, "ub") else ()
        has_any = goal.x0 is not None or goal.bounds is not None
        return cls(is_split(goal.x0), any(map(is_split, sides)), has_any, digests(goal))


def read_start(ownership: Ownership, goal: Goal, wishes: Sequence[Wishes]) -> Start:
    """Collective. It also sees that the ranks agree on the goal."""
    world, n, owned = ownership.world, ownership.unknowns, len(ownership.owned)
    check_same([each.digests for each in wishes])
    split_x0, split_bounds, has_any = map(any, zip(*(each[:3] for each in wishes), strict=True))
    if not has_any:
        return Start()
    sizes = (n, "columns"), (owned, "columns that this rank owns")
    with world.together():
        first = [] if goal.x0 is None and split_x0 else goal.x0
        x0 = None if first is None else as_columns(first, "x0", *sizes[split_x0])
        bounds = as_bounds(goal.bounds, *sizes[split_bounds])
    whole = {} if x0 is None or split_x0 else {"x0": np.ascontiguousarray(x0)}
    mine = digests(goal, **whole, bounds=None if split_bounds else bounds)
    samples = None if x0 is None else x0[:0]
    given, empties, bounded = zip(
        *world.allgather((mine, samples, bounds is not None)), strict=True
    )
    check_same(given)
    givers = [rank for rank, names in enumerate(given) if "x0" in names]
    if x0 is not None and len(givers) == world.size:
        x0 = ownership.part_of(x0)
    elif givers:
        block = np.empty_like(
            empties[givers[0]],
            shape=(len(ownership.block), *empties[givers[0]].shape[1:]),
            order="C",
        )
        x0 = ownership.from_blocks(blocks.scatter(world, n, block, givers[0], x0))
    if not any(bounded):
        return Start(x0)

    def own(side: Array) -> Array:
        return side if split_bounds or not side.ndim else ownership.part_of(side)

    lower, upper = bounds or (np.array(-np.inf), np.array(np.inf))
    return Start(x0, (own(lower), own(upper)))
