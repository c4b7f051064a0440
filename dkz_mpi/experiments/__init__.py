"""``python -m dkz_mpi.experiments``: the paper's experiments, regenerated from a seed."""

from __future__ import annotations

import argparse
import os
from collections.abc import Sequence

from dkz_mpi.cli.command import alone, show
from dkz_mpi.cli.parser import Parser
from dkz_mpi.errors import InputError
from dkz_mpi.inputs.values import whole

MOST_DRAWS = 10_000
_PICTURES = "radius-curves.png", "radius-maps.png", "adaptive.png"


def _job(args: argparse.Namespace, _ranks: int) -> None:
    from dkz_mpi.cli import figures
    from dkz_mpi.experiments import pictures, tables
    from dkz_mpi.io import faults

    seed, draws = whole(args.seed, "--seed", 0), whole(args.draws, "--draws", 1)
    if draws > MOST_DRAWS:
        raise InputError(f"--draws is {draws:,}, and the limit is {MOST_DRAWS:,}")
    if args.out is None:
        show(tables.text(seed, tables.compute(seed, draws)))
        show("--out FOLDER draws the radius curves, the radius maps and the errors.")
        return
    paths = [os.path.join(args.out, name) for name in _PICTURES]
    with faults.writing(args.out):
        os.makedirs(args.out, exist_ok=True)
        for path in paths:
            figures.check_path(path, "--out")
        show(tables.text(seed, found := tables.compute(seed, draws)))
        with figures.drawing(paths[0], 9, 4) as figure:
            pictures.radius_curves(figure, seed, draws)
        with figures.drawing(paths[1], 9, 4) as figure:
            pictures.radius_maps(figure, seed, found)
        with figures.drawing(paths[2], 9, 4) as figure:
            pictures.error_curves(figure, seed, draws)
    show(f"Drew {', '.join(paths)}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = Parser(
        "experiments",
        "Regenerate the paper's tables over many seeded draws of its random systems, and print "
        "them beside the paper's figures. With --out, also draw its radius curves and maps, and "
        "compare adaptive over-relaxation with the best fixed parameters.",
    )
    add = parser.add_argument
    add("--seed", metavar="S", type=int, default=0, help="default: 0")
    add("--draws", metavar="N", type=int, default=40, help="systems of each kind (default: 40)")
    add("--out", metavar="FOLDER", help="also draw the pictures here (needs Matplotlib)")
    return alone(parser, _job, argv)
