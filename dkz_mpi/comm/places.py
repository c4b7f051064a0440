"""Where a rank runs: its host, its machine and its cores."""

from __future__ import annotations

import os
import socket
from pathlib import Path


def usable_cores() -> frozenset[int]:
    """The cores this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def machine() -> str:
    """Tell machines apart. Containers on one machine differ in name but share its cores."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text()
    except OSError:
        return socket.gethostname()
