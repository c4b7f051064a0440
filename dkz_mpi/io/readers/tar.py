"""Tar archives as the SuiteSparse Matrix Collection has them: ``NAME/NAME.mtx``, ``NAME_b.mtx``.

Members are read where they lie, in one pass. Nothing is unpacked to the disk.
"""

from __future__ import annotations

import os
import re
import tarfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import listing, reading
from dkz_mpi.io.readers import harwell_boeing, matrix_market
from dkz_mpi.io.readers.archives import MOST_MEMBERS
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.detect import format_of
from dkz_mpi.io.selection import Selection
from dkz_mpi.io.text.decode import Text
from dkz_mpi.phrases import printable

_MATRIX_FILE = re.compile(r"(?:.*/)?(.+)\.(?:mtx|mm|rb|hb|[rcpi][suhzr]a)", re.I | re.S)


def _members(text: Text) -> Iterator[tuple[str, Any]]:
    """The name and the bytes of each file."""
    with tarfile.open(fileobj=text.stream, mode="r:") as archive:
        for count, member in enumerate(archive):
            if count == MOST_MEMBERS:
                raise InputError(f"{text.path}: has more members than the limit, {MOST_MEMBERS:,}")
            text.check_expansion(member.offset_data + member.size)
            if member.isfile() and not member.issparse():
                yield member.name, archive.extractfile(member)
    # tarfile takes a damaged header for the end, and so would lose b. Reading on also verifies
    # the checksum of the compression.
    zeros = 0
    while rest := text.stream.read(1 << 20):
        text.check_expansion(text.stream.tell())
        if rest.strip(b"\0"):
            raise tarfile.ReadError("a header is not valid")
        zeros += len(rest)
    if zeros < tarfile.BLOCKSIZE:
        raise tarfile.ReadError("its end is missing")


def _role(selection: Selection, member: str, stem: str) -> str | None:
    """Whether a member is the ``A`` or the ``b`` of the contents."""
    archive = re.sub(r"\.(?:tar(?:\.\w+)?|t[gbx]z2?)$", "", os.path.basename(selection.path))
    problems = {os.path.basename(os.path.dirname(member)), archive}
    parts = {stem, *(stem.removeprefix(f"{problem}_") for problem in problems)}
    if selection.name is not None:
        is_wanted = selection.name in {*parts, member, os.path.basename(member)}
    elif selection.vector:  # B is as often a second matrix
        is_wanted = not parts.isdisjoint(set(selection.usual) - {"B"})
    else:
        is_wanted = stem in {*problems, "A"}
    if is_wanted:
        return "A"
    needs_b = not (selection.vector or selection.b_given or selection.b_column)
    return "b" if needs_b and "b" in parts else None


def _read_member(selection: Selection, where: str, stream: Any) -> Contents:
    with ExitStack() as stack:
        text = Text(where, stream, stack, 0, selection.flags.encoding)
        readers = {"matrix_market": matrix_market.read, "harwell_boeing": harwell_boeing.read}
        if (kind := format_of(text)) not in readers:
            raise InputError(f"{where}: is neither Matrix Market nor Rutherford-Boeing")
        return readers[kind](selection._replace(path=where, name=None), text)


def read(selection: Selection, text: Text) -> Contents:
    """Read the wanted matrix of an archive, and the b that lies beside it."""
    path, stems, found = selection.path, [], dict[str, Contents]()
    with reading(path, "tar"):
        for member, stream in _members(text):
            if not (match := _MATRIX_FILE.fullmatch(member)):
                continue
            stems.append(match[1])
            role, where = _role(selection, member, match[1]), f"{path}:{printable(match[1])}"
            if role in found:
                raise InputError(f"{path}: holds both {found[role].A.where} and {where}; unpack it")
            if role is not None:
                found[role] = _read_member(selection, where, stream)
    if not stems:
        raise InputError(f"{path}: is a tar archive with no .mtx or .rb file; unpack it")
    if "A" not in found:
        raise InputError(
            f"{path}: holds {listing(stems)}; say which is meant, "
            f"as in {path}:{printable(stems[0])}"
        )
    contents = found["A"]
    if "b" in found:
        contents.b = found["b"].A
        contents.notes += found["b"].notes
    return contents
