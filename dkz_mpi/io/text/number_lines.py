"""Parse lines that each hold the same few numbers, as the body of a Matrix Market file does.

SciPy's reader takes the longest number that a word starts with, so it would read 2.8D+02 as 2.8.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import quoted
from dkz_mpi.io.text.numbers import parse_real
from dkz_mpi.phrases import plural
from dkz_mpi.system import Array

_DATA_LINE = re.compile(r"^[^\S\n]*[^%\s]", re.M)


def data_lines(block: str, first: int) -> Iterator[tuple[int, list[str]]]:
    """The number and the words of each line that is neither blank nor a comment."""
    for number, line in enumerate(block.split("\n") if _DATA_LINE.search(block) else [], first):
        if words := line.partition("%")[0].split():
            yield number, words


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

    NumPy is quickest if the indices are integers. What it cannot read is parsed word by word.
    """
    names = ["row", "column"][:indices] + [[], ["value"], ["real part", "imaginary part"]][values]
    lines = block.replace("D", "e").replace("d", "e").split("\n")
    for index in (np.int64, float):
        record = [(name, index if at < indices else float) for at, name in enumerate(names)]
        with suppress(ValueError, Warning), warnings.catch_warnings():
            warnings.simplefilter("error")  # some versions of NumPy take 1.5 for the integer 1
            table = np.loadtxt(lines, record, comments="%", ndmin=1)
            return [table[name] for name in names]
    return _word_by_word(block, first, path, names)
