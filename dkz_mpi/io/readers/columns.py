"""Decide which columns of a table are read, and which of them is b."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import listing, quoted
from dkz_mpi.io.notes import Routine
from dkz_mpi.io.readers.contents import Selection
from dkz_mpi.io.readers.text.cells import same_name
from dkz_mpi.io.readers.text.outline import Outline

_NUMBER = re.compile(r"[0-9]{1,9}")
_RANGE = re.compile(r"([0-9]{1,9})-([0-9]{1,9}|last)")

# Finds the columns to skip, other than those that the user has settled.
Labeller = Callable[[Selection, Outline, set[int]], set[int]]


class Choice(NamedTuple):
    """Columns of a table, counted from 0. The ``kept`` ones make the matrix or the vector.

    ``beside`` has those of "b" and of the "weights". The ``skipped`` ones are no data at all.
    Those of them that the user has not named are ``labels``.
    """

    kept: list[int]
    categories: list[int]
    beside: dict[str, int]
    skipped: set[int]
    labels: set[int]

    @property
    def numbers(self) -> list[int]:
        """The kept columns that are no categories."""
        categories = set(self.categories)
        return [at for at in self.kept if at not in categories]


def _column(path: str, found: Outline, name: str) -> int:
    """The column with this name, or else the last one, or else that with this number."""
    names = found.header or []
    matches = [at for at, title in enumerate(names) if title == name]
    if not matches and name.lower() == "last":
        if not names and len(found.dialect.split(found.rows[0].text)) > found.width:
            found.warnings.append(
                f"'last' is column {found.width}, since those after it are empty; "
                f"if that is right, write {found.width} in its place"
            )
        return found.width - 1
    matches = matches or [at for at, title in enumerate(names) if title.lower() == name.lower()]
    matches = matches or [at for at, title in enumerate(names) if same_name(name, title)]
    if len(matches) == 1:
        return matches[0]
    if not matches and _NUMBER.fullmatch(name) and 0 < int(name) <= found.width:
        return int(name) - 1
    if not names:
        raise InputError(
            f"{path}: has no header to name a column {quoted(name)}; "
            f"use 'last' or a number from 1 to {found.width}, or pass --header yes"
        )
    raise InputError(
        f"{path}: has {len(matches) or 'no'} columns named {quoted(name)}, "
        f"among {listing([*filter(None, names)])}"
        + "; --skip-rows N skips lines above the header"
        * (bool(found.rows) and not matches)
    )


def _columns(path: str, found: Outline, names: Sequence[str]) -> list[int]:
    """The columns with these names or numbers, or in ranges such as ``2-5``."""
    columns: list[int] = []
    for name in names:
        if (ends := _RANGE.fullmatch(name)) and name not in (found.header or []):
            first, last = (_column(path, found, end) for end in ends.groups())
            if first > last:
                raise InputError(f"{path}: the range of columns {name} runs backwards")
            columns += range(first, last + 1)
        else:
            columns.append(_column(path, found, name))
    return columns


def _is_needless(found: Outline, name: str) -> bool:
    """Whether a name is given for a table that has no names, and holds just one vector."""
    is_place = name.lower() == "last" or _NUMBER.fullmatch(name)
    return not (found.header or is_place) and 1 in (len(found.rows), len(found.columns))


def _beside(selection: Selection, found: Outline) -> dict[str, int]:
    path = selection.path
    beside = {role: _column(path, found, name) for role, name in selection.taken.items()}
    if selection.b_column is None:
        return beside
    if (b := _column(path, found, selection.b_column)) == beside.get("weights"):
        raise InputError(f"{path}: {found.called(b)} is given both as b and as the weights")
    return {"b": b, **beside}


def _check_whole(selection: Selection, beside: dict[str, int]) -> None:
    """Rows that are dropped from A must take their entries of b and their weights along."""
    for role, is_given in (("b", selection.b_given), ("weights", selection.weights_given)):
        if selection.flags.drop_missing and is_given and role not in beside:
            raise InputError(
                f"{selection.path}: --drop-missing needs {'b' if role == 'b' else 'the weights'} "
                "as a column of this table, since the rows of another file would no longer match"
            )


def choose_columns(selection: Selection, found: Outline, labeller: Labeller) -> Choice:
    """The columns that ``selection`` asks for. Adds to the notes of ``found``."""
    path, name, flags = selection.path, selection.name, selection.flags
    if name is not None and not _is_needless(found, name):
        return Choice([_column(path, found, name)], [], {}, set(), set())
    beside = _beside(selection, found)
    _check_whole(selection, beside)
    skipped, others = set(_columns(path, found, flags.drop_columns)), set(beside.values())
    categories = dict.fromkeys(_columns(path, found, flags.categories))
    if clashes := (skipped | others).intersection(categories):
        raise InputError(
            f"{path}: {found.called(min(clashes))} is in --categories, so it cannot also be b, "
            "the weights or in --drop-columns"
        )
    asked: Sequence[int] = _columns(path, found, flags.columns) or found.columns
    labels: set[int] = set()
    if flags.columns:
        ((commonest, times),) = Counter(asked).most_common(1)
        if times > 1:
            raise InputError(f"{path}: --columns lists {found.called(commonest)} twice")
    elif not (flags.triplets and len(set(asked) - skipped) == 3):
        labels = labeller(selection, found, others | skipped | set(categories))
        skipped |= labels
    if "weights" in beside:
        found.notes.append(Routine(f"{found.called(beside['weights'])} is not part of A"))
    kept = [
        at for at in dict.fromkeys([*asked, *categories]) if at not in skipped and at not in others
    ]
    return Choice(kept, [at for at in kept if at in categories], beside, skipped - others, labels)
