"""Defer what a signal handler raises during a library call, until the call can end.

The handlers still run at once. Only their exceptions wait, since one that came in the middle of
an exchange would leave requests pending, and the other ranks waiting.
"""

from __future__ import annotations

import ctypes
import math
import os
import signal
import sys
import threading
from collections.abc import Callable
from functools import partial
from time import perf_counter
from types import FrameType
from typing import Any, TypeVar, cast

from dkz_mpi.inputs import callers

T = TypeVar("T")
Handler = Callable[[int, FrameType | None], object]

GRACE_SECONDS = 5.0
"""Seconds that an exception waits for another rank, or before a second one cancels the call."""

_NUMBERS = sorted(map(int, signal.valid_signals()))
_sigaction = ctypes.CDLL(None).sigaction if os.name == "posix" else lambda *_: -1
_Action = ctypes.c_int64 * 32  # room for any system's struct sigaction


class _Cancelled(BaseException):
    """Ends a call wherever it is. Nothing in the solve catches it, or takes it for its own."""


class SignalGuard:
    """Defers the exceptions of signal handlers during one library call on one rank.

    Python runs handlers only on the main thread, so in any other this has nothing to do.
    """

    def __init__(self) -> None:
        self.error: BaseException | None = None
        """What a handler has raised here."""
        self.may_cancel = False
        """Whether an error is to cancel the call at once, since no other rank depends on it."""
        self.has_cancelled = False
        """Whether an error has cancelled the call in the middle of a step."""
        self.alert: Callable[[], None] | None = None
        """Asks the solve to end."""
        self._since = math.inf
        self._top: FrameType | None = None
        self._wrappers: dict[int, partial[None]] = {}

    def run(self, task: Callable[[SignalGuard], T]) -> T:
        """Return what ``task`` returns, unless a handler raised meanwhile: then raise that."""
        failure = None
        try:
            try:
                self._wrap(sys._getframe())
            except BaseException as early:  # of a handler that was not wrapped yet
                self._keep(early)
                self._wrap(sys._getframe())
            answer = task(self)
        except BaseException as error:
            failure = callers.unwrapped(error)
        finally:
            try:
                self._unwrap()
            finally:  # again, if a handler that is back in place has raised
                self._top = self.alert = None
                self._unwrap()
        if self.error is None and failure is None:
            return answer
        try:
            raise cast("BaseException", failure if self.error is None else self.error)
        finally:
            failure = self.error = None  # or a cycle would keep the solve's memory

    def is_overdue(self, start: float) -> bool:
        """Whether an error has been deferred too long by a wait that began at time ``start``."""
        return self.error is not None and perf_counter() - max(start, self._since) > GRACE_SECONDS

    def _wrap(self, top: FrameType | None) -> None:
        """Wrap each of Python's handlers in `_handle`. ``top`` is the frame of the library call."""
        self._top = top
        if threading.current_thread() is not threading.main_thread():
            return
        for number, handler in zip(_NUMBERS, map(signal.getsignal, _NUMBERS), strict=True):
            if callable(handler) and handler is not self._wrappers.get(number):
                self._wrappers[number] = wrapper = partial(self._handle, handler)
                _replace(number, wrapper)

    def _unwrap(self) -> None:
        for number, wrapper in list(self._wrappers.items()):
            handler = wrapper.args[0]
            if signal.getsignal(number) is wrapper:  # else the caller has put in another
                _replace(number, handler)
            del self._wrappers[number]

    def _handle(self, handler: Handler, number: int, frame: FrameType | None) -> None:
        """Run the caller's ``handler``, and defer what it raises."""
        before = [*map(signal.getsignal, _NUMBERS)]
        try:
            handler(number, frame)
        except BaseException as error:
            if self._top is None:
                raise
            if callers.is_running(frame, self._top):  # which may be waiting for it, or catch it
                callers.admit(error, self._keep)
                raise
            is_insistent = self.is_overdue(-math.inf)
            self._keep(error)
            if (self.may_cancel or is_insistent) and self.alert and not self.has_cancelled:
                self.has_cancelled = True
                raise _Cancelled from None
        finally:
            if self.alert and before != [*map(signal.getsignal, _NUMBERS)]:
                self._wrap(self._top)

    def _keep(self, error: BaseException) -> None:
        """As elsewhere in Python, a later exception takes the place of an earlier one."""
        if self.error is not None and self.error is not error:
            error.__context__ = self.error
        self.error, self._since = error, min(self._since, perf_counter())
        if self.alert:
            self.alert()


def _replace(number: int, handler: Any) -> None:
    """Change Python's handler alone. MPI or a debugger may have put its own in front of it."""
    action = _Action()
    is_known = _sigaction(number, None, action) == 0
    try:
        signal.signal(number, handler)
    finally:
        if is_known:
            _sigaction(number, action, None)
