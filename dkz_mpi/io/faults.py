"""What we say about files: errors that name them, notes, and pieces of their text."""

from __future__ import annotations

import lzma
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from dkz_mpi.errors import InputError
from dkz_mpi.phrases import printable

# What a terminal acts on: controls, line breaks, changes of direction. And what UTF-8 cannot hold.
_CONTROL = re.compile(r"[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


class Routine(str):
    """A note that tells no more than the names of the unknowns, or the user's own flags."""


@contextmanager
def reading(where: str, parsed_as: str | None = None) -> Iterator[None]:
    """Report the faults of disks and decompressors as bad input.

    Give ``parsed_as``, the name of a binary format, around another library's parser. Those raise
    almost any exception on a damaged file.
    """
    try:
        yield
    except InputError:
        raise
    except MemoryError as error:
        raise InputError(f"{where}: there is not enough memory to read it") from error
    except IsADirectoryError as error:
        raise InputError(
            f"{where}: is a directory; name one file, or the parts of a Parquet dataset with "
            "{rank} and --files, as in 'data/part-{rank}.parquet'"
        ) from error
    except Exception as error:
        if isinstance(error, UnicodeError) and parsed_as in (None, "zip", "tar"):
            raise InputError(
                f"{where}: is not all in one known encoding; pass --encoding, such as cp1252"
            ) from None
        if isinstance(error, OSError) and error.errno and error.errno != 22:  # EINVAL: a wild seek
            raise InputError(f"{where}: cannot be read: {error.strerror}") from error
        if parsed_as is None and not isinstance(
            error, OSError | EOFError | zlib.error | lzma.LZMAError
        ):
            raise
        reason = printable(" ".join(str(error).split())[:200]) or type(error).__name__
        raise InputError(
            f"{where}: this {parsed_as or 'compressed'} file is damaged or truncated ({reason})"
        ) from error


@contextmanager
def writing(where: str) -> Iterator[None]:
    """Report a full disk and its like with the name of the file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{where}: cannot be written: {error.strerror or error}") from error


def library(module: str, extra: str, path: str, formats: str) -> Any:
    """The ``module`` that reads the file at ``path``, or an error that says which extra has it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{path}: reading {formats} needs {module.partition('.')[0]}; "
            f"pip install 'dkz_mpi[{extra}]'"
        ) from None


def too_few_holders(where: str, what: str, count: int) -> InputError:
    """The refusal of ``what`` in a private file, which only ``count`` rows hold."""
    return InputError(
        f"{where}: {what} is held by only {count} of the rows, which the solve would reveal; "
        f"merge or drop them, or pass --min-count {count} at this site"
    )


def quoted(text: str) -> str:
    """A piece of a user's file, short enough for a one-line message."""
    text = text.strip()
    return repr(text if len(text) <= 40 else text[:37] + "...")


def escaped(name: str) -> str:
    """A name from a user's file as it is, but for escapes in place of control characters."""
    return _CONTROL.sub(lambda control: printable(control[0]), name)


def listing(names: Sequence[str]) -> str:
    """Names from a user's file, or the first and the last few of many."""
    if len(names) > 12:
        return f"{listing(names[:6])}, ..., {listing(names[-3:])}"
    return ", ".join(map(quoted, names))
