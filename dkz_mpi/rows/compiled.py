"""Find the compiled builds that belong to these sources.

``python -m`` in a source folder imports the copy there, where ``pip install .`` leaves no build.
The installed builds then serve, if their stamp shows that they were made from the same sources.
``setup.py`` runs this file to write that stamp, so it imports nothing of the package.
"""

from __future__ import annotations

import importlib
import os
import sys
from collections.abc import Callable
from functools import partial
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from types import ModuleType

STAMP = "_builds.stamp"
_HERE = os.path.dirname(os.path.abspath(__file__))


def digest(folder: str) -> str:
    """Return a hash of the kernel's sources in a ``folder``."""
    import hashlib

    parts = []
    for parent, _, names in os.walk(folder):
        for name in names:
            if name.endswith((".pyx", ".pxi", ".h")) and not name.startswith("."):
                with open(os.path.join(parent, name), "rb") as file:
                    parts.append(hashlib.sha256(name.encode() + b"\0" + file.read()).digest())
    return hashlib.sha256(b"".join(sorted(parts))).hexdigest()


def loader() -> Callable[[str], ModuleType]:
    """Return a function that loads a build by its name, or raises `ImportError`."""
    if not os.path.exists(os.path.join(_HERE, "..", "..", "setup.py")):  # this is an installed copy
        return _imported
    has_builds, stamp = PathFinder.find_spec("_baseline", [_HERE]) is not None, _stamp(_HERE)
    if has_builds and stamp is None:  # they were put there by other means
        return _imported
    wanted = digest(_HERE)
    if has_builds and stamp == wanted:
        return _imported
    folders = (os.path.join(entry, "dkz_mpi", "rows") for entry in map(str, sys.path))
    return partial(_loaded, [folder for folder in folders if _stamp(folder) == wanted])


def _stamp(folder: str) -> str | None:
    try:
        with open(os.path.join(folder, STAMP), encoding="utf-8", errors="replace") as file:
            return file.read()
    except OSError:
        return None


def _imported(build: str) -> ModuleType:
    return importlib.import_module(f"dkz_mpi.rows._{build}")


def _loaded(folders: list[str], build: str) -> ModuleType:
    name = f"dkz_mpi.rows._{build}"
    if name not in sys.modules:
        spec = PathFinder.find_spec(name, folders)
        if spec is None or spec.loader is None:
            raise ImportError(f"no build of {name} was made from these sources")
        spec.loader.exec_module(module := module_from_spec(spec))
        sys.modules[name] = module
    return sys.modules[name]
