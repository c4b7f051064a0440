"""Hold a text that does not state its size, but only once it is known to fit in memory."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from dkz_mpi.io.readers.text.decode import Text
from dkz_mpi.memory import require_memory

_LINE_BYTES = 150  # Python's objects for one line, beside its characters
_SPLIT_BYTES = 60  # the same for one word, of a block that is being parsed
_ADVICE = "a binary format such as .npy takes less, and each rank reads its own rows of it"
_IN_WORD = np.ones(256, bool)
_IN_WORD[list(b" \t\n,;|")] = False


def _words(block: str) -> int:
    inside = _IN_WORD[np.frombuffer(block.encode(), np.uint8)]
    return int(np.count_nonzero(inside[1:] > inside[:-1]))


def held(
    text: Text, blocks: Iterable[tuple[int, str]], word_bytes: int
) -> Iterator[tuple[int, str]]:
    """The ``blocks`` of a text, if there is room to parse them with so many bytes for each word.

    They are all weighed before the first is handed on, since text is small beside its parts.
    """
    require_memory(text.least_length, f"{text.path}: its text", _ADVICE)
    kept, needed = deque[tuple[int, str]](), 0
    for first, block in blocks:
        lines, words = block.count("\n"), _words(block)
        needed += len(block) + _LINE_BYTES * lines + word_bytes * words
        what = f"{text.path}: its text up to line {first + lines:,}"
        require_memory(needed + _SPLIT_BYTES * words, what, _ADVICE)
        kept.append((first, block))
    while kept:
        yield kept.popleft()
