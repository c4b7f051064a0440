"""The threads of BLAS: limit them before NumPy is imported, and count them afterwards."""

from __future__ import annotations

import os
import re

_OPEN_MP = "OMP_NUM_THREADS"
# Each library's own variables. They come before OpenMP's, which all but Accelerate fall back on.
_VARIABLES = (
    ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS", "OPENBLAS_DEFAULT_NUM_THREADS"),
    ("MKL_NUM_THREADS", "MKL_DOMAIN_NUM_THREADS"),
    ("BLIS_NUM_THREADS",),
    (_ACCELERATE := "VECLIB_MAXIMUM_THREADS",),
    (_OPEN_MP,),  # the only one that an OpenBLAS built with OpenMP reads
)
_COUNTERS = (
    *(f"{p}openblas_get_num_threads{s}" for p in ("scipy_", "") for s in ("64_", "")),
    "MKL_Get_Max_Threads",
    "flexiblas_get_num_threads",
    "bli_thread_get_num_threads",
)


def _number(variable: str) -> int | None:
    """The libraries take 0, or a word, for no setting at all."""
    found = re.search("[0-9]+", os.environ.get(variable, ""))
    return (found and int(found[0])) or None


def limit() -> None:
    """Give one thread to each library that has no setting. One library's says nothing of others."""
    usual = str(_number(_OPEN_MP) or 1)
    for names in _VARIABLES:
        if not any(map(_number, names)):
            os.environ[names[0]] = usual


def count() -> int | None:
    """How many NumPy's BLAS says that it has. None if it does not say, and has no limit."""
    import ctypes
    from contextlib import suppress

    from numpy.linalg import _umath_linalg

    with suppress(OSError):
        library = ctypes.CDLL(_umath_linalg.__file__)  # its symbols include those of its BLAS
        for name in _COUNTERS:
            if hasattr(library, name):
                return max(int(getattr(library, name)()), 1)
    return _number(_ACCELERATE) or _number(_OPEN_MP)
