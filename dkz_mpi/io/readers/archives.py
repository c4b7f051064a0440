"""What a zipped table and a workbook share: their limits, and the choice of one of their parts."""

from __future__ import annotations

import zipfile
from collections.abc import Collection, Iterable

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import listing, quoted
from dkz_mpi.io.selection import Selection
from dkz_mpi.io.text.decode import check_expansion
from dkz_mpi.phrases import printable

MOST_MEMBERS = 100_000
_ENCRYPTED = 1  # a bit of a member's flags


def check_members(path: str, archive: zipfile.ZipFile, members: list[zipfile.ZipInfo]) -> None:
    """Refuse these ``members`` from the directory alone, before any is unpacked.

    ``zipfile`` holds a deflated member to its stated size, but not one that is packed otherwise.
    """
    if len(archive.infolist()) > MOST_MEMBERS:
        raise InputError(f"{path}: has more members than the limit, {MOST_MEMBERS:,}")
    for member in members:
        if member.flag_bits & _ENCRYPTED:
            raise InputError(f"{path}: is encrypted; unpack it")
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{path}: is compressed by another method than deflate; unpack it")
    packed = sum(member.compress_size for member in members)
    check_expansion(path, sum(member.file_size for member in members), packed)


def _split(name: str | None, parts: Collection[str]) -> tuple[str | None, str | None]:
    """The part and the column in ``PART``, ``COLUMN`` or ``PART:COLUMN``."""
    if name is None or name in parts:
        return name, None
    part, _, column = name.partition(":")
    return (part, column) if part in parts else (None, name)


def choose_part(
    selection: Selection, parts: Collection[str], noun: str, likely: Iterable[str]
) -> tuple[str, Selection]:
    """The sheet or the member that is meant, and what to ask of the table in it.

    Unless the user has named one, it is the only one that is ``likely``.
    """
    path, (part, column) = selection.path, _split(selection.name, parts)
    if column is not None and not selection.vector:
        raise InputError(f"{path}: has no {noun} named {quoted(column)}, among {listing([*parts])}")
    where = path if part is None or len(parts) == 1 else f"{path}:{printable(part)}"
    if part is None:
        if not (names := [*likely]):
            raise InputError(f"{path}: has no {noun} with numbers")
        part, *others = names
        if others:
            raise InputError(
                f"{path}: has the {noun}s {listing(names)}; say which is meant, "
                f"as in {path}:{printable(part)}"
            )
    taken = {}
    for role, name in selection.taken.items():
        home, other = _split(name, parts)
        if other is not None and home in (None, part):
            taken[role] = other
    return part, selection._replace(path=where, name=column, taken=taken)
