"""Split vectors. Each rank holds the unknowns that it owns, as a plain array.

Arithmetic on them is local. Whatever involves all the unknowns goes through `Space`, and that is
all that a method sees of the ranks.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from dkz_mpi.comm import alerts
from dkz_mpi.comm.world import World
from dkz_mpi.parallel.ownership import Ownership
from dkz_mpi.rows.select import dot, in_range, norm
from dkz_mpi.system import Array

T = TypeVar("T")

_UNDERFLOW = 1e-300  # stands for a square that underflowed, so that only zeros sum to 0


class Space:
    """The vectors of one solve. ``team`` is the ranks that own unknowns, and run the method.

    All but `zeros` and `alerts` is collective over the team, and gives each rank the same bits. So
    they all take the same branches. An *alert* is a flag such as a signal or the end of the time,
    which one rank raises in its ``world``, and the next sum tells to the others.
    """

    def __init__(
        self,
        ownership: Ownership,
        dtype: np.dtype[Any],
        world: World,
        announce: Callable[[Array], None] | None = None,
    ) -> None:
        self.ownership, self.team = ownership, ownership.world
        self.dtype, self._world = dtype, world
        self.unknowns, self.length = ownership.unknowns, len(ownership.owned)
        self.is_coordinator = self.team.rank == 0
        self.deadline = math.inf
        """When the coordinator's clock raises `alerts.TIME_UP`."""
        self._alone, self._heard = self.team.size == 1, 0
        self.announce = announce or (lambda _x: None)
        """Say that the next pass is likely to take this vector, unchanged. It may set off at once,
        and travel while a sum does."""
        self.carry: Callable[..., list[float] | None] = lambda *_values: None
        """Sums values in the messages of a vector that is about to travel, if there is one."""

    def zeros(self) -> Array:
        """Return this rank's part of a vector of zeros."""
        return np.zeros(self.length, self.dtype)

    def sums(self, *values: float) -> Sequence[float]:
        """Return each value, summed over the ranks. The same message spreads the alerts."""
        if self._alone:
            return values
        values = *values, self._raised() != 0
        totals: list[float] = self.carry(*values) or self.total(np.array(values, float)).tolist()
        if totals.pop():
            bits = np.array([self._world.take_alerts()])
            self._reduce(bits, "BOR")
            self._heard |= int(bits[0])
        return totals

    def any(self, flag: object) -> bool:
        """Whether the flag is true on any rank."""
        return bool(self.sums(bool(flag))[0])

    def dot(self, x: Array, y: Array) -> float:
        """The real part of the inner product."""
        return dot(x, y) if self._alone else self.sums(dot(x, y))[0]

    def norm(self, x: Array, square: float | None = None) -> float:
        """Return ``|x|`` at any scale. ``square`` is the sum of this rank's squares, if known."""
        square = dot(x, x) if square is None else square
        mine = math.sqrt(square) if 1e-280 < square < 1e280 else norm(x, square)
        return mine if self._alone else self.hypots(mine)[0]

    def hypots(self, *norms: float) -> Sequence[float]:
        """Return the norms of some whole vectors at any scale, from those of this rank's parts."""
        if self._alone:
            return norms
        plain = self.sums(*[size * size or (size and _UNDERFLOW) for size in norms])
        for square in plain:
            if square and not in_range(square):
                largest = self.total(np.array(norms), "MAX")
                shares = np.divide(norms, largest, out=np.ones(len(norms)), where=largest != norms)
                return (largest * np.sqrt(self.total(shares * shares))).tolist()  # type: ignore[no-any-return]
        return [*map(math.sqrt, plain)]

    def least(self, value: float) -> float:
        """The smallest of the ranks' values."""
        return float(self._reduce(np.array([value], float), "MIN")[0])

    def largest(self, x: Array) -> float:
        """The largest magnitude of an entry, or NaN."""
        sizes = np.abs(x) if np.iscomplexobj(x) else x
        found = -self.least(-float(np.maximum(sizes.max(initial=0), -sizes.min(initial=0))))
        return found if found < math.inf else math.nan

    def total(self, numbers: Array, operation: str = "SUM") -> Array:
        """Combine the ranks' small arrays, entry by entry."""
        return self._reduce(np.ascontiguousarray(numbers), operation)

    def inner(self, basis: Array, x: Array) -> Array:
        """``u^H x`` for each row u of ``basis``, without the threads that BLAS would start."""
        return self._reduce(np.einsum("ij,j->i", basis, x.conj()).conj(), "SUM")

    def agreed(self, value: T) -> T:
        """Return the coordinator's value on every rank, since processors may round differently."""
        return self.team.broadcast(value, 0)

    def on_coordinator(self, task: Callable[[], T]) -> T | None:
        """Run a task on the coordinator alone. The other ranks get None, and learn of any error."""
        with self.team.together(), np.errstate(all="ignore"):
            return task() if self.is_coordinator else None

    def decide(self, task: Callable[[], T]) -> T:
        """Run a task `on_coordinator`, and give every rank what it returns."""
        return self.team.broadcast(self.on_coordinator(task), 0)

    def alerts(self, bits: int) -> int:
        """Return those of the alerts ``bits`` that the whole team has heard of."""
        if self._alone and (raised := self._raised()):
            self._heard |= raised
            self._world.alerts &= ~raised
        return self._heard & bits

    def must_stop(self) -> bool:
        """Whether this rank knows of a reason to stop, which the others may not."""
        return bool((self._heard | self._raised()) & alerts.ENDING)

    def dismiss(self, bits: int) -> None:
        """Forget alerts that have been acted on."""
        self._heard &= ~bits

    def _raised(self) -> int:
        """Return the alerts that this rank has raised, and not yet told the team."""
        if self.deadline < math.inf and self.is_coordinator and perf_counter() > self.deadline:
            self._world.alerts, self.deadline = self._world.alerts | alerts.TIME_UP, math.inf
        return self._world.alerts

    def _reduce(self, numbers: Array, operation: str) -> Array:
        if not self._alone:
            self.team.reduce(numbers, operation)
            self.team.messages += 1
            self.team.bytes += numbers.nbytes
        return numbers


def alone(length: int, dtype: np.dtype[Any], world: World | None = None) -> Space:
    """The space of vectors that one rank holds whole."""
    team = World()
    return Space(Ownership(team, length), dtype, world or team)
