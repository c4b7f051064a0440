"""Refuse an output that would destroy an input, another output, or the arrays of an archive."""

from __future__ import annotations

import argparse
import os
import stat
from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from dkz_mpi.cli.arguments import flag_of
from dkz_mpi.comm.places import machine
from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.finding import list_files
from dkz_mpi.io.distribute.sites import is_per_site, merged, number_pattern, site_path
from dkz_mpi.io.readers.detect import files_behind, split_name
from dkz_mpi.io.readers.members import members
from dkz_mpi.phrases import first_few, printable
from dkz_mpi.tree.shapes import is_shape

# The arguments that name files. In the outputs' first four, {rank} stands for a file on each rank.
_INPUTS = "a", "b", "x0", "start", "row_weights", "penalty", "bounds", "tree"
_SITE_OUTPUTS = "out", "errors_out", "coefficients", "residuals"
OUTPUTS = *_SITE_OUTPUTS, "report", "trace", "plot", "checkpoint"


class OtherFiles(NamedTuple):
    """The files that fit a name with ``{rank}``, and that no rank of this run writes."""

    stale: list[str]
    """Those numbered on from 0 without a gap, as an earlier run on more ranks leaves them."""
    strays: list[str]
    """The rest, which may be anything."""


class _Output(NamedTuple):
    """A file to be written, as its writer sees it. ``keys`` are those of `_keys`."""

    flag: str
    path: str
    keys: list[Hashable]


def other_files(world: World, pattern: str, written: Collection[int]) -> OtherFiles:
    """The files of ``pattern`` whose numbers are not ``written``. Collective.

    Each is returned on the first rank of a folder, and the other ranks get none.
    """
    mine = list_files(pattern) if _is_first_in_folder(world) else ()
    seen = (run for runs in world.allgather(mine) for run in runs)
    unbroken = merged([range(max(written) + 1), *seen])[0]
    others = sorted({number for run in mine for number in run} - set(written))
    return OtherFiles(
        [site_path(pattern, number) for number in others if number in unbroken],
        [site_path(pattern, number) for number in others if number not in unbroken],
    )


def check_clashes(args: argparse.Namespace, world: World, sites: Sequence[int]) -> bool:
    """Raise `InputError` if an output would destroy what it should not. Collective.

    ``sites`` has the number that stands for ``{rank}`` on each rank. ``--out`` may replace
    ``--x0`` or ``--start``, if that file holds nothing else. Returns whether it would replace x0.
    """
    is_first, paths, strays = _is_first_in_folder(world), [], []
    for name in OUTPUTS:
        flag, path = flag_of(name), getattr(args, name)
        if name in _SITE_OUTPUTS and is_per_site(path or ""):
            others = other_files(world, path, sites)  # the stale ones are to be deleted
            paths += [(flag, own) for own in (site_path(path, sites[world.rank]), *others.stale)]
            strays += [(flag, stray) for stray in others.strays]
        elif path is not None and is_first:
            paths.append((flag, path))
    everyones = world.gathered(lambda: [_Output(flag, path, _keys(path)) for flag, path in paths])
    outputs = [output for some in everyones for output in some]

    def check() -> set[str]:
        for flag, stray in strays:
            raise InputError(
                f"{flag}: {stray} would pass for one of its files, and is not written by this "
                "run; move it, or choose another name"
            )
        return _compare(args, outputs) if is_first and outputs else set()

    x0_files = set().union(*world.gathered(check))
    with world.together():
        for flag, path in paths:
            names = members(path) if os.path.isfile(path) else []
            if names not in ([], ["x"]) and not (path in x0_files and len(names) == 1):
                raise InputError(
                    f"{flag} would replace a whole archive: {path} holds other arrays too "
                    f"({first_few(map(printable, names), 4)}), which would be lost; give {flag} "
                    "another name"
                )
    return bool(x0_files)


def _is_first_in_folder(world: World) -> bool:
    """Whether this is the first of the ranks with its host and its working folder. Collective."""
    place = [world.hosts[world.rank]]
    with suppress(OSError):
        place.append(os.getcwd())
    return world.allgather(place).index(place) == world.rank


def _keys(path: str) -> list[Hashable]:
    """What other names of a file share with this one: its real path, then its inode if it has one.

    A terminal or ``/dev/null`` has none, since writing there destroys nothing.
    """
    with suppress(OSError):
        found = os.stat(path)
        if stat.S_ISCHR(found.st_mode):
            return []
        if found.st_ino:
            return [os.path.realpath(path), (machine(), found.st_dev, found.st_ino)]
    return [os.path.realpath(path)]


def _compare(args: argparse.Namespace, outputs: Sequence[_Output]) -> set[str]:
    """Compare the outputs with each other and with the inputs. Returns those that hold x0."""
    written: dict[Hashable, _Output] = {}
    x0_files = set()
    for output in outputs:
        for key in output.keys:
            first = written.setdefault(key, output)
            if first[:2] != output[:2]:
                raise _clash(first, output.flag, output.path)
    replaces = any(len(output.keys) > 1 for output in outputs)  # else no file is there to be lost
    for name in _INPUTS:
        for path, part in _files(name, getattr(args, name), outputs):
            for output in filter(None, map(written.get, _keys(path))):
                if output.flag != "--out" or name not in ("x0", "start") or part:
                    raise _clash(output, flag_of(name), path)
                if name == "x0":
                    x0_files.add(output.path)
            # An HDF5 file may keep its numbers in other files.
            for other in files_behind(path) if replaces else ():
                for output in filter(None, map(written.get, _keys(other))):
                    raise InputError(
                        f"{output.flag} would overwrite {flag_of(name)}: {path} links to "
                        f"{output.path}"
                    )
    return x0_files


def _files(
    name: str, text: str | None, outputs: Sequence[_Output]
) -> Iterator[tuple[str, str | None]]:
    """The files that an input may stand for on this host, each with the name after its colon."""
    if not text or (name == "tree" and is_shape(text)):
        return
    for spec in text.split(",") if name == "bounds" else [text]:
        with suppress(ValueError):
            if name == "bounds":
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
            for path in (str(output.keys[0]) for output in outputs if output.keys):
                if fitting.groups and (match := fitting.fullmatch(path)):
                    yield site_path(pattern, int(match[1])), None if pattern == spec else part


def _clash(output: _Output, flag: str, path: str) -> InputError:
    same = f"both are {path}" if output.path == path else f"{output.path} and {path} are one file"
    return InputError(f"{output.flag} would overwrite {flag}: {same}")
