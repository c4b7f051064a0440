"""Files with ``{rank}`` in their name, and sets of their numbers kept as runs."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

FIELD = re.compile(r"\{rank(?::(0\d)d?)?\}")


class Sites(NamedTuple):
    """The original number of each living rank, and how many ranks there were.

    ``files`` is how many files the ``{rank}`` of A stands for, if the user has said so.
    """

    living: Sequence[int]
    total: int
    files: int | None = None


def is_per_site(spec: str) -> bool:
    """Whether a path has ``{rank}``, or ``{rank:03}`` for leading zeros."""
    return FIELD.search(spec) is not None


def site_path(spec: str, number: int) -> str:
    """The path of one site's file."""
    return FIELD.sub(lambda field: format(number, field[1] or ""), spec)


def number_pattern(spec: str) -> re.Pattern[str]:
    """Matches the paths that ``spec`` stands for, with a group for each ``{rank}``."""
    return re.compile("([0-9]+)".join(map(re.escape, FIELD.split(spec)[::2])))


def merged(runs: Iterable[range]) -> tuple[range, ...]:
    """The numbers in any of ``runs``, as rising runs that do not touch."""
    found: list[range] = []
    for run in sorted(runs, key=lambda run: run.start):
        if found and run.start <= found[-1].stop:
            found[-1] = range(found[-1].start, max(found[-1].stop, run.stop))
        else:
            found.append(run)
    return tuple(found)


def as_runs(numbers: Iterable[int]) -> tuple[range, ...]:
    """These numbers, as rising runs that do not touch."""
    return merged(range(number, number + 1) for number in numbers)


def listed(runs: Sequence[range]) -> str:
    """The first few runs, as a message shows them."""
    shown = [f"{run[0]} to {run[-1]}" if run[1:] else f"{run[0]}" for run in runs if run]
    return ", ".join(shown if len(shown) <= 8 else [*shown[:8], "..."])
