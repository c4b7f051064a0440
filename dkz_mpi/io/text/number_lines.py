"""Parse lines that each hold the same few numbers, as the body of a Matrix Market file does."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator, Sequence

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import quoted
from dkz_mpi.io.text.numbers import parse_real
from dkz_mpi.phrases import plural
from dkz_mpi.system import Array

_WORTH_SCIPY = 1 << 20  # characters; under this, importing scipy.io costs more than it saves
_DATA_LINE = re.compile(r"^[^\S\n]*[^%\s]", re.M)
_VALUE = rb"-?(?:0\.?0?|\.0)(?:[eE][-+]?0)?"


def data_lines(block: str, first: int) -> Iterator[tuple[int, list[str]]]:
    """The number and the words of each line that is neither blank nor a comment."""
    for number, line in enumerate(block.split("\n") if _DATA_LINE.search(block) else [], first):
        if words := line.partition("%")[0].split():
            yield number, words


def _outlines(raw: bytes) -> set[bytes]:
    """The distinct lines of ASCII text once each run of digits is reduced to ``0``."""
    codes = np.frombuffer(raw, np.uint8)
    others = np.flatnonzero(codes - np.uint8(48) > 9)
    # The top bit of every other character records whether digits come before it.
    marked = codes[others] | (np.diff(others, prepend=-1) > 1).view(np.uint8) << 7
    lines = set(marked.tobytes().replace(b"\x8a", b"0\n").split(b"\n")[:-1])
    return {re.sub(rb"[\x80-\xff]", lambda m: b"0%c" % (m[0][0] & 127), line) for line in lines}


def _with_scipy(block: str, indices: int, values: int) -> list[Array] | None:
    """SciPy's reader, for text that is proven plain.

    It takes the longest number that a word starts with and ignores the rest of the line, so it
    reads 2.8D+02 as 2.8 and 1,5 as 1 without a word. Hence every line is checked first.
    """
    if len(block) < _WORTH_SCIPY or indices == 1 or not (block.isascii() and block[-1] == "\n"):
        return None
    raw = block.encode()
    plain = re.compile(rb"[ \t]*%b[ \t]*" % rb"[ \t]+".join([b"0"] * indices + [_VALUE] * values))
    if not all(map(plain.fullmatch, _outlines(raw))):
        return None
    from scipy.io import mmread

    field, count, most = ("pattern", "real", "complex")[values], raw.count(b"\n"), 2**53
    layout, size = ("coordinate", f"{most} {most} {count}") if indices else ("array", f"{count} 1")
    header = f"%%MatrixMarket matrix {layout} {field} general\n{size}\n"
    try:
        read = mmread(io.BytesIO(header.encode() + raw))
    except (ValueError, OverflowError):
        return None
    data = read.reshape(-1) if isinstance(read, np.ndarray) else read.data
    places = [] if isinstance(read, np.ndarray) else [read.row + 1, read.col + 1]
    return [*places, *[data.real, data.imag][:values]]


def _with_numpy(block: str, width: int) -> list[Array] | None:
    if not _DATA_LINE.search(block):
        return [np.empty(0)] * width
    try:
        text = io.StringIO(block.replace("D", "e").replace("d", "e"))
        table = np.loadtxt(text, comments="%", ndmin=2)
    except ValueError:
        return None
    return list(table.T) if table.shape[1] == width else None


def _word_by_word(block: str, first: int, path: str, names: Sequence[str]) -> list[Array]:
    table = []
    for number, words in data_lines(block, first):
        where = f"{path}, line {number}"
        row = [parse_real(word) for word in words]
        if None in row:
            word = words[row.index(None)]
            hint = "; Matrix Market has decimal points and spaces, no commas" if "," in word else ""
            raise InputError(f"{where}: {quoted(word)} is not a number{hint}")
        if len(row) != len(names):
            is_cut = number == first + block.count("\n") and len(row) < len(names)
            hint = "; the file seems truncated" if is_cut else ""
            raise InputError(
                f"{where}: has {plural(len(row), 'number')}, but the banner calls for "
                f"{len(names)} ({', '.join(names)}){hint}"
            )
        table.append(row)
    return list(np.array(table, float).reshape(-1, len(names)).T)


def parse_lines(block: str, first: int, path: str, indices: int, values: int) -> list[Array]:
    """The columns of ``block``, whose lines hold so many indices and then so many values.

    Each of three parsers is slower than the one before and reads more. The last names the fault.
    """
    names = ["row", "column"][:indices] + [[], ["value"], ["real part", "imaginary part"]][values]
    return (
        _with_scipy(block, indices, values)
        or _with_numpy(block, len(names))
        or _word_by_word(block, first, path, names)
    )
