"""Graph partitioning and nested dissection by METIS, which runs in a child process.

While it works, METIS replaces the process's handler of SIGTERM by one that abandons the call, and
that crashes if the signal reaches another thread. It also prints to standard output. A rank must
keep its own handler, to save a checkpoint, so each call gets a process in which signals are blocked
and whose output goes nowhere.
"""

from __future__ import annotations

import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dkz_mpi.system import Array

START = 1e8
"""The work of starting that process, in the time that a pass over A takes for one entry."""
_PROGRAM = os.path.join(os.path.dirname(__file__), "metis_child.py")


def nested_dissection(starts: Array, neighbours: Array) -> Array:
    """The position of each vertex in an order of little fill. The graph is symmetric, in CSR."""
    return _call("nested_dissection", {"starts": starts, "neighbours": neighbours})


def partition(graph: Any, sizes: Array, weights: Array) -> Array:
    """The part of each vertex, by recursive bisection into parts of these relative ``sizes``.

    The entries of the symmetric CSR ``graph``, and its vertices' ``weights``, are whole numbers.
    """
    arrays = {"starts": graph.indptr, "neighbours": graph.indices}
    arrays |= {"vweights": weights, "eweights": graph.data}
    shares = (sizes / sizes.sum()).tolist()
    return _call("part_graph", arrays, nparts=len(shares), tpwgts=shares, recursive=True)


def _call(function: str, arrays: dict[str, Array], **arguments: Any) -> Array:
    """Run a function of pymetis in a child. `metis_child` describes the messages."""
    integers = {name: np.asarray(array, np.int64).tobytes() for name, array in arrays.items()}
    with _signals_blocked():
        child = subprocess.Popen(
            [sys.executable, "-S", _PROGRAM],  # it is given the whole path, so it needs no site
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )
    with child:
        try:
            answer, _ = child.communicate(pickle.dumps((function, integers, arguments)))
        finally:
            child.kill()
    if child.returncode:  # the kernel kills it, or it aborts, when there is no memory for the graph
        raise MemoryError(f"the process that ran METIS ended with status {child.returncode}")
    if isinstance(found := pickle.loads(answer), Exception):
        raise found
    return np.array(found, np.int32)


@contextmanager
def _signals_blocked() -> Iterator[None]:
    """Block signals, so that a child that is started meanwhile never receives one.

    Schedulers and terminals signal all processes of a job. SIGABRT stays open, since METIS raises
    it to report a lack of memory.
    """
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, ())
    try:
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals() - {signal.SIGABRT})
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
