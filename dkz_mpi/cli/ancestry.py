"""Tell a rank from a process that has only inherited a rank's variables.

Such a process must not start MPI: it would wait for ranks that never come, and could hang the job
that it came from. All this needs Linux's ``/proc``. Elsewhere the variables are taken as they are.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from dkz_mpi.comm import launch


def own_launcher() -> launch.Launcher | None:
    """The launcher of which this process is a rank, if there is one."""
    started = launch.launcher()
    return None if started is None or any(map(_is_the_rank, _ancestors_in_job())) else started


def _ancestors_in_job() -> Iterator[int]:
    """The ancestors that a launcher gave the same place as this process, nearest first."""
    pid, mine = os.getppid(), [os.environ.get(name) for name in launch.VARIABLES]
    with suppress(OSError):
        while pid > 0:
            entries = os.fsdecode(Path(f"/proc/{pid}/environ").read_bytes()).split("\0")
            theirs = dict(entry.partition("=")[::2] for entry in entries)
            if [theirs.get(name) for name in launch.VARIABLES] != mine:
                return
            yield pid
            pid = int(Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[1])


def _is_the_rank(pid: int) -> bool:
    """Whether that ancestor is the shell of ``srun --pty``, or an MPI program.

    Launchers give each rank a process group. An interactive shell gives each command one.
    """
    with suppress(OSError):
        if os.getpgid(pid) != os.getpgrp():
            is_task = os.environ.get("SLURM_TASK_PID") == str(pid)
            return is_task and "SLURM_PTY_PORT" in os.environ and os.getsid(0) == pid
        if not os.environ.get("LD_PRELOAD"):  # a profiler may load MPI into every wrapper
            return bool(re.search(rb"/libmpi(?:ch)?[._]", Path(f"/proc/{pid}/maps").read_bytes()))
    return False
