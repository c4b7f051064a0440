"""LIBSVM and SVMlight: each line is an entry of b, and then ``index:value`` for its row of A."""

from __future__ import annotations

import re
from itertools import filterfalse

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.inputs.matrices import stack
from dkz_mpi.io.faults import quoted
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.stored import InMemory
from dkz_mpi.io.readers.triangles import Entries, assemble
from dkz_mpi.io.selection import Selection
from dkz_mpi.io.text.decode import Text

_NUMBER = r"[-+]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]+)?|inf(?:inity)?|nan)"
_LABEL = re.compile(_NUMBER, re.I | re.A)
_PAIR = re.compile(rf"[0-9]{{1,15}}:{_NUMBER}", re.I | re.A)  # a double holds such an index
_ROUGHLY = re.compile(r"[-+.0-9][-+.,0-9eE]*(?: qid:\d+)?( \d+:.*)?")
_WORD_BYTES = 40  # an entry, while it is parsed and assembled


def is_libsvm(head: str) -> bool:
    """Whether most of the first lines have the form of this format."""
    lines = (line.partition("#")[0][:200].split() for line in head.split("\n", 200)[:200])
    matches = [_ROUGHLY.fullmatch(" ".join(words)) for words in lines if words]
    fitting = [match for match in matches if match]
    return 2 * len(fitting) > len(matches) and any(match[1] for match in fitting)


def read(selection: Selection, text: Text) -> Contents:
    """Read a whole file. Its columns count from 1, unless it has an index 0."""
    path, labels, lengths, parts = selection.path, [], [], []
    for first, block in text.held(_WORD_BYTES):
        texts = []
        for number, line in enumerate(block.split("\n"), first):
            if not (words := line.partition("#")[0].split()):
                continue
            label, *pairs = words
            if pairs and re.fullmatch(r"qid:[0-9]+", pairs[0]):  # a group for ranking
                del pairs[0]
            where = f"{path}, line {number}"
            if not _LABEL.fullmatch(label):
                raise InputError(f"{where}: the label {quoted(label)} is not one number")
            for word in filterfalse(_PAIR.fullmatch, pairs):
                raise InputError(f"{where}: {quoted(word)} is not index:value")
            labels.append(float(label))
            lengths.append(len(pairs))
            texts += pairs
        parts.append(np.array(" ".join(texts).replace(":", " ").split(), float))
    indices, values = stack(parts).reshape(-1, 2).T
    base = int(indices.min(initial=1))
    shape = len(labels), int(indices.max(initial=0)) + 1 - base
    entries = Entries(np.repeat(np.arange(shape[0]), lengths), indices.astype(int) - base, values)
    A, notes = assemble(path, shape, entries)
    notes.insert(0, f"{path}: read as LIBSVM, with indices counted from {base}")
    return Contents(A, InMemory(f"{path} (its labels)", np.array(labels)), notes, first_index=base)
