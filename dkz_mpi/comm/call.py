"""One library call on the ranks of a `World`: it ends on all of them, however it ends on one."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from dkz_mpi.comm import alerts
from dkz_mpi.comm.interrupts import SignalGuard
from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.inputs.callers import Carried

T = TypeVar("T")


def collective_call(world: World, guard: SignalGuard, task: Callable[[], T]) -> T:
    """Run ``task``, which a signal handler's exception on any rank asks to stop. Collective.

    The ranks without such an exception then raise `RankError`. An error that the ranks could not
    agree on leaves them out of step: the others are told, and later calls are refused.
    """

    def alert() -> None:
        world.alerts |= alerts.STOP

    def is_raised_on_all(error: BaseException) -> bool:
        return error is world.agreed or isinstance(error, InputError)

    def agree_on_interrupts() -> None:
        world.agree(None if guard.error is None else Carried(guard.error))

    world.private.check()
    world.guard = guard
    try:
        try:
            guard.alert, guard.may_cancel = alert, world.size == 1
            if guard.error is not None:
                alert()
            answer = task()
        except BaseException as error:
            if is_raised_on_all(error):
                agree_on_interrupts()
            raise
        finally:
            guard.alert = None
        agree_on_interrupts()
        return answer
    except BaseException as error:
        if world.size > 1 and not is_raised_on_all(error):
            world.break_off(error)
        raise
    finally:
        world.guard, world.alerts = None, 0
