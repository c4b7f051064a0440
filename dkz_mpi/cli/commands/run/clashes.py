"""Refuse an output that would destroy an input, another output, or the arrays of an archive."""

from __future__ import annotations

import argparse
import os
import re
import stat
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from dkz_mpi.cli.commands.run.parts import is_first_in_folder, other_files
from dkz_mpi.comm.places import machine
from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.sites import FIELD, is_per_site, number_pattern, site_path
from dkz_mpi.phrases import printable
from dkz_mpi.tree.shapes import is_shape


def _one_file(text: str) -> list[str]:
    return [text]


def _tree_file(text: str) -> list[str]:
    return [] if is_shape(text) else [text]


def _bound_files(text: str) -> Iterator[str]:
    for side in text.split(","):
        try:
            float(side.strip() or 0)
        except ValueError:
            yield side


# Each flag that names files. For an input: how to find their names in its value.
_INPUTS: dict[str, Callable[[str], Iterable[str]]] = {
    "A": _one_file,
    "B": _one_file,
    "--x0": _one_file,
    "--start": _one_file,
    "--row-weights": _one_file,
    "--penalty": _one_file,
    "--bounds": _bound_files,
    "--tree": _tree_file,
}
# For an output: whether each rank writes a file of its own, if the name has {rank}.
_OUTPUTS = {
    "--out": True,
    "--errors-out": True,
    "--coefficients": True,
    "--report": False,
    "--plot": False,
    "--checkpoint": False,
}


class _Output(NamedTuple):
    """A file to be written, as its writer sees it. ``marks`` are those of `_marks`."""

    flag: str
    path: str
    marks: list[Hashable]


def check_clashes(args: argparse.Namespace, world: World, sites: Sequence[int]) -> bool:
    """Raise `InputError` if an output would destroy what it should not. Collective.

    ``sites`` has the number that stands for ``{rank}`` on each rank. ``--out`` may replace
    ``--x0`` or ``--start``, if that file holds nothing else. Returns whether it would replace x0.
    """
    wanted = {flag: path for flag in _OUTPUTS if (path := _value(args, flag)) is not None}
    if not wanted:
        return False
    host, looks = machine(), is_first_in_folder(world)
    paths, strays = [], []
    for flag, path in wanted.items():
        if _OUTPUTS[flag] and is_per_site(path):
            others = other_files(world, path, sites)  # the stale ones are to be deleted
            paths += [(flag, own) for own in (site_path(path, sites[world.rank]), *others.stale)]
            strays += [(flag, stray) for stray in others.strays]
        elif looks:
            paths.append((flag, path))
    everyones = world.gathered(lambda: [_Output(flag, p, _marks(p, host)) for flag, p in paths])
    outputs = [output for some in everyones for output in some]

    def check() -> set[str]:
        for flag, stray in strays:
            raise InputError(
                f"{flag}: {stray} would pass for one of its files, and is not written by this "
                "run; move it, or choose another name"
            )
        return _compare(args, outputs, host) if looks else set()

    x0_files = set().union(*world.gathered(check))
    with world.together():
        for flag, path in paths:
            _check_archive(flag, path, path in x0_files)
    return bool(x0_files)


def _value(args: argparse.Namespace, flag: str) -> str | None:
    return getattr(args, flag.lstrip("-").replace("-", "_").lower(), None)


def _marks(path: str, host: str) -> list[Hashable]:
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
        for mark in output.marks:
            first = written.setdefault(mark, output)
            if first[:2] != output[:2]:
                raise _clash(first, output.flag, output.path)
    replaces = any(len(output.marks) > 1 for output in outputs)  # else no file is there to be lost
    for flag, names in _INPUTS.items():
        for spec in names(text) if (text := _value(args, flag)) else ():
            for path, part in _files(spec, outputs, replaces):
                for output in filter(None, map(written.get, _marks(path, host))):
                    if output.flag != "--out" or flag not in ("--x0", "--start") or part:
                        raise _clash(output, flag, path)
                    if flag == "--x0":
                        x0_files.add(output.path)
                if replaces:
                    _check_behind(flag, path, written, host)
    return x0_files


def _check_archive(flag: str, path: str, is_x0: bool) -> None:
    """Refuse to replace an archive, unless all it holds is an earlier x, or else x0."""
    if not os.path.isfile(path):
        return
    from dkz_mpi.io.readers.members import members

    names = members(path)
    if names not in ([], ["x"]) and not (is_x0 and len(names) == 1):
        shown = ", ".join(map(printable, names[:4])) + (", ..." if len(names) > 4 else "")
        raise InputError(
            f"{flag} would replace a whole archive: {path} holds other arrays too ({shown}), "
            f"which would be lost; give {flag} another name"
        )


def _check_behind(flag: str, path: str, written: dict[Hashable, _Output], host: str) -> None:
    """An HDF5 file may keep its numbers in other files."""
    from dkz_mpi.io.readers.detect import files_behind

    for other in files_behind(path):
        for output in filter(None, map(written.get, _marks(other, host))):
            raise InputError(f"{output.flag} would overwrite {flag}: {path} links to {output.path}")


def _files(
    spec: str, outputs: Sequence[_Output], replaces: bool
) -> Iterator[tuple[str, str | None]]:
    """The files that an input may stand for on this host, each with the name after its colon."""
    from dkz_mpi.io.distribute.views import list_files
    from dkz_mpi.io.readers.detect import split_name

    if not is_per_site(spec):
        yield split_name(spec)
        return
    if replaces:
        for run in list_files(spec):
            yield from (split_name(site_path(spec, number)) for number in run)
    # A new file with a fitting name would be taken for a site's, at a restart.
    fields = [field.span() for field in FIELD.finditer(spec)]
    for end in (colon.start() for colon in re.finditer(":|$", spec)):
        if end < fields[0][1] or any(start < end < stop for start, stop in fields):
            continue
        pattern = number_pattern(os.path.realpath(spec[:end]))
        for name in (str(output.marks[0]) for output in outputs if output.marks):
            if pattern.groups and (match := pattern.fullmatch(name)):
                yield site_path(spec[:end], int(match[1])), spec[end + 1 :] or None


def _clash(output: _Output, flag: str, path: str) -> InputError:
    same = f"both are {path}" if output.path == path else f"{output.path} and {path} are one file"
    return InputError(f"{output.flag} would overwrite {flag}: {same}")
