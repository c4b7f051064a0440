"""Find the compiled builds that belong to these sources.

``python -m`` in a source folder imports the copy there, where ``pip install .`` leaves no build.
The installed builds then serve, if their stamp shows that they were made from the same sources.
``setup.py`` runs this file to write that stamp, so it imports nothing of the package.
"""

from __future__ import annotations

import hashlib
import os
import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path
from types import ModuleType

STAMP = "_builds.stamp"
_HERE = os.path.dirname(os.path.abspath(__file__))


def digest(folder: str) -> str:
    """Return a hash of the kernel's sources in a ``folder``."""
    sources = sorted(Path(folder).rglob("[!.]*.p[xy][ix]"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()


def load(build: str) -> ModuleType | None:
    """The build of this name. None if none has been made from these sources."""
    folders = [_HERE]
    if os.path.exists(os.path.join(_HERE, "..", "..", "setup.py")):  # this is a source folder
        folders += [os.path.join(entry, "dkz_mpi", "rows") for entry in map(str, sys.path)]
        folders = [folder for folder in folders if not _is_stale(Path(folder, STAMP))]
    spec = PathFinder.find_spec(f"dkz_mpi.rows._{build}", folders)
    if spec is None or spec.loader is None:
        return None
    spec.loader.exec_module(module := module_from_spec(spec))
    return module


def _is_stale(stamp: Path) -> bool:
    return stamp.is_file() and stamp.read_text() != digest(_HERE)
