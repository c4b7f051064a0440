"""The options of the demo, which the commands take up when they are given no system."""

from __future__ import annotations

import argparse

from dkz_mpi.api import as_tree
from dkz_mpi.cli import arguments, files
from dkz_mpi.options import Setup
from dkz_mpi.tree.shapes import is_shape
from dkz_mpi.tree.tree import Tree

OMEGA = 1.5
_NODES = 7  # when there is only one rank


def is_asked(args: argparse.Namespace) -> bool:
    """Whether the flags name no system."""
    return args.a is None and getattr(args, "problem", None) is None


def read_setup(args: argparse.Namespace, method: str, ranks: int) -> Setup:
    """The flags for the tree and the relaxation, with the demo's defaults if it is the demo."""
    files.check_flags(args)
    options = {**arguments.given(args, Setup), "method": method}
    tree = options.get("tree", "auto")
    if args.encoding and not is_shape(tree):
        from dkz_mpi.io.readers.tree_file import read_tree

        tree = read_tree(tree, args.encoding)
    options["tree"] = tree = as_tree(tree)
    if is_asked(args) and not isinstance(tree, Tree):
        options.setdefault("nodes", ranks if ranks > 1 else _NODES)
    if is_asked(args) and "omega" not in options and getattr(tree, "omega", None) is None:
        options = {"leaf_omega": "auto", **options, "omega": OMEGA}
    return Setup(**options)


def size(setup: Setup) -> int:
    """The demo's equations: one a node, unless the tree says otherwise."""
    tree = setup.tree
    return (sum(tree.rows or [len(tree)]) if isinstance(tree, Tree) else setup.nodes) or 1
