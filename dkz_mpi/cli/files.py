"""The flags that name a system's files and say how to read them."""

from __future__ import annotations

import argparse
import csv
import io
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from dkz_mpi.cli.arguments import flag_of
from dkz_mpi.errors import InputError

if TYPE_CHECKING:
    from dkz_mpi.comm.world import World
    from dkz_mpi.io.distribute.sites import Sites
    from dkz_mpi.io.selection import TableFlags
    from dkz_mpi.system import FileSource

MODEL = ("intercept", "categories", "drop_missing", "union_columns", "clusters")
_LAYOUT = ("missing", "skip_rows", "skip_footer", "header", "comments", "triplets", "as_written")
_READING = ("b_column", "b_ones", "min_count", "columns", "drop_columns", *MODEL, *_LAYOUT)


def _marks(text: str) -> list[str]:
    """Texts between commas. One that has a comma goes in double quotes, as in the table."""
    with suppress(csv.Error):
        return [mark.strip() for mark in next(csv.reader([text], skipinitialspace=True)) or [""]]
    raise argparse.ArgumentTypeError(f"{text!r} is not a list with commas")


def _names(text: str) -> list[str]:
    if not all(names := _marks(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of columns, such as p,q or 2-5")
    return names


def _count(text: str, least: int = 0) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 16 and int(text) >= least):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least}")
    return int(text)


def _encoding(name: str) -> str:
    try:
        io.TextIOWrapper(io.BytesIO(), name, "replace").read()
    except (LookupError, ValueError):
        raise argparse.ArgumentTypeError(f"{name!r} is no encoding, such as cp1251") from None
    return name


def add_files(parser: argparse.ArgumentParser, *, to_split: bool = False) -> None:
    """The positional files A and B, and the flags for reading them.

    What is ``to_split`` is one whole file, and needs no b.
    """
    parser.add_argument(
        "a",
        metavar="A",
        nargs=None if to_split else "?",
        help="the matrix or table: .csv, .xlsx, .parquet, .zip, .mtx, .npy, .npz, .mat, "
        ".h5, .rua, PETSc, LIBSVM, .tar.gz",
    )
    parser.add_argument(
        "b",
        metavar="B",
        nargs="?",
        help="the right-hand side, or several as columns (default: that in A's file)",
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
    add("--skip-footer", metavar="N", type=_count, help="how many filled lines stand below it")
    add("--header", choices=("yes", "no"), help="whether a table has one (default: a guess)")
    add("--comments", choices=("yes", "no"), help="whether # and %% begin comments (default: yes)")
    add(
        "--triplets", **switch, help="the table lists the entries of a sparse A: row, column, value"
    )
    add(
        "--as-written",
        **switch,
        help="the table means what it says: a code such as -9999, a row like a total, and levels "
        "that differ only in case are data",
    )
    add("--decimal", metavar="MARK", choices=(".", ","), help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", type=_encoding, help="that of all text files, such as cp1251")
    if to_split:
        parser.set_defaults(b_ones=None, files=None, min_count=None)
        return
    positive = partial(_count, least=1)
    add("--b-ones", **switch, help="b is A·1, which x = (1, ..., 1) solves")
    add("--files", metavar="N", type=positive, help="how many {rank} stands for, if not one a rank")
    add(
        "--union-columns", **switch, help="match sites' columns by name; one that a site lacks is 0"
    )
    add(
        "--min-count",
        metavar="N",
        type=positive,
        help="the fewest rows of a private file that may hold a column, level or cluster "
        "(default: 3, if its columns have names)",
    )


def check_flags(args: argparse.Namespace) -> None:
    """Refuse flags for reading A when there is no such file, or that do not go together."""
    for name in _READING:
        flag, is_given = flag_of(name), getattr(args, name, None) is not None
        if is_given and args.a is None:
            raise InputError(f"{flag} needs a file A")
        if is_given and args.triplets and name in MODEL:
            raise InputError(f"{flag} needs a table of equations, not one of --triplets")
    if args.b_ones and (args.b is not None or args.b_column is not None):
        raise InputError("--b-ones makes b, so it does not go with a file B or with --b-column")
    paths = [getattr(args, name, None) for name in ("a", "b", "row_weights", "penalty")]
    if args.files is not None and not any("{rank" in (path or "") for path in paths):
        raise InputError("--files needs {rank} in the name of A, B, the weights or the penalty")
    if args.triplets and args.b_column is not None:
        raise InputError("a table of --triplets has no column for b; give a file B")


def table_flags(args: argparse.Namespace) -> TableFlags:
    """What the flags say of A's table. Each field of the result has its flag's name."""
    from dkz_mpi.io.selection import TableFlags

    given: dict[str, Any] = {}
    for name in TableFlags._fields:
        if (value := getattr(args, name, None)) is None:
            continue
        if name in ("header", "comments"):
            value = value == "yes"
        given[name] = tuple(value) if isinstance(value, list) else value
    return TableFlags(**given)


def open_files(
    args: argparse.Namespace,
    world: World,
    sites: Sites | None = None,
    *,
    needs_b: bool = True,
) -> FileSource:
    """The system that the flags name. Collective.

    Give ``sites`` once ranks may have died. Unless it ``needs_b``, a bare matrix may come alone.
    """
    from dkz_mpi.io.distribute.sites import Sites
    from dkz_mpi.io.distribute.sources import open_system

    weights = getattr(args, "row_weights", None)
    return open_system(
        world,
        args.a,
        args.b,
        b_column=args.b_column,
        b_ones=bool(args.b_ones) if needs_b else args.b_ones,
        flags=table_flags(args),
        row_weights=weights,
        allow_nan_b=weights is not None,
        sites=sites or Sites(range(world.size), world.size, args.files),
    )
