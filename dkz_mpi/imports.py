"""Importing a library only when it is needed, at the least cost."""

from __future__ import annotations

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.machinery import ExtensionFileLoader, PathFinder
from importlib.util import module_from_spec
from types import ModuleType


@contextmanager
def importing() -> Iterator[None]:
    """Pause the search for cycles, which imports set off again and again to no purpose."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # make it all old, or the next search would go through it
            gc.freeze()
            gc.unfreeze()
        if was_enabled:
            gc.enable()


def compiled_part(name: str) -> ModuleType:
    """An extension module, if possible without running the packages that it is in."""
    path, spec = None, None
    for part in () if name in sys.modules else name.split(".")[:-1]:
        spec = PathFinder.find_spec(part, path)
        path = (spec and spec.submodule_search_locations) or []
    spec = spec and PathFinder.find_spec(name, path)
    if not (spec and isinstance(spec.loader, ExtensionFileLoader)):
        return import_module(name)
    spec.loader.exec_module(module := module_from_spec(spec))
    return sys.modules.setdefault(name, module)
