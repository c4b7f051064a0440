"""The flags of a solve, checked and read before any row is loaded."""

from __future__ import annotations

import argparse
from dataclasses import fields
from functools import partial
from typing import Any

from dkz_mpi.cli import arguments, demo, figures, files
from dkz_mpi.cli.commands.run import tracing
from dkz_mpi.cli.commands.run.clashes import OUTPUTS, check_clashes
from dkz_mpi.errors import InputError
from dkz_mpi.inputs.agreement import check_same, digest
from dkz_mpi.inputs.values import positive
from dkz_mpi.io.distribute.sites import is_per_site, site_path
from dkz_mpi.io.output.atomic import check_writable
from dkz_mpi.io.output.solution import check_solution_path
from dkz_mpi.io.output.tables import check_table_path
from dkz_mpi.options import Goal, Options, Setup
from dkz_mpi.posing.combinations import check_combination
from dkz_mpi.resilience.survival import Survivors
from dkz_mpi.tree.tree import check_nodes


def read_request(args: argparse.Namespace, ranks: Survivors) -> tuple[Setup, Goal, bool]:
    """What is asked for, and whether ``--out`` is the file of x0. Collective."""
    world = ranks.world
    check_same(world.allgather(_shared_flags(args)))
    with world.together():
        mine = read_options(args, len(ranks.names)) if world.rank == 0 else None
        _check_outputs(args, ranks.site, world.rank == 0)
    replaces_x0 = check_clashes(args, world, ranks.sites)
    return *world.broadcast(mine, 0), replaces_x0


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
    implied: dict[str, Any] = {}
    if args.errors_out is not None or (args.errors and not args.covariance):
        implied["standard_errors"] = True
    if args.covariance:
        implied["covariance"] = [0 if isinstance(k, str) else k for k in args.covariance]
    goal = Goal(**arguments.given(args, Goal) | implied)
    check_combination(goal, method, args.penalty is not None, is_complex=False)
    if args.intercept and goal.damp and method == "kaczmarz":
        raise InputError(
            "--intercept with --damp needs --method auto or lsq, since kaczmarz would shrink the "
            "intercept too. If you want that, put a column of ones into the table"
        )
    return setup, goal


def _shared_flags(args: argparse.Namespace) -> dict[str, int]:
    """A checksum of each flag that all ranks must be given alike, which a launcher need not do."""
    names = {field.name for field in fields(Options)} - {"timeout"}
    names |= {"problem", "resume", "survive", "triplets", "b_ones", "files", *files.MODEL}
    values = {name: getattr(args, name, None) for name in sorted(names)}
    for name in ("a", "b", *OUTPUTS):
        path = getattr(args, name)
        values[name] = path and is_per_site(path)  # hosts may differ in their folders
    return {arguments.flag_of(name): digest(value) for name, value in values.items()}


def _check_outputs(args: argparse.Namespace, site: int, is_first: bool) -> None:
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
        (args.coefficients, check_table_path),
        (args.residuals, check_table_path),
    ):
        if path is not None and (is_first or is_per_site(path)):
            check(site_path(path, site))
    for path, check in (
        (args.report, check_writable),
        (args.trace, check_table_path),
        (args.plot, partial(figures.check_path, flag="--plot")),
    ):
        if path is not None and is_first:
            check(path)
