"""What ``--trace`` goes with, and how long a trace may be."""

from __future__ import annotations

import argparse

from dkz_mpi.cli.commands.run.loading import Loaded
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.sites import is_per_site
from dkz_mpi.options import Goal
from dkz_mpi.parallel.trace import Message, Trace

_MOST_NUMBERS = 5_000_000  # which make a file of about 100 MB
_USUAL_ITERATIONS = 1000  # that are allowed for without maxiter


def check_flags(args: argparse.Namespace, method: str) -> None:
    """Refuse what cannot be traced, before any row is loaded."""
    if method != "kaczmarz":
        raise InputError("--trace follows the paper's iteration, so it needs --method kaczmarz")
    if args.survive:
        raise InputError("--trace and --survive do not go together: the tree would change")
    if any(map(is_per_site, filter(None, (args.a, args.b)))):
        raise InputError("--trace does not go with one file a site, whose rows it would show")


def new_trace(loaded: Loaded, goal: Goal) -> Trace:
    """One for the solve of this system. Every rank raises the same error if that would be huge."""
    if loaded.identity.columns > 1:
        raise InputError("--trace follows one right-hand side, but b has several")
    edges = len(loaded.layout.tree) - 1
    numbers = 2 * edges * (len(Message._fields) - 1 + loaded.shape[1])
    iterations = _USUAL_ITERATIONS if goal.maxiter is None else goal.maxiter
    if not edges:
        raise InputError("--trace would be empty, since the tree has one node; set --nodes")
    if numbers * iterations > _MOST_NUMBERS:
        fitting = _MOST_NUMBERS // numbers
        remedy = f"add --maxiter {fitting}, or " if fitting else ""
        raise InputError(
            f"--trace would be huge, with {numbers:,} numbers an iteration; {remedy}take a "
            "smaller system"
        )
    return Trace(_MOST_NUMBERS // numbers)
