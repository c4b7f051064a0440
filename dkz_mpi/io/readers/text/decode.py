"""The one place where bytes become text: compression, encodings and line ends."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import quoted, reading

BLOCK = 1 << 21  # characters parsed at a time
LONGEST_LINE = 100_000_000
ANY_EXPANSION, MOST_RATIO = 10**9, 200  # bytes to which any file may expand; beyond, times its size
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_MARKS = {  # UTF-32 first, since its mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What word processors, web pages and DOS leave in a file.
_LOOKALIKES = {
    "\ufeff": "",
    "\u200b": "",
    "\x1a": "",
    "\u2212": "-",
    "\u2013": "-",
} | dict.fromkeys("\xa0\u2009\u202f\f\v", " ")


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Read what is not UTF-8 as Excel saves it in the West. No two bytes become the same."""
    assert isinstance(error, UnicodeDecodeError)
    odd = error.object[error.start : error.end]
    return "".join(bytes([b]).decode("cp1252", "ignore") or chr(b) for b in odd), error.end


codecs.register_error(__name__, _as_windows)


def plain(text: str) -> str:
    """A text with the usual minus signs and spaces in place of their lookalikes."""
    for odd, usual in _LOOKALIKES.items():
        text = text.replace(odd, usual)
    return text


def check_expansion(path: str, size: int, packed: int) -> None:
    """Raise `InputError` if so many ``packed`` bytes may not expand to ``size``."""
    if size > max(ANY_EXPANSION, MOST_RATIO * packed):
        raise InputError(
            f"{path}: expands beyond the limit for a compressed file, which is "
            f"{ANY_EXPANSION / 1e9:g} GB or {MOST_RATIO} times its size; if that is right, "
            "unpack it"
        )


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if re.match(rb"(?:[\t-~]\0){2}", start):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(?:\0[\t-~]){2}", start) else "utf-8"


class Text:
    """An open file, read once from start to end, so that it may be a pipe.

    ``start`` holds its first bytes and ``head`` its first lines, by which the format is told.
    Bytes of a legacy code page are read as Windows-1252, which changes no number.
    """

    def __init__(self, path: str, stream: Any, stack: ExitStack, size: int | None) -> None:
        """``stream`` is buffered, and has ``size`` bytes if that is known."""
        self.path, self._packed, self._lines = path, None, 0
        self.plain: bool = stream.seekable()
        for magic, decompress in _DECOMPRESSORS.items():
            if re.match(magic, stream.peek(8)):
                stream, self.plain = stack.enter_context(decompress(stream)), False
                self._packed = size
                break
        self.stream: IO[bytes] = stream
        self.start: bytes = stream.peek(1024)[:4096]
        encoding = _encoding(self.start)
        self.least_length = (size or 0) // (1 if encoding == "utf-8" else 4)
        errors = __name__ if encoding == "utf-8" else "replace"
        self._file = stack.enter_context(io.TextIOWrapper(stream, encoding, errors))
        self._head: str | None = None

    def check_expansion(self, offset: int) -> None:
        """Raise `InputError` if a compressed file is too small to be read up to ``offset``."""
        if self._packed is not None:
            check_expansion(self.path, offset, self._packed)

    def _block(self, size: int) -> str:
        block = self._file.read(size)
        if "\0" not in block:  # binary data need not have a line end to stop at
            begun = len(block) - block.rfind("\n") - 1
            rest = self._file.readline(max(LONGEST_LINE - begun, 0) + 1)
            if begun + len(rest) - rest.endswith("\n") > LONGEST_LINE:
                line = self._lines + block.count("\n") + 1
                raise InputError(
                    f"{self.path}, line {line}: is longer than the limit of "
                    f"{LONGEST_LINE:,} characters"
                )
            block += rest
        if self._packed is not None:
            self.check_expansion(self.stream.tell())
        return plain(block)

    @property
    def head(self) -> str:
        if self._head is None:
            self._head = self._block(min(BLOCK, 1 << 16))
        return self._head

    def blocks(self, size: int | None = None) -> Iterator[tuple[int, str]]:
        """Runs of whole lines, each with the number of its first line."""
        line, block = 1, self.head
        while block:
            if "\0" in block:
                line += block.count("\n", 0, block.index("\0"))
                raise InputError(f"{self.path}, line {line}: holds zero bytes; it is damaged")
            yield line, block
            line += block.count("\n")
            self._lines = line - 1
            block = self._block(size or BLOCK)


@contextmanager
def open_text(path: str) -> Iterator[Text]:
    """Open a file. Faults of the disk or of its compression become `InputError`."""
    with reading(path), open(path, "rb") as file, ExitStack() as stack:
        yield Text(path, file, stack, os.fstat(file.fileno()).st_size if file.seekable() else None)


def check_last_line(lines: Sequence[str], where: str) -> None:
    """Refuse a last line with no line end whose number stops short of the form of those above.

    ``1.25e-07`` cut to ``1.25`` is still a number, so nothing else would notice.
    """
    *above, last = [re.search(r"\d\.(\d+)[eEdD][-+]\d\d+$", line) for line in lines[-6:]]
    digits = {len(match[1]) if match else None for match in above}
    if not last and len(above) > 1 and len(digits) == 1 and None not in digits:
        raise InputError(
            f"{where}: the file seems truncated, since it stops at {quoted(lines[-1][-24:])} with "
            "no line end; if that number is complete, add a line end"
        )
