"""How much this machine can hold, so that an impossible size is refused before it is allocated."""

from __future__ import annotations

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate, product
from pathlib import Path

from dkz_mpi.errors import InputError


def in_words(nbytes: float) -> str:
    """Format a number of bytes, as in ``1.5 GB``."""
    for unit in ("bytes", "kB", "MB", "GB", "TB", "PB"):
        if nbytes < 999.5 or unit == "PB":
            break
        nbytes /= 1000
    return f"{nbytes:.3g} {unit}"


def _cgroups() -> Iterator[tuple[int, str]]:
    """What a container or a batch scheduler allows at each level, and its file of statistics."""
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers not in ("", "memory"):
                continue
            # Beyond memory.high the kernel kills nothing, but slows the job almost to a stop.
            names = ["memory.limit_in_bytes"] if controllers else ["memory.max", "memory.high"]
            folders = accumulate(group.rstrip("/").split("/"), "{}/{}".format)
            for folder, name in product(folders, names):
                place = f"/sys/fs/cgroup/{controllers}{folder}"
                with suppress(OSError, ValueError):  # absent, or "max"
                    yield int(Path(f"{place}/{name}").read_text()), f"{place}/memory.stat"


def _figures(path: str, *names: str) -> dict[str, int]:
    """Read the named sizes, in bytes, from one of Linux's files of names and numbers."""
    with suppress(OSError):
        lines = (
            line.split() for line in Path(path).read_text().splitlines() if line.startswith(names)
        )
        found = {name.rstrip(":"): int(size) * 1024 ** len(unit) for name, size, *unit in lines}
        return {name: found[name] for name in names if name in found}
    return {}


def machine_memory() -> int:
    """The bytes that all processes of this job on this machine may use together."""
    installed = sys.maxsize
    with suppress(AttributeError, ValueError, OSError):  # not every system says
        installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([installed, *(limit for limit, _ in _cgroups())])


def free_on_machine() -> int:
    """The bytes that this job's processes on this machine can still take, cached files included."""
    free = [*_figures("/proc/meminfo", "MemAvailable").values()] or [machine_memory()]
    for limit, statistics in _cgroups():
        used = _figures(statistics, "total_rss", "total_shmem")  # the names of cgroups 1
        free.append(limit - sum((used or _figures(statistics, "anon", "shmem")).values()))
    return max(min(free), 0)


def free_in_process() -> int:
    """The bytes that ``ulimit`` still allows this process."""
    limits = dict(_process_limits())
    used = _figures("/proc/self/status", *limits) if limits else {}
    return max(min([sys.maxsize, *(most - used.get(name, 0) for name, most in limits.items())]), 0)


def _process_limits() -> Iterator[tuple[str, int]]:
    """What ``ulimit`` allows, on a system that has it, with the kernel's name for the use."""
    with suppress(ImportError):
        import resource

        for name, kind in (("VmSize", resource.RLIMIT_AS), ("VmData", resource.RLIMIT_DATA)):
            if (allowed := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield name, allowed


def require_disk(nbytes: int, folder: str, what: str) -> None:
    """Raise `InputError` unless the disk of ``folder`` has so many bytes free."""
    if nbytes > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{what} would take {in_words(nbytes)} of disk, and the limit in {folder} is "
            f"{in_words(free)}"
        )


def require_memory(nbytes: int, what: str, advice: str = "", *, neighbours: int = 0) -> None:
    """Raise `InputError` unless ``nbytes`` fit, beside the bytes of ``neighbours`` on this host."""
    if nbytes + neighbours < 1 << 24:
        return
    limits = [(nbytes + neighbours, machine_memory(), "this machine")]
    limits += [(nbytes, allowed, "this process (ulimit)") for _, allowed in _process_limits()]
    for needed, limit, holder in limits:
        if needed > limit:
            raise InputError(
                f"{what} would take {in_words(needed)} of memory, and the limit of {holder} is "
                f"{in_words(limit)}" + (f"; {advice}" if advice else "")
            )
