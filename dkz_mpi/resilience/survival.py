"""``--survive``: try again on the ranks that are left, with what any of them has learnt.

A named shape is rebuilt for those ranks. The tree stays if it came from a file, ``--nodes`` or a
list of ``omega``. That changes the answer only at the status ``fixed_point``.

The rows cannot be loaded again if their file was only on a host with no rank left, has changed, or
was a pipe. Open MPI may print lines that begin with ``NBC_Progress`` after a death.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from dkz_mpi.comm import launch
from dkz_mpi.comm.timeouts import RankTimeoutError
from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.phrases import say

T = TypeVar("T")


def check_support(world: World) -> None:
    """Refuse ``--survive`` unless the MPI has ULFM. All ranks find the same, with no message."""
    if world.size > 1 and not launch.tolerates_faults(world.comm):
        raise InputError(
            f"--survive needs an MPI with ULFM switched on, and {launch.library()} as started "
            "here has none; use Open MPI 5 with mpirun --with-ft ulfm, or --checkpoint"
        )


@dataclass
class Survivors:
    """The ranks that are left. A *site* is a rank's number at the start of the job."""

    world: World
    site: int
    names: Sequence[str]
    """Of all sites."""
    lost: list[int] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    """What all ranks learn together, so that the job knows it while any rank lives."""

    @classmethod
    def of(cls, world: World) -> Survivors:
        return cls(world, world.rank, [world.name(rank) for rank in range(world.size)])

    @property
    def sites(self) -> list[int]:
        """The site of each living rank. Shrinking keeps their order."""
        return sorted(set(range(len(self.names))) - set(self.lost))

    def outlive(self, attempt: Callable[[], T]) -> T:
        """Repeat the collective ``attempt`` until no rank dies during it."""
        while True:
            ending: T | Exception
            try:
                ending = self._regrouped(attempt)
                finished = True
            except RankTimeoutError:  # the rank may well be alive, and MPI would wait for it
                raise
            except Exception as error:
                # Bad input too needs agreeing on: some ranks may have seen a death instead.
                ending, finished = error, isinstance(error, InputError)
                if not finished and not launch.is_loss(error):
                    raise
            living = self.world.survivors(finished)
            if living is not None and living.size < self.world.size:
                self.world = living
            elif isinstance(ending, Exception):
                raise ending
            elif living is None:
                return ending
            else:
                self.world = living  # another rank has an error to end the job with

    def _regrouped(self, attempt: Callable[[], T]) -> T:
        """Note and report the ranks that have died since the last attempt, and make this one."""
        world, before = self.world, self.sites
        if world.size < len(before):
            self.lost = sorted(set(range(len(self.names))) - set(world.allgather(self.site)))
            if world.rank == 0:
                dead = ", ".join(self.names[site] for site in before if site in self.lost)
                say("warning", f"lost {dead}; {world.size} of {len(self.names)} ranks are left")
        if self.lost:  # a death may have come when only some ranks had learnt a fact
            known = world.allgather(set(self.facts))
            for name in sorted(set.union(*known) - set.intersection(*known)):
                source = next(rank for rank, names in enumerate(known) if name in names)
                self.facts[name] = world.broadcast(self.facts.get(name), source)
        return attempt()
