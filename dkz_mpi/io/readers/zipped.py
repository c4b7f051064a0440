"""A table, or another file of text, in a zip archive. Nothing is unpacked to the disk."""

from __future__ import annotations

import re
import zipfile
from contextlib import ExitStack
from typing import Any

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import reading
from dkz_mpi.io.readers.archives import check_members, choose_part
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.detect import format_of, read_opened
from dkz_mpi.io.selection import Selection
from dkz_mpi.io.tables.table import Table
from dkz_mpi.io.text.decode import Text

_CLUTTER = re.compile(r"(?:^|/)(?:__MACOSX/|\.[^/]*$)|/$")  # folders, and what macOS adds
_PAPERS = re.compile(r"(?:^|/)(?:readme|licen[cs]e)[^/]*$|\.(?:md|pdf|html?|json|names)$", re.I)


def read(selection: Selection) -> Contents | Table:
    """Read the wanted member of an archive."""
    path = selection.path
    with reading(path, "zip"), zipfile.ZipFile(path) as archive, ExitStack() as stack:
        names = [name for name in archive.namelist() if not _CLUTTER.search(name)]
        tables = [name for name in names if not _PAPERS.search(name)] or names
        name, inner = choose_part(selection, names, "member", tables)
        check_members(path, archive, [member := archive.getinfo(name)])
        stream: Any = stack.enter_context(archive.open(member))
        text = Text(inner.path, stream, stack, member.file_size, selection.flags.encoding)
        is_packed, text.plain = not text.plain, False
        if is_packed or format_of(text) == "tar":
            raise InputError(f"{inner.path}: is packed twice; unpack it")
        return read_opened(inner, text)
