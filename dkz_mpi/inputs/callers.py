"""Run the caller's own code, such as a callback or an operator, from inside a solve."""

from __future__ import annotations

from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar

from dkz_mpi.errors import RankLostError

T = TypeVar("T")

_MISTAKEN = StopIteration, RankLostError  # for the end of a method, and for a loss of our own
_admitted: list[tuple[BaseException, Callable[[BaseException], None]]] = []


class Carried(Exception):
    """Takes an exception through the solve, which would not catch it or would make it another."""


def call(function: Callable[..., T], *args: Any) -> T:
    """Whatever ``function`` raises comes out in a form that the ranks can agree on."""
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
    """A signal handler raises ``error`` in that code. If it comes out, `call` will ``keep`` it."""
    _admitted[:] = [(error, keep)]


def unwrapped(error: BaseException) -> BaseException:
    """The exception as it was raised."""
    return error.args[0] if isinstance(error, Carried) else error


def described(error: BaseException) -> str:
    """An exception, as other ranks quote it."""
    error = unwrapped(error)
    return f"{type(error).__name__}: {error}".removesuffix(": ")
