"""One library call on the ranks of a `World`: it ends on all of them, however it ends on one."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from dkz_mpi.comm import alerts
from dkz_mpi.comm.interrupts import Hold
from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError, RankError
from dkz_mpi.inputs.callers import described

T = TypeVar("T")


def in_step(world: World, hold: Hold, task: Callable[[], T]) -> T:
    """Run ``task``, which a signal handler's exception on any rank asks to stop. Collective.

    If the ranks hear of that in time, those without an exception raise `RankError`. An error that
    they could not agree on leaves them out of step: the others are told, and later calls refused.
    """

    def alert() -> None:
        world.alerts |= alerts.STOP

    world.twin.check()
    world.hold = hold
    try:
        try:
            hold.alert, hold.at_once = alert, world.size == 1
            if hold.error is not None:
                alert()
            return _to_the_end(world, hold, task)
        finally:
            hold.alert = None
    except BaseException as error:
        if world.size > 1 and not _is_everywhere(world, error):
            world.break_off(error)
        raise
    finally:
        world.hold = None
        if hold.error is not None or hold.is_heard:
            world.alerts = 0


def _is_everywhere(world: World, error: BaseException) -> bool:
    return error is world.agreed or isinstance(error, InputError)


def _to_the_end(world: World, hold: Hold, task: Callable[[], T]) -> T:
    try:
        answer = task()
    except BaseException as error:
        if _is_everywhere(world, error):
            _raise_if_heard(world, hold)
        raise
    _raise_if_heard(world, hold)
    return answer


def _raise_if_heard(world: World, hold: Hold) -> None:
    """The news has come with the call's own messages, so only a call that it ends pays a round."""
    if hold.is_heard:
        reports = world.allgather(None if hold.error is None else described(hold.error))
        rank = next(rank for rank, report in enumerate(reports) if report)
        world.agreed = RankError(f"rank {rank}: {reports[rank]}")
        raise world.agreed
