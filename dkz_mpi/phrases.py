"""Numbers and tables as messages and reports show them."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dkz_mpi.system import Array

MOST_VALUES = 7
MOST_SHOWN = 40  # unknowns, beside their names or standard errors


def tell(text: str) -> None:
    """Write to standard error. A closed pipe or a full log is no reason to lose a solve."""
    if sys.stderr is not None:
        with suppress(OSError):
            sys.stderr.write(text)
            sys.stderr.flush()


def say(kind: str, message: object) -> None:
    """One line on standard error, written at once so that ranks' lines do not mix."""
    tell(f"dkz: {kind}: {message}\n")


def plural(count: int, noun: str, nouns: str = "") -> str:
    """``1 row``, ``2 rows``."""
    return f"{count:,} {noun if count == 1 else nouns or noun + 's'}"


def first_few(items: Iterable[object], most: int = 8) -> str:
    """The first of the distinct ``items`` between commas, and how many more there are."""
    names = list(dict.fromkeys(map(str, items)))
    shown = ", ".join(names[:most])
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown


def span(values: Sequence[float]) -> str:
    """The range of some numbers, or the one that they all are."""
    low, high = f"{min(values):.4g}", f"{max(values):.4g}"
    return low if low == high else f"{low} to {high}"


def entries(x: Array) -> str:
    """A short vector, or the start of a long one."""
    whole = len(x) <= MOST_VALUES
    shown = " ".join(f"{value:.6g}" for value in x[: None if whole else 3].tolist())
    return shown if whole else f"{shown} ..."


def aligned(table: Sequence[Sequence[str]]) -> str:
    """The rows of a table, with its columns flush left."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def printable(name: str) -> str:
    """A user's name for a message, with escapes in place of what cannot be seen."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in name)


def residual_in_words(norm: float, rhs_norm: float) -> str:
    """The residual norm, and its ratio to ``|b|`` unless that is 0."""
    relative = f", {norm / rhs_norm:.2e} of |b|" if rhs_norm else ""
    return f"|b - Ax| = {norm:.2e}{relative}"


def labelled(fields: Sequence[tuple[str, str]]) -> str:
    """Each text that is not empty, beside its label."""
    width = max(len(label) for label, _ in fields) + 2
    return "\n".join(
        label.ljust(width) + text.replace("\n", "\n" + " " * width)
        for label, text in fields
        if text
    )
