"""The flags that name a system's files and say how to read them."""

from __future__ import annotations

import argparse
import csv
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from dkz_mpi.errors import InputError

if TYPE_CHECKING:
    from dkz_mpi.comm.world import World
    from dkz_mpi.io.readers.contents import TableFlags
    from dkz_mpi.system import FileSource

_MODEL = ("intercept", "categories", "drop_missing")
_LAYOUT = ("missing", "skip_rows", "header", "comments", "triplets")
_READING = ("b_column", "columns", "drop_columns", *_MODEL, *_LAYOUT)


def _names(text: str) -> list[str]:
    """Names between commas. One that has a comma goes in double quotes, as in the table."""
    names: list[str] = []
    with suppress(csv.Error):
        names = [name.strip() for name in next(csv.reader([text], skipinitialspace=True))]
    if not (names and all(names)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of columns, such as p,q or 2-5")
    return names


def _marks(text: str) -> list[str]:
    """Texts between commas, quoted as names are. An empty cell is always a gap."""
    with suppress(csv.Error):
        return [mark.strip() for mark in next(csv.reader([text], skipinitialspace=True)) or [""]]
    raise argparse.ArgumentTypeError(f"{text!r} is not a list of marks, such as -999,n.d.")


def _count(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 16):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of lines")
    return int(text)


def add_files(parser: argparse.ArgumentParser, *, required: bool = False) -> None:
    """The positional files A and B, and the flags for reading them."""
    parser.add_argument(
        "a",
        metavar="A",
        nargs=None if required else "?",
        help="the matrix or table: .csv, .xlsx, .parquet, .zip, .mtx, .npy, .npz, .mat, "
        ".h5, .rua, PETSc, LIBSVM, .tar.gz",
    )
    parser.add_argument(
        "b",
        metavar="B",
        nargs="?",
        help="the right-hand side, or several as columns (default: that in A's file, or A·1)",
    )
    add = parser.add_argument_group("reading A").add_argument
    add("--b-column", metavar="NAME|last", help="the column of A's file that is b")
    names: dict[str, Any] = {"metavar": "NAME,...", "type": _names, "action": "extend"}
    add("--columns", **names, help="the columns of a table that make A: names, numbers, 2-5")
    add("--drop-columns", **names, help="the columns of a table to leave out")
    switch: dict[str, Any] = {"action": "store_true", "default": None}
    add("--intercept", **switch, help="add a first column of ones to a table")
    add("--categories", **names, help="the columns of a table that become dummies, one a level")
    add("--drop-missing", **switch, help="leave out the rows of a table that have a gap")
    marks: dict[str, Any] = {"metavar": "TEXT,...", "type": _marks, "action": "extend"}
    add("--missing", **marks, help="what else marks a gap, besides an empty cell, NA and NaN")
    add("--skip-rows", metavar="N", type=_count, help="how many lines stand above the table")
    add("--header", choices=("yes", "no"), help="whether a table has one (default: a guess)")
    add("--comments", choices=("yes", "no"), help="whether # and %% begin comments (default: yes)")
    add(
        "--triplets", **switch, help="the table lists the entries of a sparse A: row, column, value"
    )


def check_flags(args: argparse.Namespace) -> None:
    """Refuse flags for reading A when there is no such file, or that do not go together."""
    for name in _READING:
        flag, is_given = f"--{name.replace('_', '-')}", getattr(args, name) is not None
        if is_given and args.a is None:
            raise InputError(f"{flag} needs a file A")
        if is_given and args.triplets and name in _MODEL:
            raise InputError(f"{flag} needs a table of equations, not one of --triplets")
    if args.triplets and args.b_column is not None:
        raise InputError("a table of --triplets has no column for b; give a file B")


def table_flags(args: argparse.Namespace) -> TableFlags:
    """What the flags say of A's table."""
    from dkz_mpi.io.readers.contents import TableFlags

    return TableFlags(
        columns=tuple(args.columns or ()),
        drop_columns=tuple(args.drop_columns or ()),
        header=args.header and args.header == "yes",
        triplets=bool(args.triplets),
        intercept=bool(args.intercept),
        categories=tuple(args.categories or ()),
        drop_missing=bool(args.drop_missing),
        missing=tuple(args.missing or ()),
        skip_rows=args.skip_rows or 0,
        comments=args.comments and args.comments == "yes",
    )


def open_files(
    args: argparse.Namespace,
    world: World,
    site: int | None = None,
    sites: int | None = None,
    *,
    allow_nan_b: bool = False,
) -> FileSource:
    """The system that the flags name. Collective. See `open_system` for the other arguments."""
    from dkz_mpi.io.distribute.sources import open_system

    return open_system(
        world,
        args.a,
        args.b,
        b_column=args.b_column,
        flags=table_flags(args),
        row_weights=getattr(args, "row_weights", None),
        allow_nan_b=allow_nan_b,
        site=site,
        sites=sites,
    )
