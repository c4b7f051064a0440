"""The flags of the experiments, and the order in which they run."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from dkz_mpi.cli.command import ANSWERED, Parser, alone
from dkz_mpi.errors import InputError
from dkz_mpi.inputs.values import whole

MOST_DRAWS = 10_000


def _parser() -> Parser:
    parser = Parser(
        "experiments",
        "Regenerate the paper's radius curves, radius maps and tables, over many seeded draws of "
        "its random systems, and print them beside the paper's figures. Then compare adaptive "
        "over-relaxation with the best fixed parameters.",
    )
    add = parser.add_argument
    add("--seed", metavar="S", type=int, default=0, help="default: 0")
    add("--draws", metavar="N", type=int, default=40, help="systems of each kind (default: 40)")
    add("--out", metavar="FOLDER", help="also draw the pictures here (needs Matplotlib)")
    return parser


def _job(args: argparse.Namespace) -> int:
    from dkz_mpi.experiments import descents, pictures, radii, tables, text

    seed, draws = whole(args.seed, "--seed", 0), whole(args.draws, "--draws", 1)
    if draws > MOST_DRAWS:
        raise InputError(f"--draws is {draws:,}, and the limit is {MOST_DRAWS:,}")
    if args.out is not None:
        pictures.prepare(args.out)
    print(text.heading(seed, draws), end="\n\n")
    curves = radii.curves(seed, draws)
    print(text.curves(curves), end="\n\n", flush=True)
    lines = tables.lines(seed, draws)
    maps = radii.maps(seed, lines)
    print(text.maps(maps), text.tables(lines), sep="\n\n", end="\n\n")
    errors = descents.descents(seed, draws)
    print(text.descents(errors), end="\n\n")
    if args.out is None:
        print("--out FOLDER draws the curves, the maps and the errors.")
    else:
        print("Drew", ", ".join(pictures.draw(args.out, curves, maps, errors)))
    return ANSWERED


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    return alone(_parser(), _job, argv)
