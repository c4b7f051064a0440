"""The parser of every command's words."""

from __future__ import annotations

import argparse
import difflib
import re
from collections.abc import Iterable, Sequence
from typing import NoReturn

from dkz_mpi import __version__
from dkz_mpi.errors import InputError
from dkz_mpi.inputs.declare import SYNONYMS


class Parser(argparse.ArgumentParser):
    """Raises `InputError`, and takes no abbreviations, which a later flag could make ambiguous."""

    def __init__(self, name: str, description: str, usage: str | None = None) -> None:
        super().__init__(f"python -m dkz_mpi.{name}", usage, description, allow_abbrev=False)
        self.add_argument("--version", action="version", version=f"dkz_mpi {__version__}")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see --help)")

    def read(self, words: Sequence[str]) -> argparse.Namespace:
        """Parse, taking ``--bounds -1,1`` and ``--omega -1e-3`` as a flag and its value."""
        joined: list[str] = []
        for word in words:
            if (
                re.match(r"-([0-9.]|inf)", word)
                and joined
                and re.fullmatch(r"--[a-z-]+", joined[-1])
            ):
                joined[-1] += f"={word}"
            else:
                joined.append(word)
        args, unknown = self.parse_known_intermixed_args(joined)
        if unknown:
            typed = (word.partition("=")[0] for word in unknown if word.startswith("-"))
            flags = [flag for flag in self._option_string_actions if flag.startswith("--")]
            self.error(f"unrecognized arguments: {' '.join(unknown)}{_suggestion(typed, flags)}")
        return args


def _suggestion(typed: Iterable[str], flags: Sequence[str]) -> str:
    """``; did you mean --method?``, or nothing if no flag is near a typed one."""
    names, meant = [flag.lstrip("-") for flag in flags], []
    for word in typed:
        name = word.lstrip("-").lower().replace("-", "_")
        name = SYNONYMS.get(name, name).replace("_", "-")
        longer = sorted((known for known in names if name and known.startswith(name)), key=len)
        meant += [f"--{k}" for k in longer[:1] or difflib.get_close_matches(name, names, 1, 0.65)]
    return f"; did you mean {' and '.join(meant)}?" if meant else ""
