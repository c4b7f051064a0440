"""The flags of the library's options, made from their declarations."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable, Iterable
from typing import Any

from dkz_mpi.inputs.declare import declared


def flag_of(name: str) -> str:
    """What the user calls an argument: ``--row-weights``, or ``A``."""
    return name.upper() if name in ("a", "b") else f"--{name.replace('_', '-')}"


def add_options(
    parser: argparse.ArgumentParser, titles: Iterable[str], *kinds: type
) -> dict[str, Callable[..., argparse.Action]]:
    """Add these headings to the help, with a flag for each option of the ``kinds`` under them.

    Returns, for each heading, the function that adds one more flag.
    """
    groups = {title: parser.add_argument_group(title).add_argument for title in titles}
    for field, about in (option for kind in kinds for option in declared(kind)):
        if (flag := about.flag) is None or flag.group not in groups:
            continue
        text = flag.help or re.sub(
            r"^[A-Z](?![A-Z])|`+|\.$", lambda m: m[0].lower().strip("`."), about.doc
        )
        how: dict[str, Any] = {"metavar": flag.metavar, "type": flag.parse}
        if flag.metavar is None:
            how = {"action": argparse.BooleanOptionalAction}
        groups[flag.group](flag_of(field.name), help=text, **how)
    return groups


def given(args: argparse.Namespace, kind: type) -> dict[str, Any]:
    """The options of ``kind`` whose flags were given."""
    values = {field.name: getattr(args, field.name, None) for field, _ in declared(kind)}
    return {name: value for name, value in values.items() if value is not None}
