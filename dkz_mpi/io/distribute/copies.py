"""Refuse a path that leads to different contents on different hosts."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import reading


def _identity(path: str) -> tuple[int, ...]:
    """Equal for one file on a shared disk, whose device each host numbers in its own way."""
    found = os.stat(path)
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


def _checksum(path: str) -> bytes:
    checksum = hashlib.sha256()
    with reading(path), open(path, "rb") as file:
        while block := file.read(1 << 20):
            checksum.update(block)
    return checksum.digest()


def check_copies(world: World, paths: Iterable[str]) -> None:
    """Compare the files that this rank sees at ``paths`` with those that others see. Collective.

    Each distinct copy is read once, to its end. A file that all share is not read, nor is a pipe.
    """
    files = [path for path in paths if os.path.isfile(path)]
    everyones = world.gathered(lambda: {path: _identity(path) for path in files})
    holders: dict[str, dict[tuple[int, ...], int]] = {}  # the first rank that has each copy
    for rank, identities in enumerate(everyones):
        for path, identity in identities.items():
            holders.setdefault(path, {}).setdefault(identity, rank)
    copied = {path: [*copies.values()] for path, copies in holders.items() if len(copies) > 1}
    mine = [path for path, ranks in copied.items() if world.rank in ranks]
    checksums = world.gathered(lambda: {path: _checksum(path) for path in mine})
    for path, (first, *others) in copied.items():
        for rank in others:
            if checksums[rank][path] != checksums[first][path]:
                raise InputError(
                    f"{path}: is not the same file for {world.name(first)} and {world.name(rank)}; "
                    "copy it again or, if each site has its own rows, give each its own name, "
                    "with {rank}"
                )
