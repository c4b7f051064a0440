"""The program that runs METIS for `metis`. To start quickly, it imports no NumPy.

Its input is a pickle of a function's name, some named arrays as the bytes of 64-bit integers, and
further arguments. Its output is a pickle of an integer for each vertex, or of an exception.
"""

import os
import pickle
import sys
from array import array


def _answer() -> "array[int]":
    import pymetis

    function, integers, arguments = pickle.load(sys.stdin.buffer)
    arrays = {name: memoryview(data).cast("q") for name, data in integers.items()}
    graph = pymetis.CSRAdjacency(arrays.pop("starts"), arrays.pop("neighbours"))
    try:
        return array("i", getattr(pymetis, function)(adjacency=graph, **arrays, **arguments)[1])
    except RuntimeError as error:  # on a valid graph, METIS fails only for lack of memory
        raise MemoryError(f"METIS failed: {error}") from None


if __name__ == "__main__":
    with open(os.dup(1), "wb") as output:
        os.dup2(2, 1)  # what METIS prints must not get into the answer
        try:
            pickle.dump(_answer(), output)
        except Exception as error:
            pickle.dump(error, output)
