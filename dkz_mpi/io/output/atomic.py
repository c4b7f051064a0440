"""Write a file so that it is either complete or as it was before."""

from __future__ import annotations

import errno
import os
import re
import secrets
import stat
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import BinaryIO

from dkz_mpi.errors import InputError

_LONGEST_STEM = 48  # characters of a name, so that four bytes each leave room within 255


def _descriptor(path: str) -> int | None:
    """The open descriptor that ``path`` names. Reopening it would wipe a redirected log."""
    path = os.path.abspath(path)
    numbered = re.fullmatch(r"/(?:dev|proc/self)/fd/([0-9]+)", path)
    return int(numbered[1]) if numbered else {"/dev/stdout": 1, "/dev/stderr": 2}.get(path)


def _mode(path: str) -> int | None:
    """The mode of the file that ``path`` leads to, if there is one."""
    try:
        mode = os.stat(path).st_mode
    except FileNotFoundError:
        mode = None
    if not os.path.basename(path) or (mode is not None and stat.S_ISDIR(mode)):
        raise IsADirectoryError(errno.EISDIR, "it names a folder, not a file", path)
    if mode is not None and not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), path)
    return mode


def hidden_beside(target: str, ending: str) -> str:
    """The path of a hidden file that belongs to ``target``, and to no other."""
    folder, name = os.path.split(target)
    if len(name) > _LONGEST_STEM:
        name = f"{name[:_LONGEST_STEM]}~{zlib.crc32(os.fsencode(name)):08x}"
    return os.path.join(folder, f".{name}.{ending}")


def _temporary(target: str) -> str:
    return hidden_beside(target, f"{secrets.token_hex(4)}.tmp")


def lock(descriptor: int) -> bool:
    """Lock a file until it is closed. False if this file system has no locks.

    The file must be open for writing. Raises `BlockingIOError` if it is locked already.
    """
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except (ImportError, OSError):
        return False
    return True


def remove_leftovers(path: str) -> None:
    """Delete the unfinished files of processes that were killed while they wrote ``path``."""
    folder, start = os.path.split(hidden_beside(os.path.realpath(path), ""))
    unfinished = re.compile(rf"{re.escape(start)}[0-9a-f]{{8}}\.tmp")
    with suppress(OSError):
        for found in filter(unfinished.fullmatch, os.listdir(folder)):
            with suppress(OSError), open(os.path.join(folder, found), "r+b") as file:
                lock(file.fileno())  # fails while its writer lives
                os.unlink(file.name)


def is_pinned(path: str) -> bool:
    """Whether no other file can take this one's place.

    That is so of a mounted file, and of another user's in a folder like ``/tmp``.
    """
    target = os.path.realpath(path)
    with suppress(OSError):
        folder = os.stat(os.path.dirname(target))
        owners = 0, folder.st_uid, os.stat(target).st_uid
        if folder.st_mode & stat.S_ISVTX and os.geteuid() not in owners:
            return True
        escaped = re.sub(rb"[ \t\n\\]", lambda c: b"\\%03o" % c[0][0], os.fsencode(target))
        with open("/proc/self/mountinfo", "rb") as mounts:
            return any(mount.split(b" ")[4] == escaped for mount in mounts)
    return False


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise `InputError` if `replacing` could not write there. Changes nothing on disk."""
    path = os.fspath(path)
    try:
        if (descriptor := _descriptor(path)) is not None:
            os.fstat(descriptor)
        elif (mode := _mode(path)) is None or stat.S_ISREG(mode):
            if is_pinned(path):
                raise InputError(
                    f"{path}: is a mounted file or another user's, so it cannot be replaced "
                    "safely; name a new file in a folder that you can write to"
                )
            if mode is not None:
                os.close(os.open(path, os.O_WRONLY))  # fails if it may only be appended to
            trial = _temporary(os.path.realpath(path))
            open(trial, "xb").close()
            os.unlink(trial)
    except FileNotFoundError as error:
        folder = os.path.dirname(os.path.realpath(path))
        reason = error.strerror if os.path.isdir(folder) else f"there is no folder {folder}"
        raise InputError(f"{path}: cannot be written: {reason}") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from error


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary file that takes the place of ``path`` once it is safely on disk.

    On any failure the previous file survives and the error propagates. Symbolic links are
    followed, and devices and pipes are written in place.
    """
    path = os.fspath(path)
    descriptor = _descriptor(path)
    mode = _mode(path) if descriptor is None else None
    if descriptor is not None or (mode is not None and not stat.S_ISREG(mode)):
        sys.stdout.flush()
        with open(path if descriptor is None else os.dup(descriptor), "wb") as file:
            yield file
        return
    target = os.path.realpath(path)
    temporary = _temporary(target)
    with ExitStack() as until_in_place:
        try:
            with open(temporary, "xb") as file:
                if lock(file.fileno()):  # keeps `remove_leftovers` in another job away
                    until_in_place.callback(os.close, os.dup(file.fileno()))
                if mode is not None:
                    with suppress(OSError):  # not every file system has permissions
                        os.fchmod(file.fileno(), stat.S_IMODE(mode))
                yield file
                file.flush()
                os.fsync(file.fileno())
        except BaseException:
            with suppress(OSError):
                os.unlink(temporary)
            raise
        try:
            os.replace(temporary, target)
        except OSError as error:
            kept = f"; what it should hold is in {temporary}" if os.path.exists(temporary) else ""
            raise OSError(error.errno, f"{error.strerror}{kept}", target) from error
    with suppress(OSError):  # makes the new name survive a power cut, where folders can be synced
        folder = os.open(os.path.dirname(target), os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
