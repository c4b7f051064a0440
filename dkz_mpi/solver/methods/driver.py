"""The one loop of a solve. It steps the methods, hands over between them, and decides the end."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from dkz_mpi.network.orders import Asking
from dkz_mpi.network.route import Route
from dkz_mpi.result import Status
from dkz_mpi.solver.state.forecast import Step
from dkz_mpi.solver.state.monitor import Monitor
from dkz_mpi.solver.state.patience import Patience

Watch = Callable[[Monitor], Status | None]
"""The team calls it after each iteration. It may end the solve by returning a status."""
Watcher = Callable[[Route], Watch]
"""Every rank calls it as a solve starts."""


class Method(ABC):
    """A method is its state and one step. It works on the monitor's x."""

    name: str
    predicts = False
    """Whether its signal follows the residual closely, so that no noise level is passed unseen."""

    @property
    def vouches(self) -> bool:
        """Whether it knows the error of x, so that a small residual alone does not end it."""
        return False

    @abstractmethod
    def step(self) -> Asking[Step | Status]:
        """Make one iteration, or say why there is none left to make."""

    def review(self) -> Asking[Status | None]:
        """Say whether x has passed a test of the method's own, without changing it."""
        yield from ()
        return None


class Turn(NamedTuple):
    """A method, and what tells after each iteration whether it is to hand over."""

    method: Method
    gives_way: Callable[[Step], bool] | None = None


class Driver:
    def __init__(self, monitor: Monitor, watches: Sequence[Watch], stop: Status | None) -> None:
        self.monitor, self._watches = monitor, watches
        self.status: Status | None = None
        """How the last method ended."""
        self.stop = stop
        """Why the caller wants no further iteration."""
        self.is_vouched = False
        """Whether the last method knew the error of x."""

    @property
    def is_open(self) -> bool:
        """Whether there is more to do."""
        return not (self.stop or (self.status and self.status.answered))

    def halt(self, reason: Status | None) -> None:
        self.stop = self.stop or reason

    def take_back(self, status: Status | None) -> None:
        """The last method has found no answer, and an earlier one's ending says more."""
        self.status = status

    def drive(self, turns: Iterable[Turn]) -> Asking[Status]:
        """The next turn is asked for when ``status`` says how the last one ended."""
        monitor = self.monitor
        yield from monitor.tolerance.find_scale(monitor.point)
        yield from monitor.measure()
        self.halt(monitor.limit())
        self.status = monitor.verdict() or self.stop
        for turn in turns:
            ending = yield from self._iterate(turn)
            if self.stop and not (ending and ending.answered):
                # Success overrides any limit that was reached with it.
                found = yield from turn.method.review()
                ending = found if found and found.answered else self.stop
            if not monitor.point.measured:
                yield from monitor.measure()
            verdict = None if turn.method.vouches else monitor.verdict()
            self.status = verdict or (Status.DIVERGED if monitor.point.has_overflowed else ending)
            self.is_vouched = turn.method.vouches
            del turn  # and its vectors, before the next has made its own
        assert self.status is not None
        if self.stop and not self.status.answered and monitor.best and monitor.best.improve():
            yield from monitor.measure()
            self.status = self.stop
        return self.status

    def _iterate(self, turn: Turn) -> Asking[Status | None]:
        (method, gives_way), monitor, log = turn, self.monitor, self.monitor.log
        ending, patience = None, Patience(log.iteration, monitor.findings.facts.shape)
        while not (ending or self.stop):
            step = yield from method.step()
            if isinstance(step, Step) or not (method.vouches and log.methods):
                log.note_method(method.name)
            if isinstance(step, Status):
                return step
            yield from monitor.count(step, method.predicts)
            for watch in self._watches:
                self.stop = self.stop or watch(monitor)
            self.stop = self.stop or monitor.limit()
            ending = (not method.vouches and monitor.verdict()) or self._failure(patience, step)
            if not (ending or self.stop) and gives_way and gives_way(step):
                ending = Status.MAX_ITERATIONS
        return ending

    def _failure(self, patience: Patience, step: Step) -> Status | None:
        """Why the present method is getting nowhere, if it is."""
        monitor = self.monitor
        if monitor.point.measured and monitor.point.has_overflowed:
            return Status.DIVERGED
        is_over = monitor.goal.maxiter is None and patience.is_over(monitor.log.iteration, step)
        return Status.MAX_ITERATIONS if is_over else None
