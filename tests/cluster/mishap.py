"""Run the solving command, with mishaps at chosen points: `mishap.py PLAN ARGS`.

PLAN is a JSON list of [rank, point, count, action]. As that rank reaches the point for the
count-th time, it sends itself the signal that `action` names, sleeps that many seconds, raises an
error, or (given a path) makes that file. Then the real function runs.
"""

import importlib
import itertools
import json
import os
import signal
import sys
import time
from pathlib import Path

POINTS = {
    "join": "dkz_mpi.comm.launch:join",
    "request": "dkz_mpi.cli.commands.run.request:read_options",
    "open": "dkz_mpi.io.distribute.sources:open_system",
    "load": "dkz_mpi.io.distribute.stacked:StackedFiles.fetch",
    "set-up": "dkz_mpi.parallel.forest:Forest.__init__",
    "pass": "dkz_mpi.parallel.traversal:Traversal.run",
    "probe": "dkz_mpi.relaxation.arnoldi:Arnoldi.feed",
    "result": "dkz_mpi.solver.engine:Engine._share",
    "output": "dkz_mpi.io.output.solution:write_solution",
    "sync": "os:fsync",  # a checkpoint or an output is written, but not yet in its place
    "meet": "dkz_mpi.comm.waiting:Waiting._rendezvous",
    "group": "dkz_mpi.comm.world:World._adopt",  # at the start, and after each death
}


def act(action):
    if not isinstance(action, str):
        time.sleep(action)
    elif action == "raise":
        raise ZeroDivisionError("a planned mishap")
    elif action.startswith("SIG"):
        os.kill(os.getpid(), signal.Signals[action])
    else:
        Path(action).touch()


def arm(point, count, action):
    module, _, path = POINTS[point].partition(":")
    owner, (*outer, name) = importlib.import_module(module), path.split(".")
    for part in outer:
        owner = getattr(owner, part)
    real, calls = getattr(owner, name), itertools.count(1)

    def armed(*args, **options):
        if next(calls) == count:
            act(action)
        return real(*args, **options)

    setattr(owner, name, armed)


if __name__ == "__main__":
    from dkz_mpi.comm.launch import launcher
    from dkz_mpi.run import main

    for rank, *mishap in json.loads(sys.argv[1]):
        if rank == (launcher().rank if launcher() else 0):
            arm(*mishap)
    sys.exit(main(sys.argv[2:]))
