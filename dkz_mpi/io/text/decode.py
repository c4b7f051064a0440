"""The one place where bytes become text: compression, encodings and line ends."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import IO, Any

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import quoted, reading
from dkz_mpi.memory import require_memory

BLOCK = 1 << 21  # characters parsed at a time
LONGEST_LINE = 100_000_000
ANY_EXPANSION, MOST_RATIO = 10**9, 200  # bytes to which any file may expand; beyond, times its size
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_LINE_BYTES = 150  # Python's objects for one line, beside its characters
_SPLIT_BYTES = 60  # the same for one word, of a block that is being parsed
_ADVICE = "a binary format such as .npy takes less, and each rank reads its own rows of it"
_HEAD = 1 << 18  # bytes by which the encoding and the format are told
# The forms of Unicode, and the code page in which Excel saves text in the West.
_ENCODINGS = [f"utf-{form}" for form in ("8", "8-sig", "16", "16-le", "16-be", "32")] + ["cp1252"]
# What word processors, web pages and DOS leave in a file.
_LOOKALIKES = {
    "\ufeff": "",
    "\u200b": "",
    "\x1a": "",
    "\u2212": "-",
    "\u2013": "-",
} | dict.fromkeys("\xa0\u2009\u202f\f\v", " ")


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


class Text:
    """An open file, read once from start to end, so that it may be a pipe.

    ``start`` holds its first bytes, once it is decompressed.
    """

    def __init__(
        self, path: str, stream: Any, stack: ExitStack, size: int | None, encoding: str | None
    ) -> None:
        """``stream`` is buffered, and has ``size`` bytes if that is known."""
        self.path, self._packed, self._given = path, None, encoding
        self.plain: bool = stream.seekable()
        for magic, decompress in _DECOMPRESSORS.items():
            if re.match(magic, stream.peek(8)):
                stream, self.plain = stack.enter_context(decompress(stream)), False
                self._packed = size
                break
        self.stream = stack.enter_context(io.BufferedReader(stream, _HEAD))
        self.start: bytes = self.stream.peek(_HEAD)

    @cached_property
    def encoding(self) -> str:
        """The one that the user has named, or else the likeliest."""
        import chardet

        found = self._given or chardet.detect(self.start, include_encodings=_ENCODINGS)["encoding"]
        return found or "utf-8"

    @cached_property
    def head(self) -> str:
        """The first lines, by which the format is told."""
        start = io.TextIOWrapper(io.BytesIO(self.start), self.encoding, "replace")
        return plain(start.read(_HEAD // 4))

    def check_expansion(self, offset: int) -> None:
        """Raise `InputError` if a compressed file is too small to be read up to ``offset``."""
        if self._packed is not None:
            check_expansion(self.path, offset, self._packed)

    def _block(self, file: IO[str], line: int) -> str:
        """The next whole lines, from the one with this number on."""
        block = file.read(BLOCK)
        if "\0" not in block:  # binary data need not have a line end to stop at
            begun = len(block) - block.rfind("\n") - 1
            rest = file.readline(max(LONGEST_LINE - begun, 0) + 1)
            if begun + len(rest.removesuffix("\n")) > LONGEST_LINE:
                line += block.count("\n")
                raise InputError(
                    f"{self.path}, line {line}: is longer than the limit of "
                    f"{LONGEST_LINE:,} characters"
                )
            block += rest
        if "\0" in block:
            line += block.count("\n", 0, block.index("\0"))
            raise InputError(
                f"{self.path}, line {line}: holds zero bytes; it is damaged, or needs --encoding"
            )
        if self._packed is not None:
            self.check_expansion(self.stream.tell())
        return plain(block)

    def blocks(self) -> Iterator[tuple[int, str]]:
        """Runs of whole lines, each with the number of its first line."""
        line, last = 1, ""
        with io.TextIOWrapper(self.stream, self.encoding) as file:
            while block := self._block(file, line):
                yield line, block
                line, last = line + block.count("\n"), last[-999:] + block
        _check_last_line(last.rsplit("\n", 6), f"{self.path}, line {line}")

    def held(self, word_bytes: int) -> Iterator[tuple[int, str]]:
        """The `blocks`, if there is room to parse them with so many bytes for each word.

        They are all weighed before the first is handed on, since text is small beside its parts.
        """
        kept, needed = deque[tuple[int, str]](), 0
        for first, block in self.blocks():
            lines, words = block.count("\n"), sum(map(block.count, "\n\t ,;|"))
            words -= 2 * block.count("  ")  # padding
            needed += len(block) + _LINE_BYTES * lines + word_bytes * words
            what = f"{self.path}: its text up to line {first + lines:,}"
            require_memory(needed + _SPLIT_BYTES * words, what, _ADVICE)
            kept.append((first, block))
        while kept:
            yield kept.popleft()


@contextmanager
def open_text(path: str, encoding: str | None = None) -> Iterator[Text]:
    """Open a file. Faults of the disk, the compression or the encoding become `InputError`."""
    with reading(path), open(path, "rb") as file, ExitStack() as stack:
        size = os.fstat(file.fileno()).st_size if file.seekable() else None
        yield Text(path, file, stack, size, encoding)


def _check_last_line(lines: Sequence[str], where: str) -> None:
    """Refuse a last line with no line end whose number stops short of the form of those above.

    ``1.25e-07`` cut to ``1.25`` is still a number, so nothing else would notice.
    """
    *above, last = [re.search(r"\d\.(\d+)[eEdD][-+]\d\d+$", line) for line in lines[-6:]]
    digits = [len(match[1]) for match in above if match]
    is_cut = not last and re.fullmatch(r"[^#%]*\d[-+.eEdD]*", lines[-1][-99:])
    if is_cut and len(digits) > 1 and all(above[-len(digits) :]) and len(set(digits)) == 1:
        raise InputError(
            f"{where}: the file seems truncated, since it stops at {quoted(lines[-1][-24:])} with "
            "no line end; if that number is complete, add a line end"
        )
