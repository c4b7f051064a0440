"""Let two iterations share each application of a preconditioner, and so its messages."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import copy_context

import numpy as np
from greenlet import getcurrent, greenlet

from dkz_mpi.system import Array

Apply = Callable[[Array], Array]


@contextmanager
def paired(apply: Apply, task: Callable[[Apply], object]) -> Iterator[Apply]:
    """Run a ``task`` beside a ``with`` block. Each gets its own way to ``apply`` M to a vector.

    The task is a coroutine that waits whenever it needs M. Its vector then goes through M with the
    block's next one, as a second column. What is left of the task runs when the block has ended.
    Collective over the team.
    """
    caller, coroutine = getcurrent(), greenlet(task)
    coroutine.gr_context = copy_context()  # with NumPy's handling of errors
    waiting: Array

    def apply_to_both(x: Array) -> Array:
        nonlocal waiting
        if coroutine.dead:
            return apply(x)
        mine, theirs = np.ascontiguousarray(apply(np.column_stack([x, waiting])).T)
        waiting = coroutine.switch(theirs)
        return np.asarray(mine)

    try:
        waiting = coroutine.switch(caller.switch)
        yield apply_to_both
        while not coroutine.dead:
            waiting = coroutine.switch(apply(waiting))
    finally:
        coroutine.throw()  # if an error has left it suspended
