"""The ranks of a solve, as the rest of the package sees them: they agree on errors and deaths."""

from __future__ import annotations

import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, TypeVar, cast

from dkz_mpi.comm.collectives import Collectives
from dkz_mpi.comm.interrupts import SignalGuard
from dkz_mpi.comm.launch import is_loss
from dkz_mpi.comm.private import abandoned
from dkz_mpi.errors import InputError, OutOfMemoryError, RankError
from dkz_mpi.inputs.callers import described

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")


class World(Collectives):
    """The ranks of ``comm``, or this process alone, in which case MPI is never loaded.

    Making one is collective. Traffic goes over a private duplicate of ``comm``, made once and
    freed with it, so it never meets the caller's messages and solves never use up communicators.
    """

    def __init__(
        self,
        comm: MPI.Intracomm | None = None,
        *,
        timeout: float | None = None,
        guard: SignalGuard | None = None,
    ) -> None:
        super().__init__(comm, timeout)
        if comm is None or self.size == 1:
            return
        private = self.private
        private.check()
        if private.comm is None:
            try:
                self._rendezvous(comm, guard or SignalGuard())
                self._adopt(comm.Dup())
            except BaseException as error:
                private.fault = str(error) or described(error)
                raise
        assert private.comm is not None
        self.comm, self.hosts = private.comm, private.hosts

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a block with no collective in it; if it fails anywhere, raise on all. Collective."""
        with _caught() as errors:
            yield
        self.agree(errors.pop() if errors else None)

    def gathered(self, task: Callable[[], T]) -> list[T]:
        """What ``task`` returns on each rank. If it fails on any, raise on all. Collective."""
        mine = []
        with _caught() as errors:
            mine.append(task())
        if not all(everyones := self.allgather(mine)):
            self.agree(errors.pop() if errors else None)
        return [value for (value,) in everyones]

    def agree(self, error: BaseException | None) -> None:
        """Raise on every rank if any rank passes an error. Collective.

        Bad input becomes the same `InputError` everywhere. Any other error is raised as itself
        where it happened, and as a `RankError` that quotes it elsewhere.
        """
        if not self.any(error is not None):
            return
        mine: tuple[type[Exception], str] | None = None
        if isinstance(error, MemoryError):
            error = OutOfMemoryError(f"not enough memory: {error}")
        if error is not None:
            is_input = isinstance(error, InputError)
            kind = OutOfMemoryError if isinstance(error, OutOfMemoryError) else InputError
            mine = (kind, str(error)) if is_input else (RankError, described(error))
        reports = self.allgather(mine)
        rank, (raised, message) = next((r, said) for r, said in enumerate(reports) if said)
        unanimous = reports.count(reports[rank]) == self.size
        if error is not None and (unanimous or not isinstance(error, InputError)):
            self.agreed = error
            raise error
        self.agreed = raised(f"rank {rank}: {message}")
        raise self.agreed from error

    def survivors(self, succeeded: bool) -> World | None:
        """After a job in which ranks may have died: None if all succeeded, else those who live.

        Collective over the living. Needs an MPI with ULFM.
        """
        if self.size == 1 or _all_of(self.comm, succeeded):
            return None
        abandoned.append(self.in_flight)
        living, comm = World(timeout=self.timeout), self.comm
        while True:  # more may die meanwhile
            comm, met = cast("MPI.Intracomm", comm.Shrink()), False
            with suppress(RuntimeError):  # MPI.Exception, or RankLostError
                living._adopt(comm)
                met = True
            if _all_of(comm, met):
                return living

    def _adopt(self, comm: MPI.Intracomm) -> None:
        """Take a communicator that nobody else uses, and learn where its ranks are. Collective."""
        self.comm = self.private.comm = comm
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self.hosts = self.private.hosts = [*map(sys.intern, self.allgather(socket.gethostname()))]


@contextmanager
def _caught() -> Iterator[list[BaseException]]:
    """The error of a block, if it is one that the ranks can still agree on."""
    errors: list[BaseException] = []
    try:
        yield errors
    except (Exception, SystemExit) as error:
        if is_loss(error):
            raise
        errors.append(error)


def _all_of(comm: MPI.Intracomm, succeeded: bool) -> bool:
    """Whether all ranks live and succeeded. The living all get the same answer."""
    if not succeeded:
        comm.Revoke()  # wakes the ranks that wait for this one
    try:
        return bool(comm.Agree(succeeded))
    except RuntimeError:  # MPI.Exception
        return False
