"""One library call on the ranks of a `World`: it ends on all of them, however it ends on one."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from dkz_mpi.comm import alerts
from dkz_mpi.comm.interrupts import SignalGuard
from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError, RankError
from dkz_mpi.inputs.callers import described

T = TypeVar("T")


def collective_call(world: World, guard: SignalGuard, task: Callable[[], T]) -> T:
    """Run ``task``, which a signal handler's exception on any rank asks to stop. Collective.

    If the ranks learn of that in time, those without an exception raise `RankError`. An error that
    they could not agree on leaves them out of step: the others are told, and later calls refused.
    """

    def alert() -> None:
        world.alerts |= alerts.STOP

    world.private.check()
    world.guard = guard
    try:
        try:
            guard.alert, guard.may_cancel = alert, world.size == 1
            if guard.error is not None:
                alert()
            return _run_to_end(world, guard, task)
        finally:
            guard.alert = None
    except BaseException as error:
        if world.size > 1 and not _is_raised_on_all(world, error):
            world.break_off(error)
        raise
    finally:
        world.guard = None
        if guard.error is not None or guard.is_known_to_all:
            world.alerts = 0


def _is_raised_on_all(world: World, error: BaseException) -> bool:
    """Whether every rank raises this error at the same point, so that they stay in step."""
    return error is world.agreed or isinstance(error, InputError)


def _run_to_end(world: World, guard: SignalGuard, task: Callable[[], T]) -> T:
    try:
        answer = task()
    except BaseException as error:
        if _is_raised_on_all(world, error):
            _raise_if_interrupted(world, guard)
        raise
    _raise_if_interrupted(world, guard)
    return answer


def _raise_if_interrupted(world: World, guard: SignalGuard) -> None:
    """Raise `RankError` on all ranks if a signal handler has raised on any.

    The call's own collectives carry that flag, so a call that was not interrupted sends nothing.
    """
    if guard.is_known_to_all:
        reports = world.allgather(None if guard.error is None else described(guard.error))
        rank = next(rank for rank, report in enumerate(reports) if report)
        world.agreed = RankError(f"rank {rank}: {reports[rank]}")
        raise world.agreed
