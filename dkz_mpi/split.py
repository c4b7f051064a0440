"""``python -m dkz_mpi.split``: cut a system into shards, one a site."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence

from dkz_mpi.cli import files
from dkz_mpi.cli.command import alone, show
from dkz_mpi.cli.parser import Parser
from dkz_mpi.inputs.values import whole
from dkz_mpi.phrases import plural


def _parser() -> Parser:
    parser = Parser(
        "split",
        "Cut a system into shards with about equal numbers of nonzeros. "
        "A Matrix Market, .npy, HDF5 or Parquet file may be larger than memory.",
    )
    files.add_files(parser, to_split=True)
    add = parser.add_argument
    add("--parts", metavar="N", type=int, required=True, help="how many shards")
    add("--out", metavar="PATH", required=True, help="their names, as in 'shards/A.{rank}.npz'")
    add(
        "--partition",
        action="store_true",
        help="put rows that share columns in the same shard; holds A in memory",
    )
    return parser


def _job(args: argparse.Namespace, _ranks: int) -> None:
    from dkz_mpi.io.shards.splitting import split_system

    files.check_flags(args)
    parts = whole(args.parts, "--parts", 1)
    shards, notes = split_system(
        args.a,
        args.b,
        args.out,
        parts,
        b_column=args.b_column,
        flags=files.table_flags(args),
        partition=args.partition,
    )
    for note in notes:
        show(f"note: {note}")
    for shard in shards:
        entries = plural(shard.entries, "entry", "entries")
        show(f"{shard.path}: {plural(len(shard.rows), 'row')}, {entries}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    return alone(_parser(), _job, argv)


if __name__ == "__main__":
    sys.exit(main())
