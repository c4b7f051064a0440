"""Run many solves side by side, so that one pass over A serves several of them.

Each is ordinary code that yields its requests, with its own branches and its own end. Whenever
several wait for the same kind of pass, they get it together. Every rank of the team makes the same
choices, since they all see the same requests.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial

from dkz_mpi.network.orders import NORMAL, PRODUCT, SWEEP, Asking, Order, Reply, Request
from dkz_mpi.network.route import Route

_FEWEST = 3  # requests for which a pass side by side is quicker than one each


def run(route: Route, tasks: Iterable[Asking[None]], lanes: int) -> None:
    """Run the ``tasks`` to their ends, up to ``lanes`` at a time. Collective over the team."""
    if lanes == 1:
        for task in tasks:
            route.serve(task)
        return
    waiting, pending = iter(tasks), dict[int, tuple[Asking[None], Request]]()
    advance = partial(_advance, route, waiting, pending)
    for lane in range(lanes):
        advance(lane, None, None)
    while pending:
        groups: dict[object, dict[int, Request]] = {}
        for lane, (_, request) in sorted(pending.items()):
            groups.setdefault(_kind(request[0]), {})[lane] = request
        group = max(groups.values(), key=len)
        replies = iter(route.ask_sides(group)) if len(group) >= _FEWEST else None
        for lane, request in group.items():
            route.lane = lane
            advance(lane, pending.pop(lane)[0], next(replies) if replies else route.ask(*request))
    route.lane = 0


def _advance(
    route: Route,
    waiting: Iterator[Asking[None]],
    pending: dict[int, tuple[Asking[None], Request]],
    lane: int,
    task: Asking[None] | None,
    reply: Reply | None,
) -> None:
    """Run a lane until it waits for a pass that others could share, or has no task left."""
    route.lane = lane
    while task := task or next(waiting, None):
        try:
            request = task.send(reply)  # type: ignore[arg-type]
            while _kind(request[0]) is None:
                request = task.send(route.ask(*request))
        except StopIteration:
            task = reply = None
        else:
            pending[lane] = task, request
            return


def _kind(order: Order) -> object:
    """Equal for orders that can share a pass. None if it reads too little of A to be worth that."""
    if order.kind == SWEEP:
        return order._replace(source=0)
    if order.kind == NORMAL:
        return NORMAL
    is_full = order.kind == PRODUCT and (order.t or order.f) and not order.restricted
    return PRODUCT if is_full else None
