"""Run the caller's own code, such as a callback or an operator, from inside a solve."""

from __future__ import annotations

from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar

from dkz_mpi.errors import RankLostError

T = TypeVar("T")

# The solve would mistake these for the end of a method, and for the loss of one of its ranks.
_MISTAKEN = StopIteration, RankLostError
_admitted: list[tuple[BaseException, Callable[[BaseException], None]]] = []


class Carried(Exception):
    """Wraps an exception of the caller's that the solve would not catch, or would misread."""


def call(function: Callable[..., T], *args: Any) -> T:
    """Call the user's ``function``. What it raises comes out in a form the ranks can agree on."""
    try:
        return function(*args)
    except BaseException as error:
        if _admitted and _admitted[0][0] is error:
            _admitted.pop()[1](error)
        elif isinstance(error, Exception | SystemExit) and not isinstance(error, _MISTAKEN):
            raise
        raise Carried(error) from None


def is_running(frame: FrameType | None, top: FrameType | None) -> bool:
    """Whether ``frame`` belongs to the caller's own code, somewhere below ``top``."""
    while frame is not None and frame is not top:
        frame = frame.f_back
        if frame is not None and frame.f_code is call.__code__:
            return True
    return False


def admit(error: BaseException, keep: Callable[[BaseException], None]) -> None:
    """Have `call` pass ``error`` to ``keep``, if a signal handler raises it out of users' code."""
    _admitted[:] = [(error, keep)]


def unwrapped(error: BaseException) -> BaseException:
    """Return the exception that a `Carried` one wraps, or else the exception itself."""
    return error.args[0] if isinstance(error, Carried) else error


def described(error: BaseException) -> str:
    """An exception, as other ranks quote it."""
    error = unwrapped(error)
    return f"{type(error).__name__}: {error}".removesuffix(": ")
