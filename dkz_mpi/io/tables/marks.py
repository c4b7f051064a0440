"""Decide between the decimal point and the decimal comma. ``1,234`` and ``1.234`` prove neither."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import NamedTuple

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import quoted
from dkz_mpi.io.selection import Convention, Selection
from dkz_mpi.io.tables.cells import is_ambiguous, is_number, number
from dkz_mpi.io.tables.separators import TextLine, split


class MarkEvidence(NamedTuple):
    """The mark that one file proves, or else its first ``doubtful`` line and cell, if any.

    ``suggests_point`` holds if a point is what such a file has, unless other files say otherwise.
    """

    separator: str | None
    proven: str | None = None
    doubtful: tuple[int, str] | None = None
    suggests_point: bool = False


def find_evidence(
    rows: Iterable[TextLine], separator: str | None, columns: Collection[int]
) -> MarkEvidence:
    """Look through these columns of a table, up to the first number that proves its mark."""
    doubtful, has_comma, all_round = None, False, True
    for row in rows:
        if "." not in row.text and ('"' if separator == "," else ",") not in row.text:
            continue
        for at, cell in enumerate(split(row.text, separator)):
            if at not in columns or not ("." in cell or "," in cell) or not is_number(cell):
                continue
            if not is_ambiguous(cell):
                return MarkEvidence(separator, "," if number(cell, ".") is None else ".")
            doubtful = doubtful or (row.number, cell)
            has_comma, all_round = has_comma or "," in cell, all_round and cell.endswith("0")
    # Spreadsheets write semicolons where the comma is the decimal mark, and tabs in any country.
    is_grouped = has_comma or separator == ";" or (separator in ("\t", "|") and all_round)
    return MarkEvidence(separator, None, doubtful, not is_grouped)


def settle_mark(selection: Selection, own: MarkEvidence, sites: Collection[Convention]) -> str:
    """The mark of one file. One mark holds for all the ``sites`` that have the same separator."""
    path, others = selection.path, {*sites, *selection.conventions}
    if own.proven == "," and (own.separator, ".") in sites:
        raise InputError(
            f"{path}: has decimal commas, but another site's file has decimal points; "
            "save them alike, or pass each site its own --decimal"
        )
    if own.doubtful is None:
        return own.proven or "."
    if selection.follows_commas and "," in own.doubtful[1]:
        return ","
    alike = {mark for separator, mark in others if separator == own.separator and mark}
    if len(alike) == 1:
        return alike.pop()
    is_continental = any(mark == "," or (sep == ";" and not mark) for sep, mark in others)
    if own.suggests_point and (own.separator == "," or not is_continental):
        return "."
    raise InputError(
        f"{path}, line {own.doubtful[0]}: the mark in {quoted(own.doubtful[1])} may divide "
        "decimals or thousands; pass --decimal . or --decimal ,"
    )
