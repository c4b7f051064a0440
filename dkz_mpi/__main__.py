"""``dkz COMMAND``, which is ``python -m dkz_mpi.COMMAND``."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

from dkz_mpi.cli.command import alone
from dkz_mpi.cli.parser import Parser

COMMANDS = {
    "run": "solve Ax = b",
    "analyze": "check relaxation parameters, and predict the iterations",
    "split": "cut a system into shards, one a site",
    "doctor": "check the MPI set-up",
    "experiments": "reproduce the paper's experiments",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the named command, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    if words and words[0] in COMMANDS:
        return int(import_module(f"dkz_mpi.{words[0]}").main(words[1:]))
    described = "".join(f"  {name:13}{purpose}\n" for name, purpose in COMMANDS.items())
    parser = Parser("", f"commands:\n{described}\nEach has its own --help.", "dkz COMMAND [ARGS]")
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument(
        "command", metavar="COMMAND", choices=list(COMMANDS), help=argparse.SUPPRESS
    )
    # The first word is no command, so parsing it ends in the help, the version or an error.
    return alone(parser, lambda *_: None, words[:1] or ["--help"])


if __name__ == "__main__":
    sys.exit(main())
