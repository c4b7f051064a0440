"""``python -m dkz_mpi.run``: arguments in, report out."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

from dkz_mpi import options
from dkz_mpi.cli import arguments, files
from dkz_mpi.cli.command import collective
from dkz_mpi.cli.parser import Parser

if TYPE_CHECKING:
    from dkz_mpi.comm.world import World


def _parser() -> Parser:
    parser = Parser(
        "run",
        "Solve Ax = b, in the least-squares sense if it has no solution. With no files, solve a "
        "small seeded system. Exit status: 0 answered, 1 no answer, 2 bad input, 3 broke off.",
        usage="[mpirun -n N] %(prog)s [A [B]] [--out FILE] [options]",
    )
    files.add_files(parser)
    titles = dict.fromkeys([options.PROBLEM, options.OUTPUT, *options.GROUPS])
    groups = arguments.add_options(parser, titles, options.Goal, options.Setup)
    groups[options.PROBLEM](
        "--problem",
        metavar="NAME[:KEY=V,...]",
        help="generate a system: tomography, convection, network, sparse or dense",
    )
    add = groups[options.OUTPUT]
    add("--out", metavar="FILE", help="write x here: .npy, .csv, .tsv, .mtx, .npz, .mat or .h5")
    add("--coefficients", metavar="FILE.csv", help="write names, estimates and any standard errors")
    add("--residuals", metavar="FILE.csv", help="write each row's fitted value and residual")
    add("--errors-out", metavar="FILE", help="find the standard errors, and write them like x")
    add("--report", metavar="FILE.json", help="write the result's figures here")
    add("--trace", metavar="FILE.csv", help="write each message of the paper's iteration here")
    add("--plot", metavar="FILE", help="draw the residuals, any choice of a weight, any image")
    add("--quiet", action="store_true", help="print nothing but warnings and errors")
    add("--verbose", action="store_true", help="also print the tree, and each measured residual")
    add = groups[options.FAULTS]
    add("--checkpoint", metavar="PATH", help="save the estimate here: often, and on signals")
    add("--checkpoint-every", metavar="SECONDS", type=float, help="default: 60")
    add("--resume", action="store_true", help="continue from the checkpoint, if there is one")
    add("--survive", action="store_true", help="go on when ranks die (needs an MPI with ULFM)")
    return parser


def _job(args: argparse.Namespace, world: World) -> int:
    from dkz_mpi.cli.commands.run.job import Job

    return Job(args, world).run()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on this rank, and return its exit status. Collective."""
    return collective(_parser(), _job, argv)


if __name__ == "__main__":
    sys.exit(main())
