"""Pictures as files. Matplotlib is imported only to draw one."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING

from dkz_mpi.errors import InputError
from dkz_mpi.io.output.atomic import check_writable, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _format(path: str) -> str:
    return os.path.splitext(path)[1][1:].lower()


def check_path(path: str, flag: str) -> None:
    """Raise `InputError` now if `drawing` would fail later. ``flag`` has asked for the picture."""
    if _format(path) not in ("png", "svg", "pdf"):
        raise InputError(f"{path}: a plot's name must end in .png, .svg or .pdf")
    if find_spec("matplotlib") is None:
        raise InputError(f"{flag} needs Matplotlib; install dkz_mpi[plot]")
    check_writable(path)


@contextmanager
def drawing(path: str, width: float, height: float) -> Iterator[Figure]:
    """A figure of so many inches, which is written to ``path`` when the block ends."""
    from matplotlib.figure import Figure

    yield (figure := Figure(figsize=(width, height), layout="constrained"))
    with replacing(path) as file:
        figure.savefig(file, format=_format(path), dpi=110)
