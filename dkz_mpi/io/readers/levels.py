"""The levels of a category: one spelling and one order, whatever the format or the site."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable

from dkz_mpi.io.readers.text.decode import plain
from dkz_mpi.io.readers.text.numbers import parse_real

# One site's frame may hold as floats, or as times, what another holds as integers or as dates.
_NEEDLESS_END = re.compile(r"(-?[0-9]+)[.,]0+|([0-9]{4}-[0-9]{2}-[0-9]{2})[ T]00:00:00")


def level_name(value: object) -> str:
    """The name of a level. ``1`` and ``1.0`` are one level, but ``01`` is another."""
    name = unicodedata.normalize("NFC", plain(str(value))).replace("\n", " ").strip()
    if name in ("TRUE", "true", "FALSE", "false"):
        return name.title()
    short = _NEEDLESS_END.fullmatch(name)
    return short[1] or short[2] if short else name


def _place(level: str) -> tuple[float, str]:
    number = parse_real(level)
    return math.inf if number is None or math.isnan(number) else number, level


def in_order(levels: Iterable[str]) -> list[str]:
    """Numbers by their value, and then text by its code points, which no locale changes."""
    return sorted(levels, key=_place)


def near_twins(levels: Iterable[str]) -> tuple[str, str] | None:
    """Two levels that differ only in case, width, spacing or a full stop, and so may be one."""
    seen: dict[str, str] = {}
    for level in levels:
        bare = "".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")
        if (first := seen.setdefault(bare, level)) != level:
            return first, level
    return None
