"""Importing a library only when it is needed, at the least cost."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager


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
