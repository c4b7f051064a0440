"""The flags of a solve, checked and read before any row is loaded."""

from __future__ import annotations

import argparse
from dataclasses import fields
from typing import Any

from dkz_mpi.cli import arguments, demo, figures
from dkz_mpi.cli.commands.run import tracing
from dkz_mpi.errors import InputError
from dkz_mpi.inputs.agreement import digest
from dkz_mpi.inputs.values import positive
from dkz_mpi.io.distribute.sites import is_per_site, site_path
from dkz_mpi.io.output.atomic import check_writable
from dkz_mpi.io.output.coefficients import check_coefficients_path
from dkz_mpi.io.output.solution import check_solution_path
from dkz_mpi.options import Goal, Options, Setup
from dkz_mpi.tree.tree import check_nodes


def read_options(args: argparse.Namespace, ranks: int) -> tuple[Setup, Goal]:
    """Check the flags, and read the tree. One rank calls this."""
    if args.a is not None and args.problem is not None:
        raise InputError("give either files or --problem, not both")
    if args.checkpoint is None and (args.resume or args.checkpoint_every is not None):
        raise InputError("--resume and --checkpoint-every need --checkpoint PATH")
    if args.gather is False and args.survive:
        raise InputError("--no-gather and --survive do not go together: the parts would change")
    if args.quiet and args.verbose:
        raise InputError("--quiet and --verbose do not go together")
    if args.bounds is not None and args.bounds.count(",") != 1:
        raise InputError(f"--bounds takes LOWER,UPPER, such as 0,inf, not {args.bounds!r}")
    if args.checkpoint_every is not None:
        positive(args.checkpoint_every, "--checkpoint-every")
    asked = ("damp", "standard_errors", "errors_out", "precondition", "l1", "covariance", "errors")
    is_plain = not any(getattr(args, name) for name in asked) and args.loss != "huber"
    method = args.method or ("kaczmarz" if demo.is_asked(args) and is_plain else "auto")
    if args.trace is not None:
        tracing.check_flags(args, method)
    setup = demo.read_setup(args, method, ranks)
    check_nodes(setup.nodes or 1)
    implied: dict[str, Any] = {"standard_errors": True} if args.errors_out is not None else {}
    if args.covariance:
        implied["covariance"] = [0 if isinstance(k, str) else k for k in args.covariance]
    goal = Goal(**arguments.given(args, Goal) | implied)
    goal.check_fits(method, args.penalty is not None, is_complex=False)
    if args.intercept and goal.damp and method == "kaczmarz":
        raise InputError(
            "--intercept with --damp needs --method auto or lsq, since kaczmarz would shrink the "
            "intercept too. If you want that, put a column of ones into the table"
        )
    return setup, goal


def shared_flags(args: argparse.Namespace) -> dict[str, int]:
    """A checksum of each flag that all ranks must be given alike, which a launcher need not do."""
    values = {field.name: getattr(args, field.name, None) for field in fields(Options)}
    del values["timeout"]
    values |= {name: getattr(args, name) for name in ("problem", "resume", "survive")}
    model = (
        "intercept",
        "categories",
        "drop_missing",
        "union_columns",
        "triplets",
        "b_ones",
        "files",
    )
    values |= {name: getattr(args, name) for name in model}
    outputs = "out", "errors_out", "coefficients", "report", "trace", "plot", "checkpoint"
    for name in ("a", "b", *outputs):
        path = getattr(args, name)
        values[name] = path and is_per_site(path)  # hosts may differ in their folders
    flags = {"a": "A", "b": "B"}
    return {flags.get(k, f"--{k.replace('_', '-')}"): digest(v) for k, v in values.items()}


def check_outputs(args: argparse.Namespace, site: int, is_first: bool) -> None:
    """Check the outputs that this rank writes. The first writes those without ``{rank}``."""
    for path in filter(None, (args.out, args.errors_out)):
        if args.gather is False and not is_per_site(path):
            raise InputError(
                f"{path}: --no-gather needs {{rank}} in the name, as in 'x.{{rank}}.npy'"
            )
        if args.gather is not False and is_per_site(path):
            raise InputError(f"{path}: {{rank}} in the name needs --no-gather")
    for path, check in (
        (args.out, check_solution_path),
        (args.errors_out, check_solution_path),
        (args.coefficients, check_coefficients_path),
    ):
        if path is not None and (is_first or is_per_site(path)):
            check(site_path(path, site))
    for path in filter(None, (args.report, args.trace)) if is_first else ():
        check_writable(path)
    if args.plot is not None and is_first:
        figures.check_path(args.plot, "--plot")
