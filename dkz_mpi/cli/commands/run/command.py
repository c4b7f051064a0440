"""``python -m dkz_mpi.run``: arguments in, report out."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

from dkz_mpi import options
from dkz_mpi.cli import arguments, files
from dkz_mpi.cli.command import Parser, collective

if TYPE_CHECKING:
    from dkz_mpi.comm.world import World

_COMMON = (
    *("--b-column", "--intercept", "--categories", "--row-weights", "--damp", "--bounds"),
    *(
        "--standard-errors",
        "--out",
        "--coefficients",
        "--rtol",
        "--maxiter",
        "--quiet",
        "--verbose",
    ),
)


def _parser() -> Parser:
    parser = Parser(
        "run",
        "Solve Ax = b, in the least-squares sense if it has no solution. With no files, solve a "
        "small seeded system. Exit status: 0 answered, 1 no answer, 2 bad input, 3 broke off.",
        usage="[mpirun -n N] %(prog)s [A [B]] [--out FILE] [options]",
    )
    files.add_files(parser)
    arguments.group(parser, options.PROBLEM)(
        "--problem",
        metavar="NAME[:KEY=V,...]",
        help="generate a system: tomography, convection, network, sparse or dense",
    )
    add = arguments.group(parser, options.OUTPUT)
    add("--out", metavar="FILE", help="write x here: .npy, .csv, .tsv, .mtx, .npz, .mat or .h5")
    add("--coefficients", metavar="FILE.csv", help="write names, estimates and any standard errors")
    add("--errors-out", metavar="FILE", help="find the standard errors, and write them like x")
    add("--report", metavar="FILE.json", help="write the result's figures here")
    add("--plot", metavar="FILE", help="draw the residuals, any choice of a weight, any image")
    add("--quiet", action="store_true", help="print nothing but warnings and errors")
    add("--verbose", action="store_true", help="also print the tree, and each measured residual")
    arguments.add_options(parser, options.Goal, options.GROUPS)
    arguments.add_options(parser, options.Setup, options.GROUPS)
    add = arguments.group(parser, options.FAULTS)
    add("--checkpoint", metavar="PATH", help="save the estimate here: often, and on signals")
    add("--checkpoint-every", metavar="SECONDS", type=float, help="default: 60")
    add("--resume", action="store_true", help="continue from the checkpoint, if there is one")
    add("--survive", action="store_true", help="go on when ranks die (needs an MPI with ULFM)")
    parser.put_first("common options", _COMMON)
    return parser


def _job(args: argparse.Namespace, world: World) -> int:
    from dkz_mpi.cli.commands.run.job import Job

    return Job(args, world).run()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on this rank, and return its exit status. Collective."""
    return collective(_parser(), _job, argv)
