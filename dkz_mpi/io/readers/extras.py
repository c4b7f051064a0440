"""Import a library that only some formats need, or say which extra brings it."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from dkz_mpi.errors import InputError


def library(module: str, extra: str, path: str, formats: str) -> Any:
    """The ``module`` that reads the file at ``path``, which is in one of these ``formats``."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{path}: reading {formats} needs {module.partition('.')[0]}; "
            f"pip install 'dkz_mpi[{extra}]'"
        ) from None
