"""The program that runs METIS for `metis`, until its standard input closes.

A request is a pickle of a function's name, the lengths of some named arrays, further arguments and
METIS's options. The arrays follow, as 64-bit integers. The answer is a pickle of an integer for
each vertex, or of an exception. To start quickly, this imports neither NumPy nor the package.
"""

from __future__ import annotations

import os
import pickle
from array import array
from typing import BinaryIO


def _answer(requests: BinaryIO) -> array[int]:
    """Read one request, and carry it out."""
    function, lengths, arguments, options = pickle.load(requests)
    arrays = {name: memoryview(requests.read(8 * size)).cast("q") for name, size in lengths.items()}

    import pymetis

    graph = pymetis.CSRAdjacency(arrays.pop("starts"), arrays.pop("neighbours"))
    try:
        _, found = getattr(pymetis, function)(
            adjacency=graph, options=pymetis.Options(**options), **arrays, **arguments
        )
    except RuntimeError as error:  # on a valid graph, METIS fails only for lack of memory
        raise MemoryError(f"METIS failed: {error}") from None
    return array("i", found)


def main() -> None:
    """Answer requests until the input closes, or one fails."""
    with open(0, "rb") as requests, open(os.dup(1), "wb") as answers:
        os.dup2(2, 1)  # what METIS prints must not get among the answers
        while requests.peek(1):
            try:
                pickle.dump(_answer(requests), answers)
            except Exception as error:
                pickle.dump(error, answers)
                return
            answers.flush()


if __name__ == "__main__":
    main()
