"""``python -m dkz_mpi.analyze``: check relaxation parameters, and predict the iterations."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence

from dkz_mpi.cli import arguments, files
from dkz_mpi.cli.command import alone, show
from dkz_mpi.cli.parser import Parser
from dkz_mpi.inputs.values import non_negative
from dkz_mpi.options import RTOL, TREE, Setup
from dkz_mpi.tree.subnetworks import KINDS


def _subnetworks(text: str) -> str | list[list[int]]:
    try:
        return text if text in KINDS else [list(map(int, p.split(","))) for p in text.split("/")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not {', '.join(KINDS)} or lists of nodes such as 1,3,4/5,6"
        ) from None


def _parser() -> Parser:
    parser = Parser(
        "analyze",
        "Say whether the relaxation parameters of --method kaczmarz are admissible, and how fast "
        "it will converge. The work is dense and in one process. With no files, analyse the "
        "solver's small seeded system. Exit status: 0 analysed, 2 bad input.",
        usage="[mpirun -n N] %(prog)s [A [B]] [options]",
    )
    files.add_files(parser)
    add = parser.add_argument
    add("--rtol", metavar="R", type=float, default=RTOL, help="predict iterations to this (1e-8)")
    add(
        "--subnetworks",
        metavar="KIND|V,V/V,...",
        type=_subnetworks,
        default="leaf",
        help="leaf (the default), extended, mixed, or the nodes of each, as in 1,3,4/5,6",
    )
    arguments.add_options(parser, [TREE], Setup)
    return parser


def _job(args: argparse.Namespace, ranks: int) -> None:
    """Lay the system out as a solve on ``ranks`` ranks would, but load all of it here."""
    from dkz_mpi import problems
    from dkz_mpi.analysis import display
    from dkz_mpi.analysis.examine import check_size, examine
    from dkz_mpi.cli import demo
    from dkz_mpi.comm.world import World
    from dkz_mpi.inputs.arrays import as_matrix, as_vector
    from dkz_mpi.io.distribute.sites import Sites
    from dkz_mpi.system import Source
    from dkz_mpi.tree.layout import plan

    here, rtol = World(), non_negative(args.rtol, "rtol")
    setup = demo.read_setup(args, "kaczmarz", ranks)
    source: Source
    if args.a is None:
        size = demo.size(setup)
        check_size((size, size))
        source = problems.demo(size, here)
    else:
        sites = Sites([0], 1, args.files or ranks)
        source = files.open_files(args, here, sites, needs_b=False)
    check_size(source.shape)
    equations = source.shape[0]
    nodes = (setup.nodes or ranks) if isinstance(setup.tree, str) else setup.nodes
    layout = plan(setup.shape, nodes, equations, here.hosts, None, source.balance)
    (rows,) = source.load([range(equations)])
    A, b = as_matrix(rows.A), as_vector(rows.b, "b", equations, "rows")
    analysis = examine(A, b, layout, setup, args.subnetworks, rtol)
    show(display.report(analysis, layout, source.shape[1], source.notes, setup.scale, rtol))


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on this rank, and return its exit status. Collective."""
    return alone(_parser(), _job, argv)


if __name__ == "__main__":
    sys.exit(main())
