"""Keep a checkpoint to one job at a time.

The lock is on a file beside it, since the checkpoint itself is replaced at each write. The system
lifts the lock when its holder dies, so a killed job never blocks the next. Only a host that dies
may leave its lock on an NFS server. Deleting the file ends that, since the next job makes a new
one. Where a disk has no locks, the first job to write a checkpoint keeps the path.
"""

from __future__ import annotations

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from dkz_mpi.errors import InputError
from dkz_mpi.io import faults
from dkz_mpi.io.output.atomic import hidden_beside, lock


@contextmanager
def claimed(path: str) -> Iterator[None]:
    """Lock a checkpoint. Raises `InputError` if another job has it."""
    name = hidden_beside(os.path.realpath(path), "lock")
    with faults.writing(name):
        descriptor = _acquire(name, path)
    try:
        with suppress(OSError):  # a full disk
            os.ftruncate(descriptor, 0)
            os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}".encode())
        yield
    finally:
        with suppress(OSError):
            os.unlink(name)
        with suppress(OSError):
            os.close(descriptor)


def _acquire(name: str, path: str) -> int:
    while True:
        descriptor = os.open(name, os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0), 0o666)
        try:
            lock(descriptor)
        except BlockingIOError:
            holder = ""
            with suppress(OSError), open(descriptor, errors="replace") as file:
                holder = file.readline(100).strip()
            raise InputError(
                f"{path}: another job is using this checkpoint{holder and f' ({holder})'}; "
                f"wait for it to end, or name another. If that job is gone, delete {name}"
            ) from None
        with suppress(FileNotFoundError):  # its last holder may just have removed this file
            if os.path.samestat(os.fstat(descriptor), os.stat(name)):
                return descriptor
        os.close(descriptor)
