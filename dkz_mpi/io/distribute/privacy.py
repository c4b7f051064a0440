"""Keep the text of a private file out of what other ranks are told.

A file is private if some rank cannot see it. An error reaches every rank, and may quote a cell.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager

from dkz_mpi.errors import InputError
from dkz_mpi.io.selection import TableFlags
from dkz_mpi.phrases import say

_PLACE = re.compile(r"(?::[^,:]*)?[,:] ((?:(?:line|row|column|entry) \d+(?:, )?)+)")
_FLAGS = [f"--{name.replace('_', '-')}" for name in ("b_column", *TableFlags._fields)]


@contextmanager
def withholding(path: str, is_private: bool) -> Iterator[None]:
    """Print an error about a private file here, and raise one that has only its place and flags."""
    try:
        yield
    except InputError as error:
        if not is_private:
            raise
        say("at this site", message := str(error))
        path = path if message.startswith(path) else path.rpartition(":")[0] or path
        place = _PLACE.match(message.removeprefix(path))
        where = f"{path}, {place[1].removesuffix(', ')}" if place else path
        flags = ", ".join(flag for flag in _FLAGS if flag in message)
        raise type(error)(
            f"{where}: is refused; other ranks cannot see this file, so only its site prints why"
            + (f" (see {flags})" if flags else "")
        ) from None
