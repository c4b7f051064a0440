"""LIBSVM and SVMlight: each line is an entry of b, and then ``index:value`` for its row of A."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import quoted
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.stored import InMemory
from dkz_mpi.io.readers.triangles import Entries, assemble
from dkz_mpi.io.selection import Allow, Selection
from dkz_mpi.io.text.decode import Text, check_last_line
from dkz_mpi.system import Array

_NUMBER = r"[-+]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]+)?|inf(?:inity)?|nan)"
_LABEL = re.compile(_NUMBER, re.I | re.A)
_PAIR = re.compile(rf"[0-9]{{1,15}}:{_NUMBER}", re.I | re.A)  # a double holds such an index
_ROUGHLY = re.compile(r"[-+.0-9][-+.,0-9eE]*(?: qid:\d+)?( \d+:.*)?")
_WORD_BYTES = 40  # an entry, while it is parsed and assembled


class _Lines(NamedTuple):
    labels: Array
    lengths: Array
    indices: Array
    values: Array


def is_libsvm(head: str) -> bool:
    """Whether most of the first lines have the form of this format."""
    lines = (line.partition("#")[0][:200].split() for line in head.split("\n", 200)[:200])
    matches = [_ROUGHLY.fullmatch(" ".join(words)) for words in lines if words]
    fitting = [match for match in matches if match]
    return 2 * len(fitting) > len(matches) and any(match[1] for match in fitting)


def _parse(path: str, first: int, block: str, allow: Allow) -> _Lines:
    numbers, labels, lengths, texts = [], [], [], []
    for number, line in enumerate(block.split("\n"), first):
        if not (words := line.partition("#")[0].split()):
            continue
        label, *pairs = words
        if pairs and re.fullmatch(r"qid:[0-9]+", pairs[0]):  # a group for ranking
            del pairs[0]
        if not _LABEL.fullmatch(label):
            raise InputError(f"{path}, line {number}: the label {quoted(label)} is not one number")
        if not all(map(_PAIR.fullmatch, pairs)):
            word = next(word for word in pairs if not _PAIR.fullmatch(word))
            raise InputError(f"{path}, line {number}: {quoted(word)} is not index:value")
        numbers.append(number)
        labels.append(float(label))
        lengths.append(len(pairs))
        texts.append(" ".join(pairs))
    table = np.array(" ".join(texts).replace(":", " ").split(), float).reshape(-1, 2)
    found = _Lines(np.array(labels), np.array(lengths, int), table[:, 0], table[:, 1])
    bad = [
        *np.flatnonzero(allow.refuses(found.labels))[:1],
        *np.searchsorted(
            np.cumsum(lengths), np.flatnonzero(~np.isfinite(found.values))[:1], "right"
        ),
    ]
    if bad:
        raise InputError(f"{path}, line {numbers[min(bad)]}: a value is NaN or infinite")
    return found


def read(selection: Selection, text: Text) -> Contents:
    """Read a whole file. Its columns count from 1, unless it has an index 0."""
    path, parts, first, block = selection.path, [], 1, ""
    for first, block in text.held(_WORD_BYTES):
        parts.append(_parse(path, first, block, selection.allow))
    if not block.endswith("\n"):
        last = first + block.count("\n")
        check_last_line(block.rsplit("\n", 6), f"{path}, line {last}")
    labels, lengths, indices, values = map(np.concatenate, zip(*parts, strict=True))
    parts.clear()
    base = int(indices.min(initial=1))
    shape = len(labels), int(indices.max(initial=0)) + 1 - base
    entries = Entries(np.repeat(np.arange(shape[0]), lengths), indices.astype(int) - base, values)
    A, notes = assemble(path, shape, entries)
    notes.insert(0, f"{path}: read as LIBSVM, with indices counted from {base}")
    return Contents(A, InMemory(f"{path} (its labels)", labels), notes, first_index=base)
