"""``python -m dkz_mpi.doctor``: show the MPI set-up, and name the usual mistakes in it."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

from dkz_mpi.cli.command import ANSWERED, NO_ANSWER, Parser, collective, exit_status, show

if TYPE_CHECKING:
    from dkz_mpi.comm.world import World


def _job(_args: argparse.Namespace, world: World) -> int:
    from dkz_mpi.cli.commands import checkup

    with world.together():
        mine = checkup.examine(is_first=world.rank == 0)
    ranks = world.allgather(mine)
    problems = checkup.problems(ranks)
    if world.rank == 0:
        show(checkup.report(ranks, problems))
    return exit_status(NO_ANSWER if problems else ANSWERED, world.rank)


def _unjoined() -> None:
    """The ranks cannot talk to each other. Show what this one can see."""
    from dkz_mpi.cli.commands import checkup

    show(checkup.facts([checkup.examine(is_first=True)]))


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on this rank, and return its exit status. Collective."""
    parser = Parser(
        "doctor",
        "Show the MPI library, launcher, hosts, kernel and threads, and name mistakes. Start it "
        "as you start the solver. Exit status: 0 no problem, 1 problems, 2 the ranks cannot join.",
        usage="[mpirun -n N] %(prog)s",
    )
    return collective(parser, _job, argv, _unjoined)
