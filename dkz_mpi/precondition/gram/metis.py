"""Graph partitioning and nested dissection by METIS, which runs in a child process.

While it works, METIS replaces the process's handler of SIGTERM by one that abandons the call, and
that crashes if the signal reaches another thread. It also prints to standard output. A rank must
keep its own handler, to save a checkpoint, so METIS gets a process in which signals are blocked
and whose output goes nowhere. That process is kept for the next call, and ends with this one.
"""

from __future__ import annotations

import atexit
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from dkz_mpi.system import Array

_PROGRAM = os.path.join(os.path.dirname(__file__), "metis_child.py")
_idle: list[subprocess.Popen[bytes]] = []  # a thread takes one out while it uses it


def nested_dissection(starts: Array, neighbours: Array) -> Array:
    """The position of each vertex in an order of little fill. The graph is symmetric, in CSR."""
    return _call("nested_dissection", {"starts": starts, "neighbours": neighbours}, {}, {})


def partition(
    starts: Array,
    neighbours: Array,
    parts: int,
    vertex_weights: Array,
    edge_weights: Array | None = None,
    *,
    shares: Sequence[float] | None = None,
    **options: int,
) -> Array:
    """The part of each vertex, by recursive bisection. Weights are whole numbers.

    ``shares`` are the parts' fractions of the weight, by default equal. ``options`` are METIS's.
    """
    arrays = {"starts": starts, "neighbours": neighbours, "vweights": vertex_weights}
    if edge_weights is not None and len(edge_weights):
        arrays["eweights"] = edge_weights
    arguments = {"nparts": parts, "tpwgts": shares, "recursive": True}
    return _call("part_graph", arrays, arguments, options)


def _call(
    function: str,
    arrays: Mapping[str, Array],
    arguments: Mapping[str, Any],
    options: Mapping[str, int],
) -> Array:
    """Run a function of pymetis in a child. `metis_child` describes the messages."""
    child = _take_child()
    assert child.stdin is not None and child.stdout is not None
    try:
        lengths = {name: len(array) for name, array in arrays.items()}
        pickle.dump((function, lengths, arguments, options), child.stdin)
        for array in arrays.values():
            child.stdin.write(np.ascontiguousarray(array, np.int64).data)
        child.stdin.flush()
        answer = pickle.load(child.stdout)
    except (BrokenPipeError, EOFError, pickle.UnpicklingError):
        status = child.wait()
        _end(child)
        # It is killed by the kernel, or gives up, when there is no memory for the graph.
        raise MemoryError(f"the process that ran METIS ended with status {status}") from None
    except BaseException:
        _end(child)
        raise
    if isinstance(answer, Exception):
        _end(child)
        raise answer
    _idle.append(child)
    return np.array(answer, np.int32)


def _take_child() -> subprocess.Popen[bytes]:
    """Return an idle child process that still lives, or else start one."""
    with suppress(IndexError):
        while (child := _idle.pop()).poll() is not None:
            _end(child)
        return child
    with _signals_blocked():
        return subprocess.Popen(
            [sys.executable, "-S", _PROGRAM],  # it is given the whole path, so it needs no site
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )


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


def _end(child: subprocess.Popen[bytes]) -> None:
    with suppress(BrokenPipeError), child:  # closes the pipes, and waits
        child.kill()


@atexit.register
def _end_idle() -> None:
    while _idle:
        _end(_idle.pop())


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_idle.clear)  # two processes cannot share one pipe
