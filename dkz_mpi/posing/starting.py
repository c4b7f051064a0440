"""From the x0, the start and the bounds of a library call to each rank's part of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dkz_mpi.inputs.agreement import check_same, digest, digests
from dkz_mpi.inputs.arrays import as_bounds, as_columns, is_pair, is_vector_of, sides_of
from dkz_mpi.options import Goal
from dkz_mpi.parallel import blocks
from dkz_mpi.parallel.ownership import Ownership
from dkz_mpi.result import Measurement
from dkz_mpi.system import Array

T = TypeVar("T")

ESTIMATES = "x0", "start"
"""The options that hold an x."""


class Start(NamedTuple):
    """Where a solve starts. Each vector is this rank's part, and a bound may be one number."""

    x0: Array | None = None
    bounds: tuple[Array, Array] | None = None
    x: Array | None = None
    """The first estimate, if it is not x0. That of an earlier solve comes with its ``history``."""
    history: Sequence[Measurement] = ()
    """With several right-hand sides: the last measurement of each."""
    is_arbitrary: bool = False
    """Whether ``x`` goes back to the caller's ``start``, so that x - x0 may have a part in the
    null space of A."""

    def of_column(self, column: int) -> Start:
        """Where one of several right-hand sides starts."""
        x0, x = (v if v is None or v.ndim == 1 else v[:, column] for v in (self.x0, self.x))
        return self._replace(x0=x0, x=x, history=self.history[column : column + 1])


class GoalSummary(NamedTuple):
    """What the ranks must know of each other's goal."""

    given: frozenset[str]
    """Which of x0, start, bounds and clusters this rank has passed."""
    split: frozenset[str]
    """Which of those have the length of its own part. With ``gather=False``, a vector is taken
    for each rank's part if any rank's has that length."""
    has_callback: bool
    digests: dict[str, int]

    @classmethod
    def of(cls, ownership: Ownership, goal: Goal) -> GoalSummary:
        owned = len(ownership.owned)

        def is_split(given: Any) -> bool:
            return not goal.gather and is_vector_of(given, owned) and owned != ownership.unknowns

        sides = sides_of(goal.bounds) if is_pair(goal.bounds) or hasattr(goal.bounds, "ub") else ()
        given = {
            name for name in (*ESTIMATES, "bounds", "clusters") if getattr(goal, name) is not None
        }
        split = {name for name in ESTIMATES if is_split(getattr(goal, name))}
        if any(map(is_split, sides)):
            split.add("bounds")
        return cls(frozenset(given), frozenset(split), goal.callback is not None, digests(goal))


def read_start(ownership: Ownership, goal: Goal, ranks: Sequence[GoalSummary]) -> Start:
    """Collective. It also sees that the ranks agree on the goal."""
    check_same([rank.digests for rank in ranks])

    def read(name: str, reader: Callable[[Ownership, str, Any, bool], T]) -> T | None:
        if not any(name in rank.given for rank in ranks):
            return None
        is_split = any(name in rank.split for rank in ranks)
        return reader(ownership, name, getattr(goal, name), is_split)

    x0, start = read("x0", _read_estimate), read("start", _read_estimate)
    return Start(x0, read("bounds", _read_bounds), start, is_arbitrary=start is not None)


def _length(ownership: Ownership, is_split: bool) -> tuple[int, str]:
    """That which a vector must have, and what a message calls its entries."""
    if is_split:
        return len(ownership.owned), "columns that this rank owns"
    return ownership.unknowns, "columns"


def _read_estimate(ownership: Ownership, name: str, given: Any, is_split: bool) -> Array:
    """This rank's part. Unless it ``is_split``, one rank giving it is enough. Collective."""
    world, x = ownership.world, None
    with world.together():
        if given is not None or is_split:
            x = as_columns([] if given is None else given, name, *_length(ownership, is_split))
    if is_split:
        assert x is not None
        return x
    mine = None if x is None else (digest(np.ascontiguousarray(x)), x[:0])
    found = world.allgather(mine)
    check_same([{name: each[0]} if each else {} for each in found])
    if x is not None and all(found):
        return ownership.part_of(x)
    giver, empty = next((rank, each[1]) for rank, each in enumerate(found) if each)
    block = np.empty((len(ownership.block), *empty.shape[1:]), empty.dtype)
    return ownership.from_blocks(blocks.scatter(world, ownership.unknowns, block, giver, x))


def _read_bounds(
    ownership: Ownership, name: str, given: Any, is_split: bool
) -> tuple[Array, Array] | None:
    """This rank's part, or None if they bound nothing. Collective."""
    world = ownership.world
    with world.together():
        bounds = as_bounds(given, *_length(ownership, is_split))
    found = world.allgather((digest(None if is_split else bounds), bounds is not None))
    check_same([{name: checksum} for checksum, _ in found])
    if not any(is_bounded for _, is_bounded in found):
        return None
    lower, upper = (
        side if is_split or not side.ndim else ownership.part_of(side)
        for side in bounds or (np.array(-np.inf), np.array(np.inf))
    )
    return lower, upper
