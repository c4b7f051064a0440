"""Refuse an output that would destroy an input, another output, or the arrays of an archive."""

from __future__ import annotations

import argparse
import os
import stat
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from dkz_mpi.cli.commands.run.parts import is_first_in_folder, other_files
from dkz_mpi.comm.places import machine
from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.sites import is_per_site, number_pattern, site_path
from dkz_mpi.io.distribute.views import list_files
from dkz_mpi.io.readers.detect import files_behind, split_name
from dkz_mpi.io.readers.members import members
from dkz_mpi.phrases import first_few, printable
from dkz_mpi.tree.shapes import is_shape

# The flags that name files to read.
_INPUTS = "A", "B", "--x0", "--start", "--row-weights", "--penalty", "--bounds", "--tree"
# Those that name files to write. With the first three, {rank} stands for a file on each rank.
_SITE_OUTPUTS = "--out", "--errors-out", "--coefficients"
_OUTPUTS = *_SITE_OUTPUTS, "--report", "--trace", "--plot", "--checkpoint"


class _Output(NamedTuple):
    """A file to be written, as its writer sees it. ``keys`` are those of `_keys`."""

    flag: str
    path: str
    keys: list[Hashable]


def check_clashes(args: argparse.Namespace, world: World, sites: Sequence[int]) -> bool:
    """Raise `InputError` if an output would destroy what it should not. Collective.

    ``sites`` has the number that stands for ``{rank}`` on each rank. ``--out`` may replace
    ``--x0`` or ``--start``, if that file holds nothing else. Returns whether it would replace x0.
    """
    wanted = {flag: path for flag in _OUTPUTS if (path := _value(args, flag)) is not None}
    host, is_first = machine(), is_first_in_folder(world)
    paths, strays = [], []
    for flag, path in wanted.items():
        if flag in _SITE_OUTPUTS and is_per_site(path):
            others = other_files(world, path, sites)  # the stale ones are to be deleted
            paths += [(flag, own) for own in (site_path(path, sites[world.rank]), *others.stale)]
            strays += [(flag, stray) for stray in others.strays]
        elif is_first:
            paths.append((flag, path))
    everyones = world.gathered(lambda: [_Output(flag, p, _keys(p, host)) for flag, p in paths])
    outputs = [output for some in everyones for output in some]

    def check() -> set[str]:
        for flag, stray in strays:
            raise InputError(
                f"{flag}: {stray} would pass for one of its files, and is not written by this "
                "run; move it, or choose another name"
            )
        return _compare(args, outputs, host) if is_first and outputs else set()

    x0_files = set().union(*world.gathered(check))
    with world.together():
        for flag, path in paths:
            _check_archive(flag, path, path in x0_files)
    return bool(x0_files)


def _value(args: argparse.Namespace, flag: str) -> str | None:
    return getattr(args, flag.lstrip("-").replace("-", "_").lower(), None)


def _keys(path: str, host: str) -> list[Hashable]:
    """What other names of a file share with this one: its real path, then its inode if it has one.

    A terminal or ``/dev/null`` has none, since writing there destroys nothing.
    """
    with suppress(OSError):
        found = os.stat(path)
        if stat.S_ISCHR(found.st_mode):
            return []
        if found.st_ino:
            return [os.path.realpath(path), (host, found.st_dev, found.st_ino)]
    return [os.path.realpath(path)]


def _compare(args: argparse.Namespace, outputs: Sequence[_Output], host: str) -> set[str]:
    """Compare the outputs with each other and with the inputs. Returns those that hold x0."""
    written: dict[Hashable, _Output] = {}
    x0_files = set()
    for output in outputs:
        for key in output.keys:
            first = written.setdefault(key, output)
            if first[:2] != output[:2]:
                raise _clash(first, output.flag, output.path)
    replaces = any(len(output.keys) > 1 for output in outputs)  # else no file is there to be lost
    for flag in _INPUTS:
        for path, part in _files(flag, _value(args, flag), outputs):
            for output in filter(None, map(written.get, _keys(path, host))):
                if output.flag != "--out" or flag not in ("--x0", "--start") or part:
                    raise _clash(output, flag, path)
                if flag == "--x0":
                    x0_files.add(output.path)
            # An HDF5 file may keep its numbers in other files.
            for other in files_behind(path) if replaces else ():
                for output in filter(None, map(written.get, _keys(other, host))):
                    raise InputError(
                        f"{output.flag} would overwrite {flag}: {path} links to {output.path}"
                    )
    return x0_files


def _check_archive(flag: str, path: str, is_x0: bool) -> None:
    """Refuse to replace an archive, unless all it holds is an earlier x, or else x0."""
    names = members(path) if os.path.isfile(path) else []
    if names not in ([], ["x"]) and not (is_x0 and len(names) == 1):
        shown = first_few(map(printable, names), 4)
        raise InputError(
            f"{flag} would replace a whole archive: {path} holds other arrays too ({shown}), "
            f"which would be lost; give {flag} another name"
        )


def _files(
    flag: str, text: str | None, outputs: Sequence[_Output]
) -> Iterator[tuple[str, str | None]]:
    """The files that an input may stand for on this host, each with the name after its colon."""
    if not text or (flag == "--tree" and is_shape(text)):
        return
    for spec in text.split(",") if flag == "--bounds" else [text]:
        with suppress(ValueError):
            if flag == "--bounds":
                float(spec.strip() or 0)
                continue
        if not is_per_site(spec):
            yield split_name(spec)
            continue
        yield from (split_name(site_path(spec, n)) for run in list_files(spec) for n in run)
        # A new file with a fitting name would be taken for a site's, at a restart.
        part = site_path(spec, 0).rpartition(":")[2]
        for pattern in (spec, spec.removesuffix(f":{part}")):
            fitting = number_pattern(os.path.realpath(pattern))
            for name in (str(output.keys[0]) for output in outputs if output.keys):
                if fitting.groups and (match := fitting.fullmatch(name)):
                    yield site_path(pattern, int(match[1])), None if pattern == spec else part


def _clash(output: _Output, flag: str, path: str) -> InputError:
    same = f"both are {path}" if output.path == path else f"{output.path} and {path} are one file"
    return InputError(f"{output.flag} would overwrite {flag}: {same}")
