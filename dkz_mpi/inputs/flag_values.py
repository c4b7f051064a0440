"""From the text of a flag to a value. What is amiss is left for the option's check to name."""

from __future__ import annotations

import csv
import re


def numbers_or_names(text: str) -> list[object]:
    """Whole numbers, and else names, of which one with a comma goes in double quotes."""
    words = next(csv.reader([text.replace("\n", " ").replace("\r", " ")], skipinitialspace=True))
    return [int(word) if re.fullmatch(r"[-+]?[0-9]{1,18}", word) else word for word in words]


def count(text: str) -> object:
    """Read a whole number, which may also be written as 1e4."""
    try:
        return int(text)
    except ValueError:
        return numbers_or_word(text)


def numbers_or_word(text: str) -> float | list[float] | str:
    """Read a number, or several between commas. Any other text is returned as it is."""
    try:
        values = [float(word) for word in text.split(",")]
    except ValueError:
        return text
    return values[0] if len(values) == 1 else values
