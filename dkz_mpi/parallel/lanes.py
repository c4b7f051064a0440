"""Run several solves side by side, so that one pass over A serves them all.

Each solve is ordinary code in a coroutine of its own, its *lane*. It is suspended whenever it asks
its `Operator` for a pass, and those that wait for the same kind of pass get it together. Every rank
of the team makes the same choices, since they all see the same requests.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextvars import copy_context
from typing import Any

from greenlet import getcurrent, greenlet

from dkz_mpi.parallel.operator import Operator
from dkz_mpi.parallel.requests import GramProduct, Product, Reply, Request, RowVector, Sweep
from dkz_mpi.parallel.route import Route
from dkz_mpi.system import Array

_FEWEST = 3  # requests for which a pass side by side is quicker than one each


def run(route: Route, tasks: Iterable[Callable[[Operator], None]], lanes: int) -> None:
    """Run the ``tasks`` to their ends, up to ``lanes`` at a time. Collective over the team."""
    if lanes == 1:
        for task in tasks:
            task(route.A)
        return
    remaining, scheduler = iter(tasks), getcurrent()

    def ask(request: Request, x: Array) -> Reply:
        if _kind(request) is None:
            return route.ask(request, x)
        reply: Reply = scheduler.switch((request, x))
        return reply

    def work_through_tasks() -> None:
        while task := next(remaining, None):
            task(Operator(ask))

    coroutines = [greenlet(work_through_tasks) for _ in range(lanes)]
    waiting: dict[int, tuple[Request, Array]] = {}

    def resume(lane: int, *reply: Reply) -> None:
        if (wanted := coroutines[lane].switch(*reply)) is not None:
            waiting[lane] = wanted

    try:
        for route.lane, coroutine in enumerate(coroutines):
            coroutine.gr_context = copy_context()  # with NumPy's handling of errors
            resume(route.lane)
        while waiting:
            groups: dict[Any, dict[int, tuple[Request, Array]]] = {}
            for lane, (request, x) in sorted(waiting.items()):
                groups.setdefault(_kind(request), {})[lane] = request, x
            group = max(groups.values(), key=len)
            replies = iter(route.ask_lanes(group)) if len(group) >= _FEWEST else None
            for route.lane in group:
                request, x = waiting.pop(route.lane)
                resume(route.lane, next(replies) if replies else route.ask(request, x))
    finally:
        route.lane = 0
        for coroutine in filter(None, coroutines):  # those that an error has left suspended
            coroutine.throw()


def _kind(request: Request) -> object:
    """Equal for requests that can share a pass. None if one reads too little of A for that."""
    match request:
        case Sweep():
            return request._replace(rhs=RowVector.ZERO)
        case GramProduct():
            return GramProduct
        case Product(penalty_only=False, on_subset=False) if request.alpha or request.gamma:
            return Product
    return None
